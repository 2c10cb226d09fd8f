"""The stored results of a benchmark: everything that its tables and pictures are made from."""

from typing import Any, Literal, Self

from pydantic import BaseModel, model_validator

from sdlps_gym import Evaluation
from sdlps_gym.files import PathLike
from sdlps_gym.stored import read_stored

FORMAT, VERSION = "sdlps-results", 1

Role = Literal["baseline", "user", "agent", "ablation"]

REGION_QUEUES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50, 65, 80, 100, 150, 250)
"""The queue lengths at which an admit region is recorded."""


class Outcome(BaseModel):
    """What one cell found, or the ``error`` that stopped it."""

    evaluation: Evaluation | None = None
    error: str = ""
    note: str = ""
    admits: list[str] = []
    """For a (Z, Q) policy: a row for each Z, with a 1 for each recorded Q at which it admits."""
    settings: dict[str, Any] = {}
    curve: list[dict[str, int | float | None]] = []
    chosen_steps: int | None = None
    training_seconds: float | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.evaluation and self.evaluation.stable and self.evaluation.mean_jobs is None:
            raise ValueError("a stable policy needs mean_jobs")
        return self


class CellResult(Outcome):
    """An outcome, with its place in the benchmark."""

    scenario: str
    policy: str
    role: Role
    training_seed: int | None = None


class ScenarioRecord(BaseModel):
    """A scenario's ``definition``, less the rows of any trace, which its fingerprint covers."""

    name: str
    fingerprint: str
    definition: dict[str, Any]


class Results(BaseModel):
    """The content of ``results.json``."""

    format: str = FORMAT
    version: int = VERSION
    suite: str
    versions: dict[str, str]
    scenarios: list[ScenarioRecord]
    cells: list[CellResult]

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = {scenario.name for scenario in self.scenarios}
        if not names or names != {cell.scenario for cell in self.cells}:
            raise ValueError("the scenarios must be those that the cells name")
        return self

    def to_json(self) -> str:
        """JSON with one cell on each line, so that it is compact and changes line by line."""
        head = self.model_dump_json(indent=2, exclude={"cells"}).removesuffix("\n}")
        cells = ",\n    ".join(cell.model_dump_json(exclude_defaults=True) for cell in self.cells)
        return f'{head},\n  "cells": [\n    {cells}\n  ]\n}}\n'


def read_results(path: PathLike) -> Results:
    """The results stored in this file."""
    return read_stored(path, Results, FORMAT, VERSION)
