"""Benchmarks whose cost is not the mean number of jobs, or whose server is of another kind."""

import csv
import json
from pathlib import Path

import benchmark_cases
import numpy as np
import pytest
from benchmark_cases import JOBS, MARKOV, suite

from sdlps_baselines import evaluate
from sdlps_cli.benchmark import Results, read_results, run_benchmark, summarise
from sdlps_cli.benchmark.runner import with_default_policies
from sdlps_cli.report import tables
from sdlps_cli.report.plain import summary_data
from sdlps_gym import InputError, Scenario

here = benchmark_cases.here
ROOT = Path(__file__).parents[2]
SAMPLE = ROOT / "tests" / "formats" / "results-v5.json"  # Never regenerate it.


@pytest.fixture
def benchmark(ran, monkeypatch):
    """Runs policies on a scenario, without drawing, and gives their comparison."""
    monkeypatch.setattr("sdlps_cli.report.render_reports", lambda results: {})

    def benchmark(scenario, *policies, jobs=JOBS):
        run_benchmark(suite(scenarios=[scenario], policies=policies, jobs=jobs), "out")
        return summarise(read_results("out/results.json")).comparisons[0]

    return benchmark


def shown(table):
    return {row[0]: dict(zip(table.headings, row, strict=True)) for row in table.rows}


def one_at_a_time(cost, **more):
    """At level 1 this is the M/M/1 queue at a load of a half."""
    parts = {"server": {"rates": [1, 0.8]}, "arrivals": {"rate": 0.5}, "sizes": {"mean": 1}}
    return Scenario(cost=cost, **parts | more)


def test_a_share_of_time_is_the_cost_and_mean_jobs_stand_beside_it(benchmark):
    found = benchmark(one_at_a_time({"kind": "tail", "above": 3}), "static:1", "static:2")
    assert (found.record.best_static.level, found.record.best_static.mean_jobs) == (1, None)
    assert found.record.best_static.cost == pytest.approx(0.5**4)
    rows = shown(tables.scenario_tables(found)[0])
    assert list(rows["static:1"].items())[1:3] == [
        ("Share of time above 3 jobs", "6.25%"),
        ("Mean jobs", "1"),
    ]
    # At level 2 the chance of n jobs is 0.5 * 0.625 ** (n - 1) times that of none, which is 3 / 7.
    tail = 3 / 7 * 0.5 * 0.625**3 / 0.375
    assert found.row("static:2").against(found.best_static).value == pytest.approx(tail * 16 - 1)


def test_a_function_is_known_to_the_cache_by_its_values(benchmark, ran):
    for power, cost, runs in ((2, 3, 2), (2, 3, 0), (3, 13, 2)):
        ran.clear()
        found = benchmark(one_at_a_time(lambda z, q, p=power: (z + q) ** p), "static:1")
        assert (found.row("static:1").cost.value, len(ran)) == (pytest.approx(cost, rel=1e-4), runs)
    assert found.record.definition["cost"] == {"kind": "table"}
    assert tables.scenario_tables(found)[0].headings[1:3] == ["Mean cost", "Mean jobs"]


@pytest.mark.long
def test_a_function_reaches_worker_processes():
    queue = one_at_a_time(
        lambda z, q: (z + q) ** 2, sizes={"distribution": "gamma", "mean": 1, "scv": 2}
    )
    (cell,) = run_benchmark(suite(scenarios=[queue], policies=["static:1"]), "out").cells
    assert cell.evaluation == evaluate(queue, "static:1", jobs=JOBS)
    assert cell.evaluation.cost > cell.evaluation.mean_jobs**2


def test_a_cost_that_no_run_met_decides_nothing(benchmark):
    sizes = {"distribution": "gamma", "mean": 1, "scv": 0.5}
    queue = one_at_a_time({"kind": "tail", "above": 500}, sizes=sizes)
    found = benchmark(queue, "static:1", "static:2")
    assert [row.cost.value for row in found.rows] == [0, 0]
    assert (found.winner, found.static_verdict) == (None, "undecided")
    assert "A cost of zero is not compared" in " ".join(tables.scenario_tables(found)[0].notes)
    json.dumps(summary_data(summarise(read_results("out/results.json"))), allow_nan=False)


def test_with_a_line_and_mean_jobs_as_the_cost_the_misses_are_still_shown(benchmark):
    found = benchmark(one_at_a_time("jobs", line={"max_waiting": 0}), "static:1", "static:2")
    main, details = map(shown, tables.scenario_tables(found))
    assert found.winner.policy == "static:1"  # It has fewer jobs, since it refuses more.
    assert (main["static:1"]["Mean jobs"], details["static:1"]["Missed"]) == ("0.33333", "33.333%")


def test_the_default_policies_include_the_rivals_that_know_the_cost():
    rivals = {"diffusion-cost", "thresholds-tuned"}
    assert rivals <= set(with_default_policies("tail-scv4").policies)
    assert not rivals & set(with_default_policies(MARKOV).policies)


@pytest.mark.parametrize("name", ["results", "goodput"])
def test_no_table_has_the_same_comparison_twice(name):
    results = read_results(ROOT / "docs" / "results" / f"{name}.json")
    results.cells = [cell for cell in results.cells if cell.role == "baseline"]
    for comparison in summarise(results).comparisons:
        first, *others = tables.scenario_tables(comparison)
        assert len(set(zip(*first.rows, strict=True))) == len(first.headings), first.title
        headings = [heading for table in (first, *others) for heading in table.headings[1:]]
        assert len(set(headings)) == len(headings)


def test_a_seed_that_only_falls_short_of_a_strong_rival_has_not_diverged():
    def cell(policy, cost, role="baseline", seed=None):
        found = {"method": "exact", "stable": True, "mean_jobs": cost}
        place = {"scenario": "queue", "policy": policy, "role": role, "training_seed": seed}
        return place | {"evaluation": found}

    seeds = [cell("ppo", cost, "agent", seed) for seed, cost in enumerate((10.5, 17.0, 30.0))]
    scenarios = [{"name": "queue", "fingerprint": "", "definition": {}}]
    cells = [cell("static-tuned", 10.0), cell("watermark", 4.0), *seeds]
    results = Results(suite="", versions={}, scenarios=scenarios, cells=cells)
    row = summarise(results).comparisons[0].row("ppo")
    assert np.isinf(row.capped_costs[:, 0]).tolist() == [False, True, True]


@pytest.mark.long
def test_a_server_that_fixes_its_times_on_entry_is_simulated(benchmark):
    """Two at a time, each taking its size, is the M/M/2 queue, which has 4/3 jobs at this load."""
    server = {"kind": "on-entry", "rates": [1, 2]}
    queue = Scenario(server=server, arrivals={"rate": 1}, sizes={"mean": 1})
    (row,) = benchmark(queue, "static:2").rows
    assert row.method == "simulate"
    assert row.cost.value == pytest.approx(4 / 3, abs=2 * row.cost.half_width)


@pytest.mark.long
def test_where_jobs_hold_memory_evictions_and_first_tokens_are_shown(benchmark):
    found = benchmark("llm-chat", "static:256", "watermark:0.1")
    _, details = map(shown, tables.scenario_tables(found))
    assert {"Evictions per job", "Time to first token"} <= details["watermark:0.1"].keys()
    (data,) = summary_data(summarise(read_results("out/results.json")))["scenarios"]
    unlimited, careful = data["policies"]
    assert unlimited["evictions"] > 2 * careful["evictions"] >= 0
    assert careful["mean_time_to_first_token"] > 1000 * 0.00043  # the reading of its own prompt
    assert {"watermark-tuned", "static:256"} <= set(with_default_policies("llm-chat").policies)


def test_version_5_is_redrawn_with_each_scenario_s_own_cost(run):
    tail, llm, line = run("benchmark", SAMPLE, "--out", "out", "--json")["scenarios"]
    assert [each["objective"] for each in (tail, llm, line)] == ["tail", "jobs", "missed"]
    stored = json.loads(SAMPLE.read_text())["cells"]
    rows = list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))
    assert float(rows[0]["cost"]) == tail["policies"][0]["cost"] == stored[0]["evaluation"]["cost"]
    assert [float(row["exact_cost"]) for row in rows if row["exact_cost"]] == [
        cell["exact"]["missed"] for cell in stored if "exact" in cell
    ]
    page = Path("out/report.html").read_text()
    assert "Share of time above 20 jobs" in page and "Evictions per job" in page


def test_a_damaged_cost_is_refused():
    Path("given.json").write_text(SAMPLE.read_text().replace('"kind": "tail"', '"kind": "tale"'))
    with pytest.raises(InputError, match="its cost is damaged"):
        read_results("given.json")
