"""``sdlps solve`` and ``sdlps evaluate``: the promised JSON, plain text, and bad input."""

import re
from pathlib import Path

import numpy as np
import pytest

from sdlps_baselines import job_records

PAPER = "paper-scv4-0.8"
QUICK = ("--method", "simulate", "--jobs", "400000", "--threads", "1")
FACTORIES = """
from sdlps_gym import TablePolicy

def two(scenario):
    return TablePolicy.static(2, scenario.max_level)

def broken(scenario):
    raise KeyError("oops")

def nothing(scenario):
    return None
"""


@pytest.fixture(autouse=True)
def factories(run):
    Path("mine.py").write_text(FACTORIES)


def test_evaluate_is_exact_where_it_can_be(run):
    found = run("evaluate", PAPER, "--policy", "mine.py:two", "--json")
    assert (found["method"], found["stable"], found["half_width"]) == ("exact", True, 0)
    assert found["mean_jobs"] == pytest.approx(3.08455, rel=1e-5)


def test_a_simulation_repeats_with_its_seed_and_agrees_with_theory(run):
    first, again, other = (
        run("evaluate", PAPER, "--policy", "static:3", *QUICK, "--seed", seed, "--json")
        for seed in "001"
    )
    assert first == again and first["mean_jobs"] != other["mean_jobs"]
    assert (first["method"], first["jobs"]) == ("simulate", 400_000)
    assert abs(first["mean_jobs"] - 2.90388) < 2 * first["half_width"]


@pytest.mark.parametrize("options", [(), QUICK])
def test_an_unstable_policy_gets_no_number(run, options):
    arguments = "evaluate", PAPER, "--policy", "static:9", "--against", "static", *options
    found = run(*arguments, "--json")
    assert (found["stable"], found["mean_jobs"], found["difference"]) == (False, None, None)
    assert "unstable" in run(*arguments)


def test_a_comparison_is_paired(run):
    found = run(
        "evaluate", PAPER, "--policy", "static:2", "--against", "static:3", *QUICK, "--json"
    )
    value, half_width = found["difference"].values()
    assert abs(value - (3.08455 - 2.90388)) < 2 * half_width
    assert half_width < found["half_width"]
    tail = found["differences"]["p99_sojourn"]
    assert tail["value"] == pytest.approx(found["p99_sojourn"] - found["against"]["p99_sojourn"])
    assert tail["half_width"] < found["p99_sojourn_half_width"]


def test_both_sides_of_a_comparison_have_one_method(run):
    pair = "--policy", "static:3", "--against", "aimd-untuned", "--jobs", "1000", "--json"
    found = run("evaluate", PAPER, *pair)
    assert found["method"] == found["against"]["method"] == "simulate"


def test_the_cost_comes_first_with_the_mean_jobs_beside_it(run):
    arguments = "evaluate", "tail-scv4", "--policy", "static:2", "--against", "static:3"
    found = run(*arguments, "--json")
    assert (found["cost"], found["cost_half_width"]) == (pytest.approx(0.011075, rel=1e-4), 0)
    assert found["difference"]["value"] == found["cost"] - found["against"]["cost"]
    assert re.search(r"above 20 jobs +1.1075%\s+Mean jobs +3.0846", run(*arguments))


def test_a_server_with_memory_shows_its_own_figures(run):
    shown = run("evaluate", "llm-chat", "--policy", "static:21", "--jobs", "2000")
    assert re.search(r"(?s)Evictions per job.*first token.*cut short to fit +\d+ of 2,000", shown)


def test_the_records_of_jobs_go_to_a_file(run):
    arguments = "evaluate", "surge", "--policy", "static:2", "--jobs", "3000", "--seed", "4"
    assert run(*arguments, "--records", "jobs.csv", "--json")["records"]["jobs"] == 3000
    rows = np.genfromtxt("jobs.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    for name, column in job_records("surge", "static:2", 3000, 4).items():
        np.testing.assert_array_equal(rows[name], column)
    assert "timed_out" in rows["outcome"] and ",," in Path("jobs.csv").read_text()
    assert "already exists" in run(*arguments, "--records", "jobs.csv", code=2)
    assert ".csv or .parquet" in run(*arguments, "--records", "jobs.txt", code=2)
    parquet = pytest.importorskip("pyarrow.parquet")
    run(*arguments, "--records", "jobs.parquet")
    assert parquet.read_table("jobs.parquet")["left"].to_pylist() == rows["left"].tolist()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("solve", "paper-scv4-0.85"), "did you mean"),
        (("solve", "absent.toml"), "no such file"),
        (("solve", PAPER, "--method", "secant"), "method"),
        (("evaluate", PAPER, "--policy", "optimum"), "did you mean 'optimal'"),
        (("evaluate", "bursty", "--policy", "optimal"), "Poisson"),
        (("evaluate", PAPER, "--policy", "absent.csv"), "no such file"),
        (("evaluate", PAPER, "--policy", "absent:make"), "no module 'absent'"),
        (("evaluate", PAPER, "--policy", "mine.py:three"), "three"),
        (("evaluate", PAPER, "--policy", "mine.py:broken"), "KeyError"),
        (("evaluate", PAPER, "--policy", "mine.py:nothing"), "predict"),
        (("evaluate", PAPER, "--policy", "static", "--method", "simulate", "--jobs", "5"), "jobs"),
    ],
)
def test_bad_input_gets_one_line_and_exit_code_2(run, arguments, cause):
    (line,) = run(*arguments, code=2).splitlines()
    assert cause in line
