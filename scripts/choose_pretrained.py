"""Put into the package the best of several seeds, for each built-in scenario and for all servers.

Usage: python scripts/choose_pretrained.py runs/agents [generalists | SCENARIO ...]

With more arguments, only those agents are replaced. An agent for all servers is the seed with the
least mean cost over servers for tuning, as a ratio to that of the best static level in hindsight.

The scenarios' agents are the published suites', with more seeds for `full`. Runs in the folder are
reused. Each run validated on jobs of its own, so their curves cannot be compared. The runs of a
scenario are therefore run once more, all on the same validation jobs, unused by any result.
"""

import math
import shutil
import sys
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np

from sdlps_agents import resolve_settings, train
from sdlps_agents.learners.names import SUITES
from sdlps_agents.stored.pretrained import SHIPPED, generalist_folder
from sdlps_cli.benchmark import load_suite
from sdlps_cli.benchmark.planning import plan_cells
from sdlps_cli.unseen import suites
from sdlps_cli.unseen.scoring import Task, run_task
from sdlps_gym import Scenario, load_scenario, scenario_names, seeds, simulate_many

_SEEDS = (0, 1, 2, 3, 4)
_LONGER, _SEED = 4, seeds.derive("validation", 2**32 - 1)  # times a run's validation jobs
_GENERALIST_SEEDS, _TUNING_SERVERS = {"unseen": (1, 2, 3), "overload": (1,)}, 100


def _labels(scenario: Scenario) -> tuple[str, ...]:
    """The model-free agents of the suites that see what there is to see here."""
    if resolve_settings(scenario).admit_or_wait:
        return "ars", "ppo"
    if scenario.server.schedule:
        return ("ars-speed",)
    return ("ars",) if scenario.is_markov or scenario.can_miss else ("ars-rate-ages",)


def _ship(run: Path, place: Path) -> None:
    shutil.rmtree(place, ignore_errors=True)
    shutil.copytree(run, place)


def _best_on_tuning_servers(name: str, folders: list[Path]) -> Path:
    suite, totals = suites.SUITES[suites.tuning_twin(name)], np.zeros(len(folders))
    for kind, seed in product(suite.kinds, suite.seeds(_TUNING_SERVERS)):
        record, figures = run_task(Task(seed, kind, suite.jobs, list(map(str, folders)), None))
        totals += np.array([figure.cost for figure in figures]) / (
            record.mean_jobs or record.missed
        )
    print(f"{name}: mean scores {totals / len(suite.kinds) / _TUNING_SERVERS}")
    return folders[totals.argmin()]


def choose_generalists(runs: str) -> None:
    """Replace the agents for all servers, after training any seeds that ``runs`` lacks."""
    for name, objective in SUITES.items():
        folders = [
            train(name, Path(runs) / f"generalist-{objective}-{seed}", seed=seed).folder
            for seed in _GENERALIST_SEEDS[name]
        ]
        best = _best_on_tuning_servers(name, folders) if len(folders) > 1 else folders[0]
        _ship(best, generalist_folder(objective))
        print(f"{name}: {best.name}")


def choose_agents(runs: str, names: Sequence[str]) -> None:
    """Replace the scenarios' agents with the best in ``runs``, after training any that it lacks."""
    suite = load_suite("full")
    searches = {agent.label: agent for agent in suite.agents if agent.algo == "ars"}.values()
    more = [agent.model_copy(update={"seeds": _SEEDS, "scenarios": None}) for agent in searches]
    cells = plan_cells(suite.model_copy(update={"agents": more}), {}, Path(runs))
    for name in ("goodput", "tail", "llm"):
        cells += plan_cells(load_suite(name), {}, Path(runs))
    for scenario in map(load_scenario, names):
        places = [(scenario.name, label) for label in _labels(scenario)]
        agents = [
            train(scenario, cell.run_folder, seed=cell.training_seed or 0, **cell.agent.arguments)
            for cell in cells
            if (cell.scenario.name, cell.label) in places and cell.agent and cell.run_folder
        ]
        jobs = _LONGER * agents[0].settings.validation_jobs
        costs = [
            math.inf if found.cost is None else found.cost
            for found in simulate_many(scenario, agents, jobs=jobs, seed=_SEED)
        ]
        best = agents[costs.index(min(costs))]
        _ship(best.folder, SHIPPED / scenario.name)
        print(f"{scenario.name}: seed {best.seed} of {best.settings.algo}")


if __name__ == "__main__":
    everything = [*scenario_names(), "generalists"]
    chosen = sys.argv[2:] or everything
    if len(sys.argv) < 2 or not set(chosen) <= set(everything):
        sys.exit(__doc__)
    choose_agents(sys.argv[1], [name for name in chosen if name != "generalists"])
    if "generalists" in chosen:
        choose_generalists(sys.argv[1])
