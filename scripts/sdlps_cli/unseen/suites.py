"""The suites of random servers. One runner, one record and one report serve them all."""

from typing import NamedTuple

from sdlps_baselines.limiters.pretuned import PRETUNED
from sdlps_cli.unseen.entrants import NO_LIMIT
from sdlps_cli.unseen.servers import CHANGING, FIXED, OUTSIDE
from sdlps_gym import seeds
from sdlps_gym.model.losses import Objective
from sdlps_gym.scenarios.random_servers import KINDS, LINES, SHARED

SERVERS = 100  # in each set, unless more or fewer are asked for


class Suite(NamedTuple):
    """Its sets of servers, the objective that decides its score, and its defaults.

    The servers of a set take the ``server_kinds`` in turn.
    """

    kinds: tuple[str, ...]
    objective: Objective
    policies: tuple[str, ...]
    jobs: int
    tuning: bool = False
    server_kinds: tuple[str, ...] = (SHARED,)
    first_seed: int = 0

    def seeds(self, count: int) -> list[int]:
        """Those of its servers. No other suite has those of a test suite."""
        if self.tuning:
            return [seeds.derive("tuning", i) for i in range(count)]
        return list(range(self.first_seed, self.first_seed + count))

    def servers(self, count: int) -> list[tuple[int, str]]:
        """The seed of each server in a set, and its kind of server."""
        kinds = self.server_kinds
        return [(seed, kinds[i % len(kinds)]) for i, seed in enumerate(self.seeds(count))]

    def for_tuning(self) -> "Suite":
        """Its twin on other servers, with none outside the family, so that nobody tunes there."""
        return self._replace(kinds=tuple(k for k in self.kinds if k != OUTSIDE), tuning=True)


def tuning_twin(name: str) -> str:
    """The name of the suite that is like this one, on servers for tuning."""
    if SUITES[name].tuning:
        return name
    return name.replace("-test", "-tuning") if name in TESTS.values() else f"{name}-tuning"


_OURS = "self-tuning", "self-tuning-peak", "generalist"
_BOTH = *_OURS, *PRETUNED, "envoy", "mongodb", "aimd-untuned", NO_LIMIT
_UNSEEN = Suite((FIXED, CHANGING, OUTSIDE), "jobs", (*_BOTH, "static", "diffusion"), 200_000)
_OVERLOAD = Suite(tuple(LINES), "missed", _BOTH, 100_000)

TESTS: dict[Objective, str] = {"jobs": "unseen-test-v1", "missed": "overload-test-v1"}
"""The suites to report. Their servers and jobs are frozen: a change needs a new name."""

SUITES = {
    "unseen": _UNSEEN,
    "overload": _OVERLOAD,
    TESTS["jobs"]: _UNSEEN._replace(server_kinds=KINDS, first_seed=1_000_000),
    TESTS["missed"]: _OVERLOAD._replace(server_kinds=KINDS, first_seed=1_000_000),
}
SUITES |= {tuning_twin(name): suite.for_tuning() for name, suite in SUITES.items()}
