"""Recompute a fixed sample of the published cells, and say which differ.

Usage: python scripts/check_results.py

It takes nothing from a cache of results. A change that should move no figure must pass it.
"""

import math
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from sdlps_agents import load_pretrained
from sdlps_cli.benchmark import Results, load_suite, read_results
from sdlps_cli.benchmark.cell import Cell, read_files
from sdlps_cli.benchmark.executors import run_locally
from sdlps_cli.benchmark.planning import plan_cells
from sdlps_cli.results.records import Outcome

PUBLISHED = Path(__file__).parents[1] / "docs" / "results" / "results.json"

# Labels of the full suite, by scenario. An agent is trained afresh with its first seed, unless it
# is marked as the shipped one. The slowest come first, so that both cores finish together.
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
}
_ROUNDING = 1e-8  # relative; linear algebra may add in another order on another processor


def sampled_cells(sample: Mapping[str, Sequence[str]], runs: Path) -> Iterator[Cell]:
    """The full suite's own cells for this sample."""
    planned = plan_cells(load_suite("full"), {}, runs)
    for scenario, names in sample.items():
        for name in names:
            place = scenario, name.removeprefix(_SHIPPED)
            cell = next(each for each in planned if (each.scenario.name, each.label) == place)
            if name.startswith(_SHIPPED):
                agent = load_pretrained(scenario)
                files = read_files(agent.folder)
                cell = replace(cell, agent=None, settings={}, files=files, training_seed=agent.seed)
            yield cell


def difference(cell: Cell, found: Outcome, published: Results) -> str:
    """The first figure in which the outcome departs from the published one; empty if none does."""
    place = cell.scenario.name, cell.label, cell.training_seed
    old = next(
        (c for c in published.cells if (c.scenario, c.policy, c.training_seed) == place), None
    )
    if found.evaluation is None:
        return f"failed: {found.error}"
    if old is None or old.evaluation is None:
        return "is not published"
    for name, value in found.evaluation.to_dict().items():
        before = getattr(old.evaluation, name)
        if isinstance(value, float) and isinstance(before, float):
            same = math.isclose(value, before, rel_tol=_ROUNDING)
        else:
            same = name in ("replicates", "note") or value == before
        if not same:
            return f"{name} is {value}, published as {before}"
    return ""


def main(sample: Mapping[str, Sequence[str]] = SAMPLE) -> int:
    """Print a line for each cell, and return how many differ."""
    published, differing = read_results(PUBLISHED), 0
    with tempfile.TemporaryDirectory() as runs:
        cells = list(sampled_cells(sample, Path(runs)))
        for cell, outcome in run_locally(cells, None):
            problem = difference(cell, outcome, published)
            differing += bool(problem)
            name = cell.label + (" (shipped)" if cell.files else "")
            verdict = f"DIFFERS: {problem}" if problem else "same"
            print(f"{cell.scenario.name}, {name}: {verdict}", flush=True)
    print(f"{differing} of {len(cells)} cells differ from the published results.")
    return differing


if __name__ == "__main__":
    sys.exit(bool(main()))
