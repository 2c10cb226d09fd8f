"""One policy on a few servers of one set: the cell of a suite of random servers."""

from dataclasses import dataclass
from pathlib import Path

from pydantic import BaseModel

from sdlps_cli.benchmark.packing import unpacked
from sdlps_cli.benchmark.sources import digest
from sdlps_cli.benchmark.work import Work
from sdlps_cli.unseen.entrants import all_told, entrant
from sdlps_cli.unseen.records import ServerRecord
from sdlps_cli.unseen.scoring import figure_on, server_record
from sdlps_cli.unseen.servers import SERVER_KINDS

SERVERS_IN_A_CELL = 10
"""A run on one server takes about as long as sending, checking and saving a cell."""


class ServersOutcome(BaseModel):
    """A policy's ``costs`` by server, or else the ``servers`` with their best static levels."""

    error: str = ""
    servers: dict[str, ServerRecord] = {}
    costs: dict[str, float | None] = {}
    most_jobs: dict[str, int] = {}
    features: tuple[str, ...] = ()
    told: str = ""


@dataclass(frozen=True, kw_only=True)
class ServersCell(Work):
    """The named policy on these ``servers``; with no name, the best static levels."""

    outcome_type = ServersOutcome

    kind: str
    servers: tuple[tuple[int, str], ...]  # each one's seed, and its kind of server
    jobs: int

    def keys(self, outcome: ServersOutcome | None = None) -> list[str]:
        """There is only one."""
        return [digest(self.code, self.identity, self.kind, self.servers, self.jobs)]

    def compute(self, scratch: Path) -> ServersOutcome:
        """Each run starts cold, on the jobs of its server's seed."""
        draw = SERVER_KINDS[self.kind].draw
        servers = [(seed, draw(seed, kind=kind)) for seed, kind in self.servers]
        if not self.name:
            best = {s.name: server_record(s, seed, self.jobs, self.kind) for seed, s in servers}
            return ServersOutcome(servers=best)
        name = unpacked(self, scratch)
        figures = {s.name: figure_on(name, s, seed, self.jobs) for seed, s in servers}
        return ServersOutcome(
            costs={server: figure.cost for server, figure in figures.items()},
            most_jobs={s: f.most_jobs for s, f in figures.items() if f.most_jobs is not None},
            features=max(figure.features for figure in figures.values()),
            told=all_told(entrant(name).told, *(figure.told for figure in figures.values())),
        )
