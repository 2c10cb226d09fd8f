"""Recompute a fixed sample of the published cells, and say which differ.

Usage: python scripts/check_results.py [--record]

It takes nothing from a cache of results. A change that should move no figure must pass it.

Training rounds differently on another processor, and ends elsewhere. So an agent that is trained
afresh must have the published settings, the recorded miniature, the published start, and a cost
like those of the published seeds. After publishing a changed recipe, --record stores its miniature.
"""

import math
import statistics
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from scipy import stats

from miniatures import Fingerprint, departure, fingerprint
from publishing.evidence import BENCHMARKS, SERVERS, stored_file
from sdlps_agents import load_generalist, load_pretrained, resolve_settings
from sdlps_agents.learners.names import SUITES
from sdlps_agents.learners.settings import Settings
from sdlps_agents.stored.run_folder import CurvePoint
from sdlps_cli.benchmark import Results, load_suite, read_results
from sdlps_cli.benchmark.cell import Cell
from sdlps_cli.benchmark.executors import run_locally
from sdlps_cli.benchmark.planning import plan_cells
from sdlps_cli.benchmark.work import read_files
from sdlps_cli.results.records import CellResult, Outcome
from sdlps_cli.unseen import read_unseen
from sdlps_cli.unseen.scoring import Task, run_task
from sdlps_gym.storage.files import read_versioned_json, write_json

PUBLISHED = stored_file("full")
MINIATURES, _FORMAT = PUBLISHED.with_name("miniatures.json"), "sdlps-miniatures"

# Labels of the published suites, by scenario. An agent is trained afresh with its first seed,
# unless it is marked as the shipped one. The slowest come first, so that both cores end together.
_SHIPPED = "shipped "
SAMPLE = {
    "paper-scv4-0.9": ("sac-interval",),
    "shifting-mix": ("speed-tuned", "hill-climber", "mongodb", "shipped ars-speed"),
    "paper-scv4-0.8": ("ars", "ppo", "optimal", "static", "diffusion", "diffusion-tuned"),
    "low-variability": ("static-tuned", "diffusion-adaptive", "aimd", "vegas", "gradient"),
    "bursty": ("diffusion",),
    "database": ("optimal", "envoy"),
    "lognormal-scv19-0.8": ("diffusion", "shipped ars-rate-ages"),
    "daily-cycle": ("static",),
    "paper-scv19-0.7": ("optimal", "shipped ars"),
    "heavy-overload": ("static-tuned", "shipped ars"),
    "paper-deadline": ("diffusion",),
    "llm-chat": ("watermark-tuned", "diffusion", "shipped ars"),
    "tail-scv4": ("optimal", "diffusion-cost", "thresholds-tuned", "shipped ars"),
}
# The generalist is checked on these short runs only. On another processor its rounding changes a
# level in about one of 700 of them, and a scenario's cell is 40 times as long or more.
ON_SERVERS = "self-tuning", "generalist", "envoy", "gradient-pretuned", "failsafe-pretuned"
RECIPES = {
    "paper-scv4-0.8": ("ppo", "ppo-interval", "ars"),
    "paper-scv4-0.9": ("sac-interval",),
    "heavy-overload": ("ppo-interval",),
    "tail-scv4": ("ppo", "ars"),
    "llm-chat": ("ppo",),
}
_ROUNDING = 1e-8  # relative; linear algebra may add in another order on another processor
_COVERAGE = 0.99  # of further seeds, by the interval in which a retrained agent's cost must lie


def sampled_cells(sample: Mapping[str, Sequence[str]], runs: Path) -> Iterator[Cell]:
    """The suites' own cells for this sample."""
    planned = [cell for suite in BENCHMARKS for cell in plan_cells(load_suite(suite), {}, runs)]
    for scenario, names in sample.items():
        for name in names:
            place = scenario, name.removeprefix(_SHIPPED)
            cell = next(each for each in planned if (each.scenario.name, each.label) == place)
            if name.startswith(_SHIPPED):
                agent = load_pretrained(scenario)
                cell = replace(cell, agent=None, settings={}, run_folder=None, name=".")
                cell = replace(cell, files=read_files(agent.folder), training_seed=agent.seed)
            yield cell


def read_published() -> Results:
    """The cells of all the suites of scenarios, which have no scenario in common."""
    suites = [read_results(stored_file(name)) for name in BENCHMARKS]
    return suites[0].model_copy(update={"cells": [cell for each in suites for cell in each.cells]})


def server_differences(suite: str) -> Iterator[tuple[str, str]]:
    """For the first server of each of a suite's kinds: its name, and any figure that departs."""
    published = read_unseen(stored_file(suite))
    costs = {policy.name: published.cost(policy) for policy in published.policies}
    for kind in published.kinds:
        name, old = next(each for each in published.servers.items() if each[1].kind == kind)
        server, figures = run_task(Task(old.seed, kind, published.jobs, list(ON_SERVERS), None))
        pairs = {"the best static level": (published.cost(server), published.cost(old))}
        for policy, figure in zip(ON_SERVERS, figures, strict=True):
            pairs[policy] = figure.cost, costs[policy][name]
        yield f"{suite}, {name}", _first_change(pairs)


def _seeds(cell: Cell, published: Results) -> dict[int | None, CellResult]:
    """The published cells of this policy and scenario, by training seed."""
    place = cell.scenario.name, cell.label
    return {c.training_seed: c for c in published.cells if (c.scenario, c.policy) == place}


def difference(cell: Cell, found: Outcome, published: Results) -> str:
    """The first figure in which the outcome departs from the published one; empty if none does."""
    old = _seeds(cell, published).get(cell.training_seed)
    if found.evaluation is None:
        return f"failed: {found.error}"
    if old is None or old.evaluation is None:
        return "is not published"
    figures = found.evaluation.to_dict()
    names = [name for name in figures if name not in ("replicates", "note")]
    before = old.exact or old.evaluation
    return _first_change({name: (figures[name], getattr(before, name)) for name in names})


def _first_change(pairs: Mapping[str, tuple[Any, Any]]) -> str:
    for name, (value, before) in pairs.items():
        floats = isinstance(value, float) and isinstance(before, float)
        if not (math.isclose(value, before, rel_tol=_ROUNDING) if floats else value == before):
            return f"{name} is {value}, published as {before}"
    return ""


def _untrained_cost(outcome: Outcome) -> float | None:
    return CurvePoint.model_validate(outcome.curve[0]).cost


def beyond_rounding(cell: Cell, found: Outcome, published: Results) -> str:
    """For a retrained agent: a departure that rounding cannot explain; empty if there is none."""
    seeds = _seeds(cell, published)
    if found.evaluation is None or (old := seeds.get(cell.training_seed)) is None:
        return difference(cell, found, published)
    pairs: dict[str, tuple[Any, Any]] = {
        "the number of checkpoints": (len(found.curve), len(old.curve)),
        "the untrained cost": (_untrained_cost(found), _untrained_cost(old)),
    }
    if cell.settings["algo"] != "ars":  # Its episodes end by their jobs, whatever the steps.
        pairs["training_steps"] = found.training_steps, old.training_steps
    if change := _first_change(pairs):
        return change
    # A run that rounds differently is at worst as far off as one with another seed.
    costs = [c.evaluation.cost or math.inf for c in seeds.values() if c.evaluation]
    count, mean, cost = len(costs), statistics.fmean(costs), found.evaluation.cost
    spread = statistics.stdev(costs) * math.sqrt(1 + 1 / count)
    reach = stats.t.ppf((1 + _COVERAGE) / 2, count - 1) * spread
    if cost is None or abs(cost - mean) > reach:
        return f"the cost is {cost}, and the published seeds allow {mean:.6g} ± {reach:.2g}"
    return ""


def recipe_difference(cell: Cell, published: Results) -> str:
    """How the cell's training departs from what was published, if it does, with no full run."""
    if (old := _seeds(cell, published).get(cell.training_seed)) is None:
        return "is not published"
    change = _changed_setting(cell.settings, Settings(**old.settings))  # It fills in newer keys.
    return change or _unlike_the_record(_name(cell), _cell_miniature(cell))


def generalist_difference(suite: str) -> str:
    """The same for the shipped agent for all servers of this suite's family."""
    shipped = load_generalist(1, SUITES[suite]).settings
    change = _changed_setting(resolve_settings(suite).model_dump(mode="json"), shipped)
    return change or _unlike_the_record(suite, fingerprint(suite, 0))


def _changed_setting(settings: Mapping[str, Any], published: Settings) -> str:
    before = published.model_dump(mode="json")
    return _first_change({key: (value, before[key]) for key, value in settings.items()})


def _cell_miniature(cell: Cell) -> Fingerprint:
    assert cell.agent is not None
    return fingerprint(cell.scenario, cell.training_seed or 0, **cell.agent.arguments)


def _unlike_the_record(name: str, found: Fingerprint) -> str:
    recorded = read_versioned_json(MINIATURES, _FORMAT, 1)["recipes"].get(name)
    return "is not published" if recorded is None else departure(found, recorded)


def _name(cell: Cell) -> str:
    return f"{cell.scenario.name}, {cell.label}" + (" (shipped)" if cell.files else "")


def _verdicts(
    sample: Mapping[str, Sequence[str]], runs: Path, workers: int | None
) -> Iterator[tuple[str, str, str]]:
    """Each check's name, its problem if it has one, and what to say if it has none."""
    published = read_published()
    for cell in sampled_cells(RECIPES, runs):
        yield f"{_name(cell)} (recipe)", recipe_difference(cell, published), "same"
    for suite in SERVERS:
        yield f"{suite}, generalist (recipe)", generalist_difference(suite), "same"
        yield from ((*found, "same") for found in server_differences(suite))
    for cell, outcome in run_locally(list(sampled_cells(sample, runs)), workers):
        if (problem := difference(cell, outcome, published)) and cell.agent:
            excuse = f"as alike as rounding allows: {problem}"
            yield _name(cell), beyond_rounding(cell, outcome, published), excuse
        else:
            yield _name(cell), problem, "same"


def main(sample: Mapping[str, Sequence[str]] = SAMPLE, workers: int | None = None) -> int:
    """Print a line for each recipe and cell, and return how many differ."""
    problems = []
    with tempfile.TemporaryDirectory() as runs:
        for name, problem, otherwise in _verdicts(sample, Path(runs), workers):
            problems.append(bool(problem))
            print(f"{name}: {f'DIFFERS: {problem}' if problem else otherwise}", flush=True)
    print(f"{sum(problems)} of {len(problems)} recipes and cells differ from those published.")
    return sum(problems)


def record() -> None:
    """Store the miniatures of today's recipes."""
    with tempfile.TemporaryDirectory() as runs:
        cells = sampled_cells(RECIPES, Path(runs))
        recipes = {_name(cell): _cell_miniature(cell) for cell in cells}
    recipes |= {suite: fingerprint(suite, 0) for suite in SERVERS}
    write_json(MINIATURES, {"format": _FORMAT, "version": 1, "recipes": recipes}, overwrite=True)


if __name__ == "__main__":
    if sys.argv[1:] not in ([], ["--record"]):
        sys.exit(__doc__)
    if sys.argv[1:]:
        record()
    else:
        sys.exit(bool(main()))
