"""The stored results of a suite: everything that its tables and its picture are made from."""

from collections import Counter
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, Field, PositiveFloat, field_validator, model_validator

from sdlps_cli.unseen.servers import CHANGING, FIXED, SERVER_KINDS
from sdlps_gym import InputError
from sdlps_gym.arrays import Floats
from sdlps_gym.model.losses import Objective
from sdlps_gym.storage.files import PathLike
from sdlps_gym.storage.versioned import read_stored

FORMAT, VERSION = "sdlps-unseen", 2
FEWEST_SERVERS = 2  # of each kind


class Score(NamedTuple):
    """The records' field that holds the ``cost``, which way the score goes, and what it means."""

    cost: str
    higher_is_better: bool
    meaning: str
    yardstick: str


SCORES: dict[Objective, Score] = {
    "jobs": Score(
        "mean_jobs",
        False,
        "the mean number of jobs while the first {jobs:,} arrive, from an empty server, over that",
        "the best static level in hindsight",
    ),
    "missed": Score(
        "missed",
        True,
        "the jobs answered in time while the first {jobs:,} arrive, from an empty server, over "
        "those",
        "the best static level with the best line in hindsight",
    ),
}


class ServerRecord(BaseModel):
    """A server's kind and seed, and its best static level in hindsight with that level's cost."""

    seed: int
    changing: bool
    kind: str = ""
    description: str
    level: int
    mean_jobs: PositiveFloat | None = None
    missed: Annotated[float, Field(ge=0, lt=1)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.kind = self.kind or (CHANGING if self.changing else FIXED)  # Version 1 has no kind.
        if self.kind not in SERVER_KINDS:
            raise ValueError(f"the kind {self.kind!r:.60} is unknown")
        return self


class PolicyRecord(BaseModel):
    """A policy's cost on each server, by name; None where it could not be made.

    The cost is ``mean_jobs`` or the share ``missed``, as the objective has it. ``told`` is what it
    was given of each server, and ``identity`` a hash of what it is.
    """

    name: str
    identity: str
    told: str
    features: tuple[str, ...] = ()
    mean_jobs: dict[str, PositiveFloat | None] = {}
    missed: dict[str, Annotated[float, Field(ge=0, le=1)] | None] = {}


class UnseenResults(BaseModel):
    """The content of ``results.json``.

    Unless it is ``blinded``, a user's policy may have learned more than its ``told`` says.
    """

    format: str = FORMAT
    version: int = VERSION
    suite: str
    objective: Objective = "jobs"
    jobs: int
    versions: dict[str, str]
    blinded: bool = False
    servers: dict[str, ServerRecord] = {}
    policies: list[PolicyRecord] = []

    @field_validator("version")
    @classmethod
    def _migrate(cls, _: int) -> int:
        return VERSION

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, server in self.servers.items():
            if self.cost(server) is None:
                raise ValueError(f"the server {name} lacks its {self.score.cost}")
        for policy in self.policies:
            if strays := self.cost(policy).keys() - self.servers.keys():
                raise ValueError(f"{policy.name} has a figure for the unknown server {min(strays)}")
        return self

    def to_json(self) -> str:
        """The text of the file."""
        return self.model_dump_json(indent=1) + "\n"

    @property
    def score(self) -> Score:
        """How its policies are scored."""
        return SCORES[self.objective]

    @property
    def kinds(self) -> list[str]:
        """Its kinds of server."""
        present = {server.kind for server in self.servers.values()}
        return [kind for kind in SERVER_KINDS if kind in present]

    def cost(self, record: ServerRecord | PolicyRecord) -> Any:
        """The record's ``mean_jobs`` or ``missed``, whichever the objective is."""
        return getattr(record, self.score.cost)

    def scores_by_server(self, policy: PolicyRecord) -> dict[str, float]:
        """Its score on every server. Where it has no figure, that is the worst: infinite, or 0."""
        costs, servers = self.cost(policy), self.servers.items()
        if self.objective == "jobs":
            return {name: (costs.get(name) or np.inf) / self.cost(each) for name, each in servers}
        best: dict[int, float] = {}  # A seed gives the same server and jobs under every line.
        for _, each in servers:
            best[each.seed] = max(best.get(each.seed, 0), 1 - self.cost(each))
        return {
            name: 0.0 if costs.get(name) is None else (1 - costs[name]) / best[each.seed]
            for name, each in servers
        }

    def scores_on(self, policy: PolicyRecord, kind: str) -> Floats:
        """Its scores on the servers of one of the ``kinds``."""
        scores = self.scores_by_server(policy).items()
        return np.array([score for name, score in scores if self.servers[name].kind == kind])

    def scores(self, policy: PolicyRecord, changing: bool) -> Floats:
        """Its scores on the fixed or the changing servers of ``random_server``."""
        return self.scores_on(policy, CHANGING if changing else FIXED)


def read_unseen(path: PathLike) -> UnseenResults:
    """The results in this file, of any suite of random servers and any version."""
    results = read_stored(path, UnseenResults, FORMAT, VERSION)
    counts = Counter(server.kind for server in results.servers.values())
    if not results.policies or min(counts.values(), default=0) < FEWEST_SERVERS:
        raise InputError(f"{path}: needs a policy, and {FEWEST_SERVERS} servers of each kind")
    return results
