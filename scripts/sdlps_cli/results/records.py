"""The stored results of a benchmark: everything that its tables and pictures are made from."""

from typing import Any, Literal, NamedTuple, Self

from pydantic import BaseModel, Field, field_validator, model_validator

from sdlps_gym import Cost, Evaluation, InputError
from sdlps_gym.storage.files import PathLike
from sdlps_gym.storage.versioned import read_stored

FORMAT, VERSION = "sdlps-results", 5

Role = Literal["baseline", "user", "agent", "ablation"]

HELD = "-held"
"""Ends the label of a policy that was trained at intervals, when it holds its level."""

REGION_QUEUES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 25, 30, 40, 50, 65, 80, 100, 150, 250)
"""The queue lengths at which an admit region is recorded."""


class Training(NamedTuple):
    """How an agent was trained: ``steps`` of the environment, in ``seconds`` of one core."""

    algo: str
    regime: str
    uses_model: bool
    steps: int
    seconds: float
    events: int
    """The arrivals and departures in those steps: one each, unless a step is an interval."""


class Outcome(BaseModel):
    """What one cell found, or the ``error`` that stopped it."""

    evaluation: Evaluation | None = None
    error: str = ""
    note: str = ""
    admits: list[str] = []
    """For a (Z, Q) policy: a row for each Z, with a 1 for each recorded Q at which it admits."""
    level: int | None = None
    """For a static policy: its level."""
    features: list[str] | None = None
    """What the policy observes besides Z, Q and their proxy. Version 1 did not record it."""
    settings: dict[str, Any] = {}
    curve: list[dict[str, int | float | None]] = []
    chosen_steps: int | None = None
    uses_model: bool | None = None
    training_steps: int | None = None
    training_seconds: float | None = None
    training_events: int | None = None
    exact: Evaluation | None = None
    """The exact evaluation of a policy that was simulated so as to be compared with the others."""
    held: "Outcome | None" = None
    """For a policy that was trained at intervals, what it does held. Results give that a cell."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.evaluation and self.evaluation.stable and self.evaluation.cost is None:
            raise ValueError("a stable policy needs a cost, or mean_jobs")
        return self

    @property
    def remark(self) -> str:
        """The policy's note, and any caution about its evaluation."""
        return f"{self.note} {self.evaluation.note if self.evaluation else ''}".strip()

    @property
    def observed(self) -> list[str] | None:
        """``features``, which for an agent of version 1 are among its settings."""
        return self.settings.get("features") if self.features is None else self.features

    @property
    def training(self) -> Training | None:
        """For an agent. In version 1, the regime implies ``uses_model`` and the curve the steps."""
        if not {"algo", "regime"} <= self.settings.keys():
            return None
        algo, regime = str(self.settings["algo"]), str(self.settings["regime"])
        steps = self.training_steps or (self.curve and self.curve[-1].get("steps")) or 0
        uses_model = regime != "plain" if self.uses_model is None else self.uses_model
        seconds, events = self.training_seconds or 0.0, self.training_events or int(steps)
        return Training(algo, regime, uses_model, int(steps), seconds, events)


class CellResult(Outcome):
    """An outcome, with its place in the benchmark."""

    scenario: str
    policy: str
    source: str = ""
    """The baseline or the file behind the label ``policy``, where the user gave one."""
    role: Role
    training_seed: int | None = None


class BestStatic(BaseModel):
    """The best static level and its exact cost. Where cells are simulated, so is this level."""

    level: int
    cost: float = Field(gt=0)
    mean_jobs: float | None = None
    """The cost again, where that is the mean number of jobs. Before version 5 it always was."""
    simulated: Evaluation | None = None

    @model_validator(mode="before")
    @classmethod
    def _migrate(cls, fields: Any) -> Any:
        old = isinstance(fields, dict) and "mean_jobs" in fields
        return {"cost": fields["mean_jobs"]} | fields if old else fields


class SweepPoint(BaseModel):
    """Where a scenario stands in a sweep: it is ``base`` with ``vary`` set to ``value``."""

    base: str
    vary: str
    value: float


class ScenarioRecord(BaseModel):
    """A scenario's ``definition``, less the rows of a trace or a cost, which are fingerprinted."""

    name: str
    fingerprint: str
    definition: dict[str, Any]
    sweep: SweepPoint | None = None
    best_static: BestStatic | None = None
    bound: float | None = Field(default=None, gt=0)
    """A cost that no policy blind to remaining sizes can go below."""
    error: str | None = None
    """Why the best static level or the bound is missing, if the attempt failed."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        try:
            _ = self.cost
        except (InputError, TypeError) as error:
            raise ValueError(f"its cost is damaged: {error}") from None
        return self

    @property
    def can_miss(self) -> bool:
        """Whether a job can be refused, time out or finish late."""
        return not self.definition.keys().isdisjoint(("line", "clients"))

    @property
    def cost(self) -> Cost:
        """The scenario's cost, for its name and unit. That of a function has lost its values."""
        fields = self.definition.get("cost", {"kind": "missed" if self.can_miss else "jobs"})
        return Cost.model_construct(kind="table") if fields == {"kind": "table"} else Cost(**fields)

    @property
    def counts_misses(self) -> bool:
        """Whether the cost is the share of jobs missed."""
        return self.cost.counts_misses


class Results(BaseModel):
    """A benchmark's ``results.json``. One *cell* per scenario, policy and training seed."""

    format: str = FORMAT
    version: int = VERSION
    suite: str
    versions: dict[str, str]
    scenarios: list[ScenarioRecord]
    cells: list[CellResult]

    @field_validator("version")
    @classmethod
    def _migrate(cls, _: int) -> int:
        return VERSION

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = {scenario.name for scenario in self.scenarios}
        if not names or names != {cell.scenario for cell in self.cells}:
            raise ValueError("the scenarios must be those that the cells name")
        for record in self.scenarios:
            found = [cell.evaluation for cell in self.cells if cell.scenario == record.name]
            found.append(record.best_static.simulated if record.best_static else None)
            if len({len(each.replicates) for each in found if each} - {0}) > 1:
                raise ValueError(f"the cells of {record.name} differ in their replications")
        return self

    def to_json(self) -> str:
        """JSON with one cell on each line, so that it is compact and changes line by line."""
        head = self.model_dump_json(indent=2, exclude={"cells"}, exclude_none=True)
        head = head.removesuffix("\n}")
        cells = ",\n    ".join(cell.model_dump_json(exclude_defaults=True) for cell in self.cells)
        return f'{head},\n  "cells": [\n    {cells}\n  ]\n}}\n'


def read_results(path: PathLike) -> Results:
    """The results stored in this file."""
    return read_stored(path, Results, FORMAT, VERSION)
