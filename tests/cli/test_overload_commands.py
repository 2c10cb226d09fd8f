"""The commands on scenarios whose cost is the share of jobs missed."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from sdlps_baselines import baseline_names, make_baseline
from sdlps_cli.benchmark import read_results, summarise
from sdlps_cli.pictures.stretch import run_stretch
from sdlps_gym import InputError, TablePolicy, load_scenario
from sdlps_gym.policies.resolving import resolve

SAMPLE = Path(__file__).parents[1] / "formats" / "results-v4.json"
SCENARIO = """
server = { rates = [1.0, 2.0, 3.0, 1.0] }
arrivals = { rate = 4.0 }
sizes = { mean = 1.0 }
line = { max_waiting = 0 }
"""
SWEEP = """
jobs = 20_000
policies = ["static:1", "static:3", "static:4"]
[[scenarios]]
scenario = "late.toml"
vary = "load"
values = [0.01, 1.5]
"""


@pytest.fixture
def files(run):
    Path("loss.toml").write_text(SCENARIO)
    late = SCENARIO.replace("= 0 }", '= 9, order = "Newest" }\nclients = { deadline = 30 }')
    Path("late.toml").write_text(late)
    Path("sweep.toml").write_text(SWEEP)


def test_evaluate_gives_the_misses_and_compares_them(run, files):
    # Erlang's loss formula, with four offered to one server and to three.
    both = "evaluate", "loss.toml", "--policy", "static:1", "--against", "static-tuned"
    found = run(*both, "--json")
    assert (found["method"], found["objective"]) == ("exact", "missed")
    assert (found["missed"], found["goodput"]) == pytest.approx((0.8, 0.8))
    assert found["difference"]["value"] == pytest.approx(0.8 - 32 / 71)
    assert found["mean_jobs"] < found["against"]["mean_jobs"]
    text = run(*both, "--method", "simulate", "--jobs", 20_000)
    for words in ("Missed", "Goodput", "Refused", "Timed out", "Late", "99th", "Share missed,"):
        assert words in text


def test_a_sweep_ranks_by_misses_and_draws_goodput(run, files, ran):
    found = run("benchmark", "sweep.toml", "--out", "out", "--json")
    idle, busy = found["scenarios"]
    assert {row["missed"] for row in idle["policies"]} == {0} and idle["winner"] is None
    assert busy["winner"] == "static:3" == found["ranking"][0]["policy"]
    first, best, _ = busy["policies"]
    assert first["mean_jobs"] < best["mean_jobs"]
    assert first["gap"]["value"] == pytest.approx(first["missed"] - best["missed"])
    assert first["goodput"] == pytest.approx(1, abs=0.05)
    assert Path("out/goodput.png").read_bytes().startswith(b"\x89PNG")
    tables = Path("out/results.md").read_text()
    assert "| Policy | Missed | Goodput |" in tables and "Goodput at each load" in tables
    rows = list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))
    assert float(rows[4]["missed"]) == pytest.approx(best["missed"])


def test_results_of_version_4_are_redrawn(run):
    (found,) = run("benchmark", SAMPLE, "--out", "out", "--json")["scenarios"]
    stored = {c["policy"]: c["evaluation"] for c in json.loads(SAMPLE.read_text())["cells"]}
    assert {row["policy"]: row["late"] for row in found["policies"]} == {
        name: each["late"] for name, each in stored.items()
    }
    assert summarise(read_results(SAMPLE)).comparisons[0].counts_misses


def test_the_default_policies_are_those_that_apply(run, files, ran):
    (found,) = run("benchmark", "loss.toml", "--jobs", 2000, "--json")["scenarios"]
    assert [row["policy"] for row in found["policies"]] == [
        "static-tuned",
        "self-tuning",
        "static:4",
    ]


@pytest.mark.parametrize("name", ["static", "fluid", "diffusion", "diffusion-tuned", "optimal"])
def test_theory_is_refused_by_name_under_overload(name):
    assert name not in baseline_names("heavy-overload")
    with pytest.raises(InputError, match=f"^{name}: "):
        make_baseline(name, "heavy-overload")


@pytest.mark.parametrize("name", ["static", "fluid", "diffusion", "optimal"])
def test_theory_says_what_it_assumes_where_the_load_is_carried(name):
    policy = make_baseline(name, "paper-deadline")
    assert "minimises mean jobs, not misses" in policy.note
    np.testing.assert_array_equal(policy.levels, make_baseline(name, "paper-scv4-0.8").levels)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("solve surge", "has a line or a deadline"),
        ("train surge --out run", "use --algo ppo --regime interval"),
        ("train paper-deadline --regime model-free --out run", "the share missed"),
    ],
)
def test_what_needs_the_model_of_mean_jobs_says_so(run, arguments, cause):
    assert cause in run(*arguments.split(), code=2)
    assert not Path("run").exists()


def test_search_keeps_the_checkpoint_that_misses_least(run, files):
    small = "--set=episode_jobs=200", "--set=validation_jobs=20000", "--steps=100000"
    found = run("train", "late.toml", "--algo", "ars", "--out", "run", *small, "--json")
    best = min(reversed(found["curve"]), key=lambda point: point["missed"])
    assert best["steps"] == found["chosen_steps"] and best["mean_jobs"] is None
    assert best["missed"] < 0.4  # Level 1 has the fewest jobs, and misses three in four.


def test_a_plot_shows_the_misses(run):
    scenario, policy = load_scenario("heavy-overload"), TablePolicy.static(8, 24)
    stretch = run_stretch(scenario, resolve(policy, scenario), policy, 3000, 0, lambda _: None)
    (rate,) = stretch.misses_per_time(stretch.times[[0, -1]])
    assert 0.2 < rate / scenario.arrival_rate < 0.6
    run("plot", "heavy-overload", "--policy", "static:8", "--out", "plot.svg")
    assert "missed; goodput" in Path("plot.svg").read_text()
