"""The benchmark's statistics against SciPy and known truths, and the verdicts drawn from them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from sdlps_cli.benchmark import Results, summarise
from sdlps_cli.benchmark.statistics import interquartile_mean, relative_difference
from sdlps_cli.report.tables import scenario_tables, verdicts

ONE = np.ones((1, 1))
NOISE = np.random.default_rng(0).normal(size=(2, 40))
COMMON, OWN = NOISE - NOISE.mean(1, keepdims=True)
UNSTABLE, FAILED = "unstable", "failed"


def column(*costs):
    return np.array(costs, dtype=float)[:, None]


def test_exact_costs_have_only_the_t_interval_of_their_seeds():
    costs = column(2.1, 2.3, 2.0, 2.6)
    found = relative_difference(costs, 2 * ONE)
    low, high = stats.ttest_1samp(costs.ravel() / 2 - 1, 0).confidence_interval()
    assert found.simulation_half_width == 0
    assert (found.value, found.half_width) == pytest.approx(((low + high) / 2, (high - low) / 2))


def test_noise_common_to_both_policies_cancels():
    found = relative_difference(1.02 * (5 + COMMON[None]), 5 + COMMON[None])
    assert found == pytest.approx((0.02, 0, 0), abs=1e-12)


@pytest.mark.parametrize(("seeds", "seed_spread"), [(1, 0.0), (5, 0.1)])
def test_the_interval_of_a_difference_covers_the_truth(seeds, seed_spread):
    rng, trials, covered = np.random.default_rng(1), 1000, 0
    for _ in range(trials):
        reference = 10 + rng.normal(0, 1, (1, 32))
        costs = 0.5 + reference + rng.normal(0, 0.2, 32) + rng.normal(0, seed_spread, (seeds, 1))
        found = relative_difference(costs, reference)
        covered += abs(found.value - 0.05) <= found.half_width
    assert covered / trials == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / trials))


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.lists(st.lists(st.floats(1, 9), min_size=4, max_size=4), min_size=1, max_size=5))
def test_the_interquartile_mean_is_scipys_trimmed_mean(costs):
    gap, low, high = interquartile_mean([column(*each) for each in costs], [ONE] * len(costs))
    assert gap == pytest.approx(stats.trim_mean(np.ravel(costs), 0.25) - 1, abs=1e-9)
    assert np.min(costs) - 1 - 1e-9 <= low <= high <= np.max(costs) - 1 + 1e-9


def test_its_interval_is_scipys_stratified_bootstrap():
    strata = 1 + np.random.default_rng(2).exponential(1, (3, 8)) * [[1], [2], [3]]
    expected = stats.bootstrap(
        tuple(strata),
        lambda *parts, axis: stats.trim_mean(np.concatenate(parts, axis), 0.25, axis) - 1,
        method="percentile",
        random_state=np.random.default_rng(3),
    )
    arguments = [column(*each) for each in strata], [ONE] * 3
    found = interquartile_mean(*arguments)
    # A 2.5% quantile of 2000 resamples has a standard error of 0.06 of their spread.
    assert found[1:] == pytest.approx(expected.confidence_interval, abs=expected.standard_error / 4)
    assert found == interquartile_mean(*arguments) != interquartile_mean(*arguments, seed=1)


def test_scenarios_weigh_the_same_whatever_their_seeds():
    found = interquartile_mean([column(1.1), column(*[1.3] * 7)], [ONE, ONE])
    assert found == pytest.approx((0.2, 0.2, 0.2))


def test_unstable_seeds_count_as_the_worst():
    assert interquartile_mean([column(1, 2, 3, np.inf)], [ONE])[0] == pytest.approx(1.5)
    assert interquartile_mean([column(1, 2, np.inf, np.inf)], [ONE])[0] == np.inf


def cell(policy, cost, seed=None):
    """A made-up cell: exact for a number, and simulated for an array."""
    role = "baseline" if seed is None else "ablation" if policy == "ablated" else "agent"
    place = {"scenario": "queue", "policy": policy, "role": role, "training_seed": seed}
    if cost is FAILED:
        return place | {"error": "broken"}
    if cost is UNSTABLE:
        return place | {"evaluation": {"method": "exact", "stable": False}}
    run = {"method": "simulate", "replicates": list(cost)} if np.ndim(cost) else {"method": "exact"}
    return place | {"evaluation": run | {"stable": True, "mean_jobs": np.mean(cost)}}


def summary_of(**policies):
    """A list holds an agent's seeds."""
    cells = []
    for policy, costs in policies.items():
        runs = enumerate(costs) if isinstance(costs, list) else [(None, costs)]
        cells += [cell(policy, cost, seed) for seed, cost in runs]
    scenarios = [{"name": "queue", "fingerprint": "", "definition": {}}]
    return summarise(Results(suite="", versions={}, scenarios=scenarios, cells=cells))


@pytest.mark.parametrize(
    ("seeds", "winner", "learning"),
    [
        ([4.50, 4.51, 4.52], "ppo", "yes: ppo"),
        ([5.50, 5.51, 5.52], "diffusion", "no: ppo"),
        ([4.5, 4.8, 5.3], "none (ppo, diffusion)", "undecided: ppo"),
        ([4.5, 4.5, UNSTABLE], "diffusion", "no: ppo"),
        ([4.5, 4.5, FAILED], "none (diffusion, ppo)", "undecided: ppo"),
        ([4.9999, 4.9999], "none (ppo, diffusion)", "tie: ppo"),
        ([4.5], "ppo", "yes: ppo (one seed)"),
    ],
)
def test_verdicts_on_learning_need_the_interval(seeds, winner, learning):
    summary = summary_of(optimal=4.0, diffusion=5.0, ppo=seeds, ablated=[4.1, 4.1])
    assert verdicts(summary).rows == [["queue", winner, learning]]


@pytest.mark.parametrize(
    ("rival", "enough"),
    [
        (4.99 + COMMON + 0.01 * OWN, True),
        (4.8 + COMMON + 0.01 * OWN, False),
        (4.8 + COMMON + 2 * OWN, None),
        (FAILED, None),
    ],
)
def test_a_static_level_is_enough_only_if_the_intervals_say_so(rival, enough):
    summary = summary_of(static=5 + COMMON, fluid=7 + COMMON, diffusion=rival)
    assert summary.comparisons[0].static_is_enough is enough


def test_without_an_optimum_gaps_are_from_the_best_baseline():
    (comparison,) = summary_of(static=5.0, diffusion=6.0, ppo=[4.0]).comparisons
    assert [comparison.median_gap(row).value for row in comparison.rows] == pytest.approx(
        [0, 0.2, -0.2]
    )


def test_an_unstable_seed_moves_the_median_and_is_shown():
    summary = summary_of(optimal=4.0, ppo=[UNSTABLE, 4.4, 5.0])
    (table,) = scenario_tables(summary.comparisons[0])
    assert table.rows[1] == ["ppo", "5", "+25.00%", "+10.00% to unstable", "3, 1 unstable", "exact"]
    assert [(rank.policy, rank.runs, rank.unstable) for rank in summary.ranking] == [
        ("optimal", 1, 0),
        ("ppo", 3, 1),
    ]
