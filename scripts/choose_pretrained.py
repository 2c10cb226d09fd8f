"""Put into the package, for each built-in scenario, the best of five seeds of search.

Usage: python scripts/choose_pretrained.py runs/agents

The agents are the full suite's, with more seeds and scenarios. Runs in the folder are reused.
Each run validated on jobs of its own, so their curves cannot be compared. The seeds of a scenario
are therefore run once more, all on the same validation jobs, which no reported result uses.
"""

import math
import shutil
import sys
from pathlib import Path

from sdlps_agents import train
from sdlps_agents.stored.pretrained import SHIPPED
from sdlps_cli.benchmark import load_suite
from sdlps_cli.benchmark.planning import plan_cells
from sdlps_gym import Scenario, load_scenario, scenario_names, seeds, simulate_many

_SEEDS = (0, 1, 2, 3, 4)
_JOBS, _SEED = 16_000_000, seeds.derive("validation", 2**32 - 1)


def _label(scenario: Scenario) -> str:
    """The agent of the suite that sees what there is to see here."""
    if scenario.server.schedule:
        return "ars-speed"
    return "ars" if scenario.is_markov else "ars-rate-ages"


def main(runs: str) -> None:
    """Replace the shipped agents with the best in ``runs``, after training any that it lacks."""
    suite = load_suite("full")
    searches = {agent.label: agent for agent in suite.agents if agent.algo == "ars"}.values()
    more = [agent.model_copy(update={"seeds": _SEEDS, "scenarios": None}) for agent in searches]
    cells = plan_cells(suite.model_copy(update={"agents": more}), {}, Path(runs))
    for scenario in map(load_scenario, scenario_names()):
        if scenario.objective == "missed":  # The full suite has no agents for these.
            continue
        place = scenario.name, _label(scenario)
        agents = [
            train(scenario, cell.run_folder, seed=cell.training_seed or 0, **cell.agent.arguments)
            for cell in cells
            if (cell.scenario.name, cell.label) == place and cell.agent and cell.run_folder
        ]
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
