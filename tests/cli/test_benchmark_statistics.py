"""The benchmark's statistics against SciPy and known truths, and the verdicts drawn from them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from sdlps_cli.benchmark import Results, summarise
from sdlps_cli.formatting import both_figures
from sdlps_cli.report.plain import summary_data
from sdlps_cli.report.tables import overview_tables, ranking, scenario_tables, verdicts
from sdlps_cli.results.statistics import interquartile_mean, relative_difference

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


def cell(policy, cost, seed=None, scenario="queue"):
    """A made-up cell: exact for a number, and simulated for an array."""
    role = "baseline" if seed is None else "ablation" if policy == "ablated" else "agent"
    place = {"scenario": scenario, "policy": policy, "role": role, "training_seed": seed}
    if seed is not None:
        place |= {"settings": {"algo": policy, "regime": ""}, "uses_model": policy != "ars"}
    if cost is FAILED:
        return place | {"error": "broken"}
    if cost is UNSTABLE:
        return place | {"evaluation": {"method": "exact", "stable": False}}
    run = {"method": "simulate", "replicates": list(cost)} if np.ndim(cost) else {"method": "exact"}
    return place | {"evaluation": run | {"stable": True, "mean_jobs": np.mean(cost)}}


def cells_of(policies, scenario="queue"):
    """A list holds an agent's seeds."""
    for policy, costs in policies.items():
        runs = enumerate(costs) if isinstance(costs, list) else [(None, costs)]
        yield from (cell(policy.replace("_", "-"), cost, seed, scenario) for seed, cost in runs)


def summary_of(known=(), **policies):
    scenarios = [{"name": "queue", "fingerprint": "", "definition": {}, **dict(known)}]
    cells = list(cells_of(policies))
    return summarise(Results(suite="", versions={}, scenarios=scenarios, cells=cells))


def exactly(mean_jobs, simulated, bound=None):
    """What is known of a scenario whose best static level was also simulated."""
    best = {"level": 3, "mean_jobs": mean_jobs, "simulated": cell("", simulated)["evaluation"]}
    return {"best_static": best, "bound": bound}


def shown(table, row):
    return {name: text for name, text in zip(table.headings, table.rows[row], strict=True) if text}


@pytest.mark.parametrize(
    ("seeds", "winner", "learning"),
    [
        ([4.50, 4.51, 4.52], "ppo", "Yes: ppo"),
        ([5.50, 5.51, 5.52], "diffusion", "No: ppo"),
        ([4.5, 4.8, 5.3], "Tie: ppo, diffusion", "Undecided: ppo"),
        ([4.5, 4.5, UNSTABLE], "diffusion", "No: ppo"),
        ([4.5, 4.5, 400.0], "diffusion", "No: ppo"),
        ([4.5, 4.5, 4.5, FAILED], "Undecided: diffusion, ppo (failed)", "Undecided: ppo"),
        ([4.5, 4.5, FAILED], "Undecided: diffusion, ppo (failed)", "Too few seeds: ppo"),
        ([4.9999] * 3, "Tie: ppo, diffusion", "Tie: ppo"),
        ([4.5], "Too few seeds (ppo is ahead in this run)", "Too few seeds: ppo"),
        ([4.5, 4.5], "Too few seeds (ppo is ahead in this run)", "Too few seeds: ppo"),
        ([5.5, UNSTABLE], "Too few seeds (diffusion is ahead in this run)", "Too few seeds: ppo"),
    ],
)
def test_verdicts_on_learning_need_the_interval(seeds, winner, learning):
    summary = summary_of(optimal=4.0, diffusion=5.0, ppo=seeds, ablated=[4.1, 4.1])
    assert verdicts(summary).rows == [["queue", winner, "diffusion", learning]]


def test_learning_is_judged_against_the_best_classical_policy_with_and_without_the_model():
    agents = {"ppo": [5.5] * 3, "ars": [4.5] * 3}
    summary = summary_of(diffusion=7.0, static=6.0, diffusion_tuned=5.0, **agents)
    (data,) = summary_data(summary)["scenarios"]
    assert data["best_classical"] == "diffusion-tuned"
    expected = {"with_model": {"ppo": "no"}, "without_model": {"ars": "yes"}}
    assert data["learning_beats_theory"] == expected
    found = [row["against_diffusion_tuned"]["value"] for row in data["policies"][-2:]]
    assert found == pytest.approx([0.1, -0.1])
    assert shown(scenario_tables(summary.comparisons[0])[0], -1)["vs diffusion-tuned"] == "-10.00%"
    row = shown(verdicts(summary), 0)
    assert row["Does learning with the model beat it?"] == "No: ppo"
    assert row["Does learning without the model beat it?"] == "Yes: ars"


@pytest.mark.parametrize(
    ("known", "tuned", "verdict"),
    [({}, FAILED, "undecided"), ({"best_static": {"level": 3, "mean_jobs": 5.0}}, 7.0, "no")],
)
def test_a_weak_or_missing_opponent_gives_no_win(known, tuned, verdict):
    summary = summary_of(known, diffusion=7.0, diffusion_tuned=tuned, ars=[5.5] * 3)
    assert summary.comparisons[0].learning_verdicts(uses_model=False) == {"ars": verdict}


@pytest.mark.parametrize(
    ("rival", "bound", "enough", "words"),
    [
        (5.1 + COMMON + 0.01 * OWN, None, None, "Nothing tried beat it"),
        (4.8 + COMMON + 2 * OWN, None, None, "Nothing tried beat it"),
        (4.98 + COMMON, None, None, "Undecided: diffusion saves 0.40"),
        (4.8 + COMMON + 0.01 * OWN, None, False, "No: diffusion saves 4.00"),
        (FAILED, None, None, "Undecided"),
        (5.1 + COMMON, 4.6, None, "Nothing tried beat it: at most 8.00% can be saved"),
        (5.1 + COMMON, 4.97, True, "Yes: at most 0.60% can be saved"),
        (FAILED, 4.97, True, "Yes"),
    ],
)
def test_a_static_level_is_enough_only_if_a_bound_says_so(rival, bound, enough, words):
    known = exactly(5.0, 5 + COMMON, bound) if bound else {}
    summary = summary_of(known, static=5 + COMMON, fluid=7 + COMMON, diffusion=rival)
    assert summary.comparisons[0].static_is_enough is enough
    assert shown(verdicts(summary), 0)["Is a static level enough?"].startswith(words)


def test_a_poor_static_level_does_not_speak_for_the_best_one():
    known = {"best_static": {"level": 3, "mean_jobs": 4.02}}
    assert summary_of(known, optimal=4.0, static=6.0).comparisons[0].static_is_enough


def test_anchoring_removes_the_luck_of_the_jobs_and_gives_the_share_of_the_room():
    luck = 0.7 + COMMON
    summary = summary_of(exactly(5.0, 5 + luck, bound=4.0), diffusion=4.75 + luck + 0.1 * OWN)
    (comparison,) = summary.comparisons
    (row,) = comparison.rows
    width = 0.1 * stats.sem(OWN) * stats.t.ppf(0.975, len(OWN) - 1)
    assert row.mean_jobs == pytest.approx((4.75, width))
    assert row.against(comparison.best_static) == pytest.approx((-0.05, width / 5, 0))
    assert comparison.share_of_room(row) == pytest.approx((0.25, width, 0))
    (table,) = scenario_tables(comparison)
    assert (shown(table, 0)["Share of room"], shown(table, 0)["Method"]) == ("25 ± 4%", "anchored")
    assert "not attainable" in table.notes[0]


def test_an_exact_seed_among_simulated_ones_is_not_anchored():
    summary = summary_of(exactly(5.0, 6 + COMMON), ppo=[5.5 + COMMON, 4.8, 5.6 + COMMON])
    assert summary.comparisons[0].rows[0].costs.mean(1) == pytest.approx([4.5, 4.8, 4.6])


def test_a_run_too_short_to_anchor_keeps_its_own_means():
    (comparison,) = summary_of(exactly(5.0, 30 + COMMON), diffusion=20 + COMMON).comparisons
    assert (comparison.rows[0].method, comparison.rows[0].mean_jobs[0]) == (
        "simulate",
        pytest.approx(20),
    )


def test_without_an_optimum_gaps_are_from_the_best_baseline():
    (comparison,) = summary_of(static=5.0, diffusion=6.0, ppo=[4.0]).comparisons
    assert [comparison.median_gap(row).value for row in comparison.rows] == pytest.approx(
        [0, 0.2, -0.2]
    )


@pytest.mark.parametrize(
    ("seeds", "count", "median"),
    [
        ([UNSTABLE, 4.4, 5.0], "1 of 3 diverged", "median +0.00%"),
        ([350.0, 4.4, 5.5], "1 of 3 diverged", "median +10.00%"),
        ([350.0, 4.4], "1 of 2 diverged", "about 350 jobs against 5"),
        ([UNSTABLE, UNSTABLE, 4.4], "2 of 3 diverged", "median unstable"),
    ],
)
def test_a_diverged_seed_is_counted_and_never_averaged(seeds, count, median):
    summary = summary_of(optimal=4.0, diffusion=5.0, ppo=seeds)
    row = shown(scenario_tables(summary.comparisons[0])[0], -1)
    assert (row["Seeds"], row["vs diffusion"]) == (count, median)
    (rank,) = (rank for rank in summary.ranking if rank.policy == "ppo")
    assert (rank.runs, rank.diverged, rank.gap) == (len(seeds), int(count[0]), np.inf)


def test_a_wild_policy_does_not_tie_by_its_noise():
    summary = summary_of(static=5 + 0.1 * COMMON, envoy=np.array([10.0] * 39 + [2410.0]))
    assert shown(verdicts(summary), 0)["Winner"] == "static"
    (table,) = scenario_tables(summary.comparisons[0])
    assert shown(table, 1)["vs best static"] == "about 70 jobs against 5"


def test_an_interval_wider_than_the_cost_is_not_printed():
    summary = summary_of(static=5 + 0.1 * COMMON, envoy=np.array([5.0] * 39 + [205.0]))
    (table,) = scenario_tables(summary.comparisons[0])
    assert shown(table, 1)["vs best static"] == "+100%, very noisy"


@pytest.mark.parametrize(
    ("seeds", "diffusion", "winner", "static"),
    [
        (2, 5.1, None, "Too few seeds"),
        (2, 4.8, None, "No: diffusion saves 4.00%"),
        (3, 5.1, "ppo", "No: ppo saves 10.00%"),
    ],
)
def test_no_verdict_rests_on_too_few_seeds(seeds, diffusion, winner, static):
    summary = summary_of(static=5.0, diffusion=diffusion, ppo=[4.5] * seeds)
    assert summary_data(summary)["scenarios"][0]["winner"] == winner
    assert shown(verdicts(summary), 0)["Is a static level enough?"] == static
    assert any("--seeds 3" in note for note in verdicts(summary).notes) == (winner is None)


def test_an_agent_that_came_trained_can_win_but_says_nothing_about_learning():
    summary = summary_of(static=5.0, ppo=[4.5])
    summary.comparisons[0].row("ppo").cells[0].training_seed = None
    assert verdicts(summary).rows == [
        ["queue", "ppo (this one agent)", "static", "Too few seeds: ppo", "No: ppo saves 10.00%"]
    ]


def test_an_agent_with_too_few_seeds_is_not_ranked_among_the_rest():
    policies = {"optimal": 4.0, "static": 4.4, "fluid": 400.0, "ppo": [4.1, 4.1], "ars": [4.2] * 3}
    assert [row[:3] for row in ranking(summary_of(**policies)).rows] == [
        ["ars", "+5.00%", ""],
        ["static", "+10.00%", ""],
        ["fluid", "all but unstable", ""],
        ["ppo", "+2.50%", "too few seeds"],
    ]


@pytest.mark.parametrize(
    ("costs", "text"),
    [
        ((14.236, 478.0), "14.2 jobs against about 480"),
        ((3228.0, 9.743), "about 3,200 jobs against 9.74"),
        ((422.0, 478.0, 14.0), "about 420 jobs against about 480"),
        ((422.0, 478.0), ""),
        ((5.0, 20.0), ""),
    ],
)
def test_both_figures_are_given_where_either_is_all_but_unstable(costs, text):
    assert both_figures(*costs) == text


def test_no_percentage_involves_a_policy_that_is_all_but_unstable():
    known = {"best_static": {"level": 3, "mean_jobs": 14.5}, "bound": 10.0}
    summary = summary_of(known, diffusion=478.0, envoy=422.0, ars=[14.1, 14.2, 14.3])
    table = scenario_tables(summary.comparisons[0])[0]
    assert not [text for row in table.rows[:2] for text in row if "%" in text]
    assert "vs diffusion" not in table.headings
    assert shown(table, 0)["Gap to envoy"] == "about 480 jobs against about 420"
    assert [name for name, text in shown(table, 2).items() if "%" in text] == [
        "vs best static",
        "Share of room",
    ]
    assert shown(table, 2)["Gap to envoy"] == "14.2 jobs against about 420"
    policies = summary_data(summary)["scenarios"][0]["policies"]
    assert [each["all_but_unstable"] for each in policies] == [True, True, False]


def test_a_static_level_that_is_all_but_unstable_is_set_beside_its_rival():
    row = shown(verdicts(summary_of(static=478.0, diffusion=14.2)), 0)
    assert row["Is a static level enough?"] == "No: diffusion has 14.2 jobs against about 480"


def test_the_ranking_keeps_to_the_scenarios_that_have_an_optimum():
    policies = {
        "a": {"optimal": 4.0, "static": 4.4},
        "b": {"optimal": 2.0, "static": 2.2},
        "c": {"diffusion": 1.0, "static": 9.0},
    }
    scenarios = [{"name": name, "fingerprint": "", "definition": {}} for name in policies]
    cells = [each for name in policies for each in cells_of(policies[name], name)]
    summary = summarise(Results(suite="", versions={}, scenarios=scenarios, cells=cells))
    assert overview_tables(summary)[-1].rows == [["static", "+10.00%", "2"]]
