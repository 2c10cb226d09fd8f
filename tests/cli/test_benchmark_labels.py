"""A user names a row, and pools the training seeds of their own model into one."""

import csv
from pathlib import Path

import benchmark_cases
import numpy as np
import pytest
from benchmark_cases import GENERAL, JOBS, MARKOV, TINY_AGENT, suite
from scipy import stats

from sdlps_baselines import evaluate
from sdlps_cli.benchmark import load_suite, read_results, run_benchmark, summarise
from sdlps_cli.benchmark.naming import rows_of, split_label
from sdlps_cli.report import tables
from sdlps_cli.report.cells import cell_rows
from sdlps_cli.report.formats import csv_text
from sdlps_gym import InputError, TablePolicy
from sdlps_gym.policies.policy_file import write_policy

here, no_reports = benchmark_cases.here, benchmark_cases.no_reports
LEVELS = 2, 3, 4


@pytest.fixture(autouse=True)
def seeds(here):
    """Three tables that stand for the seeds of a model."""
    for seed, level in enumerate(LEVELS):
        write_policy(TablePolicy.static(level, 13), f"logs/seed={seed}/table.json")


def shown(table):
    return {row[0]: dict(zip(table.headings, row, strict=True)) for row in table.rows}


@pytest.mark.parametrize(
    ("text", "label"),
    [
        ("PPO (ours)=model.zip,hold=true", "PPO (ours)"),
        ("PPO w/ mask=logs/seed=*/table.json", "PPO w/ mask"),
        ("model.zip,hold=true", None),
        ("generalist, objective=jobs", None),
        ("logs/seed=0/table.json", None),
        ("logs/seed=9/missing.json", None),
        ("lr=3.py:make", None),
    ],
)
def test_an_equals_sign_in_a_path_or_an_option_starts_no_label(text, label):
    Path("lr=3.py").touch()
    assert split_label(text) == (label, text.removeprefix(f"{label}="))


def test_pooled_seeds_have_the_t_interval_of_their_exact_costs(run, ran):
    given = "mine=logs/seed=*/table.json", "Gupta & Zhang=diffusion", "Optimum=optimal"
    (found,) = run("benchmark", MARKOV, *benchmark_cases.options(*given), "--json")["scenarios"]
    rows = {row["policy"]: row for row in found["policies"]}
    assert list(rows) == ["Optimum", "mine", "Gupta & Zhang"]
    costs = np.array([evaluate(MARKOV, f"static:{level}").cost for level in LEVELS])
    low, high = stats.ttest_1samp(costs, 0).confidence_interval()
    mean = {"value": costs.mean(), "half_width": (high - low) / 2}
    assert rows["mine"]["mean_over_seeds"] == pytest.approx(mean)
    # A baseline under another label is still that baseline.
    gap = costs.mean() / evaluate(MARKOV, "diffusion").cost - 1
    assert rows["mine"]["against_diffusion"]["value"] == pytest.approx(gap)
    assert (found["reference"], found["best_classical"]) == ("Optimum", "Gupta & Zhang")
    assert found["own_models_beat_theory"] == {"mine": "undecided"}

    results = read_results("out/results.json")
    (table,) = tables.scenario_tables((summary := summarise(results)).comparisons[0])
    assert {"Mean over seeds", "Gap to Optimum", "vs Gupta & Zhang"} < set(table.headings)
    assert shown(table)["mine"]["Seeds"] == "3"
    lines = csv.DictReader(csv_text(cell_rows(results, summary)).splitlines())
    assert [(c["training_seed"], c["source"]) for c in lines if c["policy"] == "mine"] == [
        (str(seed), f"logs/seed={seed}/table.json") for seed in range(3)
    ]

    ran.clear()
    run("benchmark", MARKOV, *benchmark_cases.options("other=logs/seed=0/table.json", "diffusion"))
    assert not ran


def test_simulated_seeds_add_their_noise_and_two_get_no_verdict(ran):
    made = [lambda s, level=level: TablePolicy.static(level, s.max_level) for level in (3, 4)]
    results = run_benchmark(suite(scenarios=[GENERAL]), "out", policies={"mine": made})
    (found,) = summarise(results).comparisons
    costs = np.array([evaluate(GENERAL, f"static:{n}", jobs=JOBS).replicates for n in (3, 4)])
    widths = [
        np.ptp(stats.ttest_1samp(costs.mean(axis), 0).confidence_interval()) for axis in (0, 1)
    ]
    assert found.row("mine").mean_cost == pytest.approx((costs.mean(), np.hypot(*widths) / 2))
    assert (found.own_verdicts, found.winner) == ({"mine": "too few seeds"}, None)


@pytest.mark.parametrize(
    "entries",
    [
        '"mine=seed=*/table.json"',
        '{ label = "mine", policy = "seed=[012]/table.json" }',
        '{ label = "mine", policy = ["seed=0/table.json", "seed=[12]/table.json"] }',
        '"mine=seed=0/table.json", "mine=seed=1/table.json", "mine=logs/seed=2/table.json"',
    ],
)
def test_a_suite_pools_files_that_lie_beside_it(entries):
    text = f'scenarios = ["bursty"]\npolicies = ["seed=0/table.json", "static", {entries}]'
    Path("logs/study.toml").write_text(text.replace('"seed=0/table.json", "static"', '"static"'))
    paths = [f"logs/seed={seed}/table.json" for seed in range(3)]
    assert rows_of(load_suite("logs/study.toml").policies) == {"static": ["static"], "mine": paths}
    Path("logs/study.toml").write_text(text)
    assert rows_of(load_suite("logs/study.toml").policies)[paths[0]] == paths[:1]


@pytest.mark.parametrize(
    ("policies", "message"),
    [
        (["a=logs/seed=*/table.json", "a=copy.json"], "the same seed twice"),
        (["a=mine.py:four", "a=./mine.py:four"], "the same seed twice"),
        (["a=static", "a=diffusion"], "a label of its own"),
        (["a=logs/*.zip"], "no file or folder matches"),
        (["logs/*/table.json"], "label it"),
        (["diffusion=copy.json"], "the name of a baseline"),
        (["copy.json", {"label": "copy.json", "policy": "static"}], "another's label"),
        (["=static"], r"policies\[0\].label: is empty"),
        (["a="], "is missing"),
        ([{"label": "a", "polcy": "static"}], "did you mean 'policy'"),
        ([3], "must be a name"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(policies, message):
    write_policy(TablePolicy.static(LEVELS[0], 13), "copy.json")
    with pytest.raises(InputError, match=message):
        run_benchmark(suite(policies=policies), "out")
    assert not Path("out").exists()


@pytest.mark.long
def test_run_folders_pool_into_an_agent_with_their_own_seeds(ran):
    from sdlps_agents import train

    for seed in (5, 7, 9):
        train(MARKOV, f"runs/{seed}", seed=seed, overrides=TINY_AGENT["overrides"])
    results = run_benchmark(suite(scenarios=[MARKOV], policies=["mine=runs/*"]), "out")
    row = summarise(results).comparisons[0].row("mine")
    assert [cell.training_seed for cell in row.cells] == [5, 7, 9]
    assert row.training and not (row.too_few_seeds or row.ready_made)
    train(MARKOV, "runs/other", overrides=TINY_AGENT["overrides"] | {"steps": 2048})
    with pytest.raises(InputError, match="differ in their settings"):
        run_benchmark(suite(scenarios=[MARKOV], policies=["mine=runs/*"]), "out")


@pytest.mark.long
def test_a_suite_of_servers_takes_labels_but_pools_no_seeds(run, ran):
    small = "benchmark", "unseen-tuning", "--servers=2", "--jobs=200", "--out=out"
    found = run(*small, "--policy=Envoy's limiter=envoy", "--json")["policies"]
    assert "Envoy's limiter" in [each["policy"] for each in found]
    assert "pool no seeds" in run(*small, "--policy=mine=logs/*/table.json", code=2)
