"""The stored results of a suite: everything that its tables and its picture are made from."""

from collections import Counter
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import (
    BaseModel,
    Field,
    NonNegativeInt,
    PositiveFloat,
    field_validator,
    model_validator,
)

from sdlps_cli.unseen.servers import CHANGING, FIXED, SERVER_KINDS
from sdlps_gym import InputError
from sdlps_gym.arrays import Floats
from sdlps_gym.model.losses import Objective
from sdlps_gym.scenarios.random_servers import KINDS, SHARED
from sdlps_gym.storage.files import PathLike
from sdlps_gym.storage.versioned import read_stored

FORMAT, VERSION = "sdlps-unseen", 3
HINDSIGHT = "best static level"
FEWEST_SERVERS = 2  # of each set
RUNAWAY = 2000
"""A run has diverged if it ever had more jobs than this at once."""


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
    """A server's seed and set, and its best static level in hindsight with that level's figures.

    ``kind`` names its set, and ``server_kind`` is ``shared`` or ``on-entry``.
    """

    seed: int
    changing: bool
    kind: str = ""
    server_kind: str = SHARED
    description: str
    level: int
    mean_jobs: PositiveFloat | None = None
    missed: Annotated[float, Field(ge=0, lt=1)] | None = None
    most_jobs: NonNegativeInt | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.kind = self.kind or (CHANGING if self.changing else FIXED)  # Version 1 has no kind.
        if self.kind not in SERVER_KINDS:
            raise ValueError(f"the kind {self.kind!r:.60} is unknown")
        if self.server_kind not in KINDS:
            raise ValueError(f"the server_kind {self.server_kind!r:.60} is unknown")
        return self


class PolicyRecord(BaseModel):
    """A policy's cost on each server, by name; None where it could not be made.

    The cost is ``mean_jobs`` or the share ``missed``, as the objective has it. ``told`` is what it
    was given of each server, and ``identity`` a hash of what it is. With ``mean_jobs`` come the
    ``most_jobs`` that were there at once.
    """

    name: str
    identity: str
    told: str
    features: tuple[str, ...] = ()
    mean_jobs: dict[str, PositiveFloat | None] = {}
    missed: dict[str, Annotated[float, Field(ge=0, le=1)] | None] = {}
    most_jobs: dict[str, NonNegativeInt] = {}

    def diverged(self, server: str) -> bool:
        """Whether its queue ran away on the server of this name."""
        return self.most_jobs.get(server, 0) > RUNAWAY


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
        """Its sets of servers."""
        present = {server.kind for server in self.servers.values()}
        return [kind for kind in SERVER_KINDS if kind in present]

    @property
    def server_kinds(self) -> list[str]:
        """The kinds of server in those sets."""
        present = {server.server_kind for server in self.servers.values()}
        return [kind for kind in KINDS if kind in present]

    @property
    def records_divergence(self) -> bool:
        """Whether it can tell which runs diverged. Files before version 3 cannot."""
        return all(server.most_jobs is not None for server in self.servers.values())

    @property
    def hindsight(self) -> PolicyRecord:
        """The best static level of each server, as if it were a policy."""
        servers = self.servers.items()
        figures: dict[str, Any] = {
            self.score.cost: {name: self.cost(each) for name, each in servers},
            "most_jobs": {name: each.most_jobs for name, each in servers if each.most_jobs},
        }
        return PolicyRecord(name=HINDSIGHT, identity="", told="every job, in hindsight", **figures)

    def names_in(self, kind: str = "", server_kind: str = "") -> list[str]:
        """The servers of this set and this kind of server. An empty text stands for any."""
        return [
            name
            for name, each in self.servers.items()
            if kind in ("", each.kind) and server_kind in ("", each.server_kind)
        ]

    def cost(self, record: ServerRecord | PolicyRecord) -> Any:
        """The record's ``mean_jobs`` or ``missed``, whichever the objective is."""
        return getattr(record, self.score.cost)

    def scores_by_server(self, policy: PolicyRecord) -> dict[str, float]:
        """Its score on every server. Where it has no figure, that is the worst: infinite, or 0.

        The mean jobs of a run that diverged say only how long it ran, so no ratio is taken of them.
        Such a run scores infinity, and a policy that beats a static level that diverged scores 1.
        """
        costs, servers = self.cost(policy), self.servers.items()
        if self.objective == "jobs":
            ratios = {name: (costs.get(name) or np.inf) / self.cost(each) for name, each in servers}
            ran_away = self.hindsight.diverged
            return {
                name: np.inf if policy.diverged(name) else max(ratio, float(ran_away(name)))
                for name, ratio in ratios.items()
            }
        best: dict[int, float] = {}  # A seed gives the same server and jobs under every line.
        for _, each in servers:
            best[each.seed] = max(best.get(each.seed, 0), 1 - self.cost(each))
        return {
            name: 0.0 if costs.get(name) is None else (1 - costs[name]) / best[each.seed]
            for name, each in servers
        }

    def scores_on(self, policy: PolicyRecord, kind: str, server_kind: str = "") -> Floats:
        """Its scores on the servers of ``names_in``."""
        scores = self.scores_by_server(policy)
        return np.array([scores[name] for name in self.names_in(kind, server_kind)])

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
