"""Compare policies on a real PostgreSQL, which this starts and stops, and publish the figures.

python scripts/run_live.py [--seconds S] [--rounds N] [--only WORKLOAD] [--out DIR] [--publish]
"""

import argparse
import os
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from embedded_postgres import Conflicts, Scans, Workload, postgres
from publish import redraw
from publishing.storing import store
from sdlps_baselines import make_baseline
from sdlps_baselines.tuning import tuned_level
from sdlps_cli.live.comparison import UNLIMITED, Ordered, static, unlimited
from sdlps_cli.live.experiment import DEFAULT_LOAD, Experiment
from sdlps_cli.live.generator import Generator
from sdlps_cli.live.losses import Losses
from sdlps_cli.live.options import INTERRUPTED, check_seconds
from sdlps_cli.live.tables import print_comparison
from sdlps_gym import InputError, Policy, Scenario

Policies = Mapping[str, Policy | Ordered]

_TIMEOUT = 60  # seconds
_LOAD_AT_LOW = 0.9  # Nearer to 1, a block is too short for the line to settle.


def _limiters(scenario: Scenario) -> dict[str, Policy]:
    return {name: make_baseline(name, scenario) for name in ("envoy", "self-tuning")}


def _static(scenario: Scenario, **levels: int) -> dict[str, Policy]:
    return {f"static:{level} ({name})": static(level, scenario) for name, level in levels.items()}


def on_conflicts(scenario: Scenario) -> Policies:
    """A high level wastes work here: the simulator's pick, twice that, no limit, and limiters."""
    best = tuned_level(scenario)
    levels = _static(scenario, best=best, high=2 * best)
    return levels | {UNLIMITED: unlimited(scenario)} | _limiters(scenario)


def on_scans(scenario: Scenario) -> Policies:
    """A low one blocks here: the pick, the lowest level with speed to spare, and limiters."""
    best = tuned_level(scenario)
    low = int(np.argmax(_LOAD_AT_LOW * scenario.rates >= scenario.offered_work))
    return _static(scenario, best=best, low=max(min(low, best - 1), 1)) | _limiters(scenario)


def in_a_surge(scenario: Scenario) -> Policies:
    """The pick under both orders, no limit, and limiters."""
    ((name, best),) = _static(scenario, best=(level := tuned_level(scenario))).items()
    both: dict[str, Policy | Ordered] = {
        name: best,
        f"static:{level} (oldest first)": Ordered(best, "oldest"),
    }
    return both | {UNLIMITED: unlimited(scenario)} | _limiters(scenario)


class Case(NamedTuple):
    """A workload, the levels of its curve, its policies, and its load."""

    workload: type[Workload]
    levels: tuple[int, ...]
    policies: Callable[[Scenario], Policies]
    rounds: int = 6
    load: float = DEFAULT_LOAD
    losses: Losses = Losses()


_CONFLICTS = Conflicts, (1, 2, 4, 6, 8, 12, 16, 32)
WORKLOADS = {
    "conflicts": Case(*_CONFLICTS, on_conflicts),
    "scans": Case(Scans, (1, 2, 4, 8, 16, 32), on_scans),
    # Goodput varies less from block to block than a mean time does, so it needs fewer rounds.
    "surge": Case(*_CONFLICTS, in_a_surge, 4, 2.0, Losses(1000, 1.0, "newest", deadline=0.25)),
}


def run(options: argparse.Namespace) -> None:
    """The server gets one core and the load another, where the system lets us choose."""
    check_seconds(seconds=options.seconds)
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    with postgres({cores[-1]} if len(cores) > 1 else None) as address:
        if len(cores) > 1:
            os.sched_setaffinity(0, cores[:-1])
        for name in options.only:
            case = WORKLOADS[name]
            settings = case.levels, case.load, options.seconds, options.rounds or case.rounds
            experiment = Experiment(options.out / name, *settings, losses=case.losses)
            target = case.workload(address)
            target.name = name
            with Generator(target, _TIMEOUT) as generator:
                print_comparison(experiment.run(generator, case.policies))
    print(f"The results are in {options.out}.")
    if options.publish:
        store(options.out / name for name in options.only)
        redraw()


def main() -> None:
    """Run the workloads that were asked for."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=4.0, help="the length of a block")
    parser.add_argument("--rounds", type=int, choices=range(2, 1000), metavar="N")
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--out", type=Path, default=time.strftime("runs/postgres-%Y%m%d-%H%M%S"))
    parser.add_argument("--publish", action="store_true", help="replace the guide's figures")
    try:
        run(parser.parse_args())
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except (InputError, OSError) as error:
        sys.exit(f"Error: {error}")


if __name__ == "__main__":
    main()
