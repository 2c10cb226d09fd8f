"""`make results-check` passes on today's code, and fails when a rule or a recipe is altered."""

import os
import runpy
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from sdlps_agents.aids.basic import RewardScaling
from sdlps_agents.learners import networks
from sdlps_agents.search import ars
from sdlps_agents.stored import pretrained
from sdlps_agents.training import checkpoints, interval, recipe
from sdlps_baselines import registry
from sdlps_cli.benchmark import read_results
from sdlps_cli.benchmark.work import run_cell
from sdlps_gym import TablePolicy
from sdlps_gym.envs import unseen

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


def test_an_altered_limiter_differs_on_the_published_servers(monkeypatch):
    assert next(CHECK["server_differences"]("overload")) == ("overload, fixed-0/none", "")
    monkeypatch.setitem(registry._BASELINES, "envoy", registry._BASELINES["mongodb"])
    assert next(CHECK["server_differences"]("overload"))[1].startswith("envoy is")


def test_another_generalist_differs_on_the_published_servers(tmp_path, monkeypatch):
    shutil.copytree(pretrained.generalist_folder("jobs"), tmp_path / "generalist-missed")
    monkeypatch.setattr(pretrained, "SHIPPED", tmp_path)
    assert next(CHECK["server_differences"]("overload"))[1].startswith("generalist is")


def test_a_shipped_agent_gives_its_published_cell(tmp_path):
    (cell,) = CHECK["sampled_cells"]({"paper-scv19-0.7": ["shipped ars"]}, tmp_path)
    assert CHECK["difference"](cell, run_cell(cell)[0], read_results(CHECK["PUBLISHED"])) == ""


def test_every_sampled_cell_is_published(tmp_path):
    cells = CHECK["read_published"]().cells
    sampled = CHECK["sampled_cells"](CHECK["SAMPLE"], tmp_path)
    places = {(cell.scenario.name, cell.label, cell.training_seed) for cell in sampled}
    assert places and places <= {(c.scenario, c.policy, c.training_seed) for c in cells}


@pytest.fixture(scope="module")
def published():
    return CHECK["read_published"]()


@pytest.fixture(scope="module")
def recipes(tmp_path_factory):
    """Those of the paper's cases, by label."""
    cells = CHECK["sampled_cells"](CHECK["RECIPES"], tmp_path_factory.mktemp("runs"))
    return {cell.label: cell for cell in cells if cell.scenario.name.startswith("paper-")}


def test_every_recipe_is_the_recorded_one(published, tmp_path):
    cells = CHECK["sampled_cells"](CHECK["RECIPES"], tmp_path)
    assert {CHECK["recipe_difference"](cell, published) for cell in cells} == {""}
    assert {CHECK["generalist_difference"](suite) for suite in CHECK["SERVERS"]} == {""}


def test_a_changed_recipe_of_the_generalist_differs_in_miniature(monkeypatch):
    monkeypatch.setattr(unseen, "_WITH_BACKLOG", 0.25)
    assert "in miniature" in CHECK["generalist_difference"]("unseen")


def test_every_agent_that_is_retrained_has_its_recipe_checked(recipes, tmp_path):
    retrained = [cell for cell in CHECK["sampled_cells"](CHECK["SAMPLE"], tmp_path) if cell.agent]
    assert retrained and all(cell.scenario == recipes[cell.label].scenario for cell in retrained)


# None of these shows in the settings, and the last three do not in the first rollout either.
CHANGES = {
    "rewards": ("ppo", recipe, "RewardScaling", lambda _: lambda unit: RewardScaling(1.1 * unit)),
    "starts": ("ppo", recipe.Recipe, "start", lambda _: lambda self, generator: {}),
    "seeds": ("sac-interval", checkpoints, "reseed", lambda real: lambda seed: real(seed + 1)),
    "normaliser": (
        "sac-interval",
        interval,
        "VecNormalize",
        lambda real: lambda env, **given: real(env, **given | {"gamma": 0.99}),
    ),
    "decay": ("ppo-interval", networks, "falling", lambda real: lambda rate, _: real(rate, 0.1)),
    "averaging": ("ars", ars, "_AVERAGED", lambda _: 0.75),
    "validation": ("sac-interval", interval.IntervalRecipe, "validate", lambda _: lambda *_: None),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.long
def test_a_changed_recipe_differs_in_miniature(change, recipes, published, monkeypatch):
    label, owner, name, changed = CHANGES[change]
    monkeypatch.setattr(owner, name, changed(getattr(owner, name)))
    assert "in miniature" in CHECK["recipe_difference"](recipes[label], published)


def test_a_changed_setting_differs_even_if_the_miniature_overrides_it(recipes, published):
    cell = replace(recipes["ppo"], settings=recipes["ppo"].settings | {"steps": 310_000})
    assert CHECK["recipe_difference"](cell, published) == "steps is 310000, published as 300000"


def test_a_retrained_agent_may_round_differently_but_must_learn_as_well(recipes, published):
    def verdict(label, cost, **changes):
        cell = recipes[label]
        old = CHECK["_seeds"](cell, published)[cell.training_seed]
        found = old.model_copy(update=changes)
        found.evaluation = replace(old.evaluation, mean_jobs=cost, cost=cost)
        assert "mean_jobs is" in CHECK["difference"](cell, found, published)
        return CHECK["beyond_rounding"](cell, found, published)

    assert verdict("ppo", 2.85641) == ""  # what another processor gave
    for label, cell in recipes.items():
        static = CHECK["_seeds"](replace(cell, label="static"), published)[None]
        assert "seeds allow" in verdict(label, static.evaluation.mean_jobs)
        assert "seeds allow" in verdict(label, None)
    assert "training_steps is" in verdict("ppo", 2.85641, training_steps=299_008)
    curve = [{"steps": 0, "mean_jobs": 5.6, "half_width": 0.0}] * 6
    assert "untrained cost is" in verdict("ppo", 2.85641, curve=curve)


@pytest.mark.long
def test_the_miniatures_hold_on_the_plainest_instructions():
    plain = {"ATEN_CPU_CAPABILITY": "default", "MKL_CBWR": "COMPATIBLE"}
    code = "import sys, check_results; sys.exit(check_results.main({}))"
    subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT / "scripts", env=os.environ | plain, check=True
    )
