"""The suites of random servers. One runner, one record and one report serve them all."""

from typing import NamedTuple

from sdlps_cli.unseen.entrants import LIMITERS, NO_LIMIT
from sdlps_cli.unseen.servers import CHANGING, FIXED, OUTSIDE
from sdlps_gym import seeds
from sdlps_gym.model.losses import Objective
from sdlps_gym.scenarios.random_servers import LINES

REPORTED, FOR_TUNING = "unseen", "-tuning"


class Suite(NamedTuple):
    """Its kinds of server, the objective that decides its score, and its defaults."""

    kinds: tuple[str, ...]
    objective: Objective
    policies: tuple[str, ...]
    jobs: int
    tuning: bool = False

    def seeds(self, count: int) -> list[int]:
        """Those of its servers. A suite for tuning shares none with one that is reported."""
        return [seeds.derive("tuning", i) if self.tuning else i for i in range(count)]

    def for_tuning(self) -> "Suite":
        """Its twin on other servers, with none outside the family, so that nobody tunes there."""
        return self._replace(kinds=tuple(k for k in self.kinds if k != OUTSIDE), tuning=True)


_BOTH = (*LIMITERS, "generalist", "static:32", NO_LIMIT)
_REPORTED = {
    REPORTED: Suite((FIXED, CHANGING, OUTSIDE), "jobs", (*_BOTH, "static", "diffusion"), 200_000),
    "overload": Suite(tuple(LINES), "missed", _BOTH, 100_000),
}
SUITES = _REPORTED | {name + FOR_TUNING: suite.for_tuning() for name, suite in _REPORTED.items()}
