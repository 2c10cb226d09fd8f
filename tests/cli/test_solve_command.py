"""``sdlps solve``: the promised JSON, the advice, the policies that it shows, and its progress."""

import re
import threading
from pathlib import Path

import pytest

import sdlps_baselines as baselines
from sdlps_baselines.diffusion import policies
from sdlps_cli import stages
from sdlps_gym import load_scenario

PAPER = "paper-scv4-0.8"
OPPOSITE_CURVES = """
[server.schedule]
kind = "{kind}"
durations = [200, 200]
curves = [{{ rates = [2.0, 0.5] }}, {{ rates = [0.6, 2.0] }}]
[arrivals]
rate = {rate}
[sizes]
mean = 1
"""


def test_the_known_figures(run):
    found = run("solve", PAPER, "--json")
    static = found["static"]
    assert (static["limit"], static["formula_limit"], static["chosen_by"]) == (3, 3, "exact")
    assert [static["cost"], static["approx_mean_jobs"]] == pytest.approx([2.90388] * 2, rel=1e-5)
    assert found["diffusion"]["average_cost"] == pytest.approx(3.4566, rel=1e-3)
    assert found["optimal"]["mean_jobs"] == pytest.approx(2.85349, rel=1e-5)
    assert found["bound"]["mean_jobs"] == found["optimal"]["lower_bound"] and not found["note"]
    assert "2.8535" in run("solve", PAPER)


def test_another_cost_has_its_own_figures_with_mean_jobs_beside_them(run):
    found = run("solve", "tail-scv4", "--json")
    assert (found["static"]["limit"], found["bound"]["mean_jobs"]) == (2, None)
    assert found["bound"]["cost"] == pytest.approx(0.00594268, rel=1e-5)
    parts = {"static": "static", "diffusion": "diffusion-cost", "optimal": "optimal"}
    for part, name in (parts | {"diffusion_for_the_mean": "diffusion"}).items():
        exact = baselines.evaluate("tail-scv4", name)
        assert [found[part]["cost"], found[part]["mean_jobs"]] == pytest.approx(
            [exact.cost, exact.mean_jobs]
        )
    assert found["optimal"]["levels"][:2] == [{"jobs": 1, "level": 1}, {"jobs": 21, "level": 7}]
    text = run("solve", "tail-scv4")
    assert re.search(r"level, 2 +1\.1075% +3\.", text) and "above 20 jobs" in text


@pytest.mark.long
@pytest.mark.parametrize(("name", "said"), [("llm-chat", "load test"), ("tail-lognormal", "tuned")])
def test_where_the_formula_misleads_the_level_is_simulated(run, name, said):
    static = run("solve", name, "--json")["static"]
    assert static["chosen_by"] == "simulation" and static["cost_half_width"] > 0
    assert said in run("solve", name)


@pytest.mark.long
def test_under_bursts_it_warns_first_and_recommends_by_exact_values(run):
    found = run("solve", "bursty", "--json")
    assert (found["static"]["limit"], found["optimal"]) == (3, None)
    assert found["static"]["mean_jobs"] == pytest.approx(6.61233, rel=1e-5)
    assert found["static"]["approx_mean_jobs"] == baselines.approximate_mean_jobs("bursty", 3)
    assert found["bound"]["mean_jobs"] == pytest.approx(6.08998, rel=1e-5)
    text = run("solve", "bursty")
    assert text.startswith("The formulas do not hold here") and "steady arrivals" in text
    assert re.search(r"level, 3 +6\.61", text) and "not attainable" in text


def test_without_an_exact_method_a_steady_queue_gets_the_formula(run):
    found = run("solve", "lognormal-scv19-0.8", "--json")
    assert (found["static"]["limit"], found["static"]["chosen_by"]) == (4, "formula")
    assert found["static"]["mean_jobs"] is found["bound"]["mean_jobs"] is None
    assert "No exact method" in run("solve", "lognormal-scv19-0.8")


@pytest.mark.parametrize(("kind", "chosen_by"), [("bursts", "exact"), ("piecewise", "simulation")])
def test_a_changing_server_is_judged_over_its_schedule(run, kind, chosen_by):
    Path("moving.toml").write_text(OPPOSITE_CURVES.format(kind=kind, rate=0.55))
    found = run("solve", "moving.toml", "--json")
    static = found["static"]
    assert (static["limit"], static["chosen_by"]) == (1, chosen_by)
    assert static["mean_jobs"] > 2 * static["approx_mean_jobs"]
    assert "curve changes" in found["note"]


def test_a_load_that_no_static_level_carries_is_refused(run):
    Path("moving.toml").write_text(OPPOSITE_CURVES.format(kind="bursts", rate=1.5))
    assert "follows the server's phases" in run("solve", "moving.toml", code=2)


@pytest.mark.parametrize("name", ["diffusion", "optimal"])
def test_the_levels_shown_are_where_the_policy_stops_admitting(run, name):
    steps = run("solve", PAPER, "--json")[name]["levels"]
    table, top = baselines.make_baseline(name, PAPER), load_scenario(PAPER).max_level
    assert len(steps) > 2 and steps[0]["waiting"] == 1
    for waiting in range(1, steps[-1]["waiting"] + 50):
        level = [step["level"] for step in steps if step["waiting"] <= waiting][-1]
        admits = [max(table.predict([z, waiting])[0], 1) > z for z in range(top + 1)]
        assert admits == [z < level for z in range(top + 1)]
    assert f"{steps[-1]['waiting']} or more" in run("solve", PAPER)


def test_the_diffusion_is_solved_once(run, monkeypatch):
    monkeypatch.delattr(policies, "solve_diffusion")
    assert run("solve", PAPER, "--method", "bisection", "--json")["diffusion"]["mean_jobs"] > 0


def test_only_slow_work_reports_its_stage_to_a_pipe(monkeypatch):
    lines, twice = [], threading.Event()

    def echo(line, err):
        lines.append((line.partition(" (")[0], err))
        if len(lines) == 2:
            twice.set()

    monkeypatch.setattr(stages.typer, "echo", echo)
    for first in (600.0, 0.01):
        monkeypatch.setattr(stages, "_FIRST_REPORT", first)
        monkeypatch.setattr(stages, "_BETWEEN_REPORTS", first)
        with stages.Stages().stage(f"After {first}"):
            assert first > 1 or twice.wait(60)
    assert set(lines) == {("After 0.01", True)}
