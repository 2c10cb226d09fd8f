"""Finished cells on disk, each named after all that decides its outcome."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from sdlps_cli.benchmark.work import Work
from sdlps_gym import InputError
from sdlps_gym.storage.files import write_atomic
from sdlps_gym.storage.versioned import read_stored

FORMAT, VERSION = "sdlps-cell", 5


def _files(folder: Path, cell: Work, outcome: Any = None) -> list[Path]:
    """None for a cell of which we cannot tell what decides it."""
    return [folder / "cells" / f"{key}.json" for key in cell.keys(outcome) if cell.identity]


def save_cell(folder: Path, cell: Work, outcome: Any) -> None:
    """Keep the outcome, unless it is a failure."""
    for path in () if outcome.error else _files(folder, cell, outcome):
        content = {"format": FORMAT, "version": VERSION} | outcome.model_dump(mode="json")
        write_atomic(path, json.dumps(content), overwrite=True)


def saved_cell(folder: Path, cell: Work) -> Any:
    """The outcome that an earlier run kept; None if it is missing or damaged."""
    for path in _files(folder, cell):
        with suppress(InputError):
            return read_stored(path, cell.outcome_type, FORMAT, VERSION)
    return None
