"""`make results-check` passes on today's code, and fails when a rule is altered."""

import runpy
from pathlib import Path

import numpy as np

from sdlps_baselines import registry
from sdlps_cli.benchmark import read_results
from sdlps_cli.benchmark.cell import run_cell
from sdlps_gym import TablePolicy

ROOT = Path(__file__).parents[1]
CHECK = runpy.run_path(str(ROOT / "scripts" / "check_results.py"))


def test_an_altered_rule_differs_from_the_published_cell(tmp_path, monkeypatch):
    published = read_results(CHECK["PUBLISHED"])
    (cell,) = CHECK["sampled_cells"]({"paper-scv4-0.8": ["diffusion"]}, tmp_path)
    assert CHECK["difference"](cell, run_cell(cell)[0], published) == ""

    def altered(queue, rule=registry.diffusion_policy):
        levels = rule(queue).levels
        return TablePolicy(np.where(np.arange(levels.shape[1]) == 30, 5, levels))

    monkeypatch.setitem(registry._BASELINES, "diffusion", altered)
    assert "mean_jobs is" in CHECK["difference"](cell, run_cell(cell)[0], published)


def test_a_shipped_agent_gives_its_published_cell(tmp_path):
    (cell,) = CHECK["sampled_cells"]({"paper-scv19-0.7": ["shipped ars"]}, tmp_path)
    assert CHECK["difference"](cell, run_cell(cell)[0], read_results(CHECK["PUBLISHED"])) == ""


def test_every_sampled_cell_is_published(tmp_path):
    cells = read_results(CHECK["PUBLISHED"]).cells
    sampled = CHECK["sampled_cells"](CHECK["SAMPLE"], tmp_path)
    places = {(cell.scenario.name, cell.label, cell.training_seed) for cell in sampled}
    assert places and places <= {(c.scenario, c.policy, c.training_seed) for c in cells}
