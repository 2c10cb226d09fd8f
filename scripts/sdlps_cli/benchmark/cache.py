"""Finished cells on disk, each named after all that decides its outcome."""

import json
from contextlib import suppress
from pathlib import Path

from sdlps_cli.benchmark.cell import Cell
from sdlps_cli.benchmark.sources import digest
from sdlps_cli.results.records import Outcome
from sdlps_gym import InputError
from sdlps_gym.storage.files import write_atomic
from sdlps_gym.storage.versioned import read_stored

FORMAT, VERSION = "sdlps-cell", 4


def _file(folder: Path, cell: Cell, simulated: bool) -> Path:
    simulation = cell.simulation if simulated else None
    key = digest(cell.code, cell.scenario.fingerprint(), cell.identity, simulation)
    return folder / "cells" / f"{key}.json"


def save_cell(folder: Path, cell: Cell, outcome: Outcome) -> None:
    """Keep the outcome, unless it is a failure or we cannot tell what decided it."""
    if cell.identity and not outcome.error:
        found = (outcome.held or outcome).evaluation
        simulated = found is not None and found.method != "exact"
        content = {"format": FORMAT, "version": VERSION} | outcome.model_dump(mode="json")
        write_atomic(_file(folder, cell, simulated), json.dumps(content), overwrite=True)


def saved_cell(folder: Path, cell: Cell) -> Outcome | None:
    """The outcome that an earlier run kept; None if it is missing or damaged."""
    for simulated in (False, True) if cell.identity else ():
        with suppress(InputError):
            return read_stored(_file(folder, cell, simulated), Outcome, FORMAT, VERSION)
    return None
