"""Compare policies on a real PostgreSQL, which this starts and stops, and publish the figures.

python scripts/run_live.py [--seconds S] [--rounds N] [--only WORKLOAD] [--out DIR] [--publish]
"""

import argparse
import os
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

from embedded_postgres import Conflicts, Scans, postgres
from publish_live import publish
from sdlps_baselines import make_baseline
from sdlps_baselines.tuning import tuned_level
from sdlps_cli.live.comparison import UNLIMITED, static, unlimited
from sdlps_cli.live.experiment import Experiment
from sdlps_cli.live.generator import Generator
from sdlps_cli.live.options import INTERRUPTED, check_seconds
from sdlps_cli.live.report import print_comparison
from sdlps_gym import InputError, Policy, Scenario

WORKLOADS = {
    "conflicts": (Conflicts, (1, 2, 4, 6, 8, 12, 16, 32)),
    "scans": (Scans, (1, 2, 4, 8, 16, 32)),
}
_TIMEOUT = 60  # seconds
_LOAD_AT_LOW = 0.9  # Nearer to 1, a block is too short for the line to settle.


def static_levels(scenario: Scenario) -> dict[str, int]:
    """The simulator's pick, the lowest level with some speed to spare, and twice the pick."""
    best = tuned_level(scenario)
    low = int(np.argmax(_LOAD_AT_LOW * scenario.rates >= scenario.offered_work))
    return {"best": best, "low": max(min(low, best - 1), 1), "high": 2 * best}


def policies(folder: Path, scenario: Scenario) -> dict[str, Policy]:
    """Three static levels, no limit, an agent trained on the scenario, and two limiters."""
    from sdlps_agents import train

    levels = {
        f"static:{level} ({name})": static(level, scenario)
        for name, level in static_levels(scenario).items()
    }
    return levels | {
        UNLIMITED: unlimited(scenario),
        "ppo": train(scenario, folder / "ppo"),
        **{name: make_baseline(name, scenario) for name in ("envoy", "self-tuning")},
    }


def run(options: argparse.Namespace) -> None:
    """The server gets one core and the load another, where the system lets us choose."""
    check_seconds(seconds=options.seconds)
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    with postgres({cores[-1]} if len(cores) > 1 else None) as address:
        if len(cores) > 1:
            os.sched_setaffinity(0, cores[:-1])
        for name in options.only:
            workload, levels = WORKLOADS[name]
            folder = options.out / name
            experiment = Experiment(folder, levels, seconds=options.seconds, rounds=options.rounds)
            with Generator(workload(address), _TIMEOUT) as generator:
                print_comparison(experiment.run(generator, partial(policies, folder)))
    print(f"The results are in {options.out}.")
    if options.publish:
        publish([options.out / name for name in options.only])


def main() -> None:
    """Run the workloads that were asked for."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=4.0, help="the length of a block")
    parser.add_argument("--rounds", type=int, default=6, choices=range(2, 1000), metavar="N")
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
