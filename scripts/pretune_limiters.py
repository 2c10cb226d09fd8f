"""Choose each `-pretuned` baseline's constants on tuning servers, and write them to the source.

Usage: python scripts/pretune_limiters.py

For each objective, a rule starts from its authors' constants. Random settings challenge those, and
then each setting that differs from the best by one step of one constant, until none does better.
"""

import json
import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sdlps_baselines.hindsight import best_in_hindsight
from sdlps_baselines.limiters import pretuned_constants
from sdlps_baselines.limiters.pretuned import with_constants
from sdlps_cli.unseen.scoring import cold_cost
from sdlps_cli.unseen.servers import CHANGING, FIXED, SERVER_KINDS
from sdlps_cli.unseen.statistics import NEAR
from sdlps_cli.unseen.suites import SUITES, TESTS, tuning_twin
from sdlps_gym import Policy, Scenario
from sdlps_gym.model.losses import Objective
from sdlps_gym.storage.files import write_atomic

Constants = dict[str, float]


class Ladder(NamedTuple):
    """The value that a constant starts from, and those that it may take, in order."""

    usual: float
    steps: Sequence[float]


_WINDOW = Ladder(50, (10, 25, 50, 100, 200, 500, 1000, 2000))
_INITIAL = Ladder(20, (4, 8, 12, 20, 32))
_LOWEST = (1, 3, 4, 6, 8)
_ANY_LIMITER = {"window": _WINDOW, "initial": _INITIAL, "lowest": Ladder(1, _LOWEST)}
LADDERS: dict[str, dict[str, Ladder]] = {
    "static": {"level": Ladder(32, (*range(2, 17), 18, 20, 22, 24, 28, 32, 40, 48, 64))},
    "gradient": _ANY_LIMITER
    | {
        "headroom": Ladder(4, (0.25, 0.5, 1, 2, 4, 8)),
        "tolerance": Ladder(1.5, (0.9, 1, 1.1, 1.25, 1.5, 2)),
        "smoothing": Ladder(0.2, (0.05, 0.2, 0.5, 1)),
        "long_window": Ladder(600, (20, 100, 600, 3000, 20_000)),
    },
    "vegas": _ANY_LIMITER
    | {
        "scale": Ladder(1, (0.25, 0.5, 0.75, 1, 1.5, 2, 3)),
        "probe_multiplier": Ladder(30, (1, 5, 30, 300)),
    },
    "failsafe": _ANY_LIMITER
    | {
        "percentile": Ladder(90, (50, 75, 90)),
        "baseline_age": Ladder(10, (10, 30, 100, 500, 3000)),
        "correlation_window": Ladder(50, (10, 20, 50, 100, 200)),
        "limit_factor": Ladder(5, (1, 1.2, 2, 5)),
    },
    "envoy": _ANY_LIMITER
    | {
        "lowest": Ladder(3, _LOWEST),
        "buffer": Ladder(0.25, (0, 0.1, 0.25, 0.5, 1, 2)),
        "probe_every": Ladder(600, (20, 100, 600, 6000)),
        "probe_jobs": Ladder(50, (50, 200, 1000)),
        "percentile": Ladder(50, (50, 75, 90)),
    },
}
TRIALS = 96
# Under overload, the line is the one that the agent for all servers is trained with.
_SETS: dict[Objective, tuple[str, ...]] = {"jobs": (FIXED, CHANGING), "missed": ("newest",)}
_STAGES, _RANDOM_SETTINGS = (12, 24, 48, TRIALS), 20  # A stage is a number of servers.


class Trial(NamedTuple):
    """A server, its jobs, and the cost of the best static level in hindsight."""

    server: Scenario
    seed: int
    jobs: int
    best: float

    def merit(self, policy: Policy) -> float:
        """The share of the best level's performance that it reaches, and one more if it is near."""
        cost = cold_cost(self.server, policy, self.seed, self.jobs)
        if self.server.cost.counts_misses:
            share = (1 - cost) / (1 - self.best)
            return min(share, 1) + (share >= 1 - NEAR)
        return min(self.best / cost, 1) + (cost / self.best <= 1 + NEAR)


def tuning_trials(objective: Objective) -> Iterator[Trial]:
    """In an order in which every four have all the sets, and both kinds of server, equally."""
    suite, sets = SUITES[tuning_twin(TESTS[objective])], _SETS[objective]
    for seed, kind in suite.servers(TRIALS // len(sets)):
        for server in (SERVER_KINDS[name].draw(seed, kind=kind) for name in sets):
            yield Trial(server, seed, suite.jobs, best_in_hindsight(server, seed, suite.jobs).cost)


def search(ladders: Mapping[str, Ladder], merit: Callable[[Constants, int], float]) -> Constants:
    """The constants of the highest mean ``merit``, which also takes the number of a server."""

    @cache
    def known(values: tuple[float, ...], server: int) -> float:
        return merit(dict(zip(ladders, values, strict=True)), server)

    def beats(new: Constants, old: Constants) -> bool:
        """A challenger drops out at the first stage that has it a standard error behind."""
        own, theirs = tuple(new.values()), tuple(old.values())
        for count in _STAGES:
            leads = np.array([known(own, i) - known(theirs, i) for i in range(count)])
            if leads.mean() + leads.std(ddof=1) / math.sqrt(count) <= 0:
                return False
        return bool(leads.mean() > 0)

    best, generator = {name: each.usual for name, each in ladders.items()}, np.random.default_rng(0)
    for _ in range(_RANDOM_SETTINGS):
        drawn = {
            name: steps[int(generator.integers(len(steps)))] for name, (_, steps) in ladders.items()
        }
        best = drawn if beats(drawn, best) else best
    while better := next((new for new in _neighbours(ladders, best) if beats(new, best)), None):
        best = better
    return best


def _neighbours(ladders: Mapping[str, Ladder], centre: Constants) -> Iterator[Constants]:
    for name, (_, steps) in ladders.items():
        place = steps.index(centre[name])
        for other in (place - 1, place + 1):
            if 0 <= other < len(steps):
                yield centre | {name: steps[other]}


def _choose(rule: str, trials: Sequence[Trial]) -> Constants:
    def merit(constants: Constants, number: int) -> float:
        return trials[number].merit(with_constants(rule, constants, trials[number].server))

    found = search(LADDERS[rule], merit)
    mean = np.mean([merit(found, number) for number in range(TRIALS)])
    print(f"{rule}: a merit of {mean:.3f} out of 2, with {found}", flush=True)
    return found


def main() -> None:
    """Print each choice as it is made, and write them all at the end."""
    chosen = {}
    for objective in TESTS:
        trials = list(tuning_trials(objective))
        chosen[objective] = {rule: _choose(rule, trials) for rule in LADDERS}
    path = Path(pretuned_constants.__file__)
    head, equals, _ = path.read_text(encoding="utf-8").partition(" = ")
    write_atomic(path, f"{head}{equals}{json.dumps(chosen)}\n", overwrite=True)


if __name__ == "__main__":
    sys.exit(__doc__) if sys.argv[1:] else main()
