"""Put into the package, for each built-in scenario, the best model-free agent of the full suite.

Usage: python scripts/choose_pretrained.py runs/agents

Each run validated on jobs of its own, so their curves cannot be compared. The seeds of a scenario
are therefore run once more, all on the same validation jobs, which no reported result uses.
"""

import math
import shutil
import sys
from pathlib import Path

from sdlps_agents import load_agent
from sdlps_agents.stored.pretrained import SHIPPED
from sdlps_cli.benchmark import load_suite
from sdlps_cli.benchmark.planning import plan_cells
from sdlps_gym import Scenario, load_scenario, scenario_names, seeds, simulate_many

_JOBS, _SEED = 16_000_000, seeds.derive("validation", 2**32 - 1)


def _label(scenario: Scenario) -> str:
    """The agent of the suite that sees what there is to see here."""
    if scenario.server.schedule:
        return "ars-speed"
    return "ars" if scenario.is_markov else "ars-rate-ages"


def main(runs: str) -> None:
    """Replace the shipped agents with the best of those that the full suite left in ``runs``."""
    cells = plan_cells(load_suite("full"), {}, Path(runs))
    for scenario in map(load_scenario, scenario_names()):
        place = scenario.name, _label(scenario)
        folders = [c.run_folder for c in cells if (c.scenario.name, c.label) == place]
        agents = [load_agent(folder, scenario) for folder in folders if folder]
        costs = [
            math.inf if found.mean_jobs is None else found.mean_jobs
            for found in simulate_many(scenario, agents, jobs=_JOBS, seed=_SEED)
        ]
        best = agents[costs.index(min(costs))]
        shutil.rmtree(SHIPPED / scenario.name, ignore_errors=True)
        shutil.copytree(best.folder, SHIPPED / scenario.name)
        print(f"{scenario.name}: seed {best.seed} of {place[1]}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
