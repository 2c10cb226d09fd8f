"""Simulated figures against queueing theory, and the promises that evaluation makes."""

import math
import tracemalloc

import numpy as np
import pytest
from queue_cases import queue, replay
from scipy import stats

from sdlps_gym import (
    CompiledPolicy,
    Evaluation,
    InputError,
    SdLPSEnv,
    TablePolicy,
    compile_rule,
    load_scenario,
    paired_difference,
    simulate,
)
from sdlps_gym.seeds import replication_seed

JOBS = 640_000
# Of the dozens of 95% intervals here a few must miss; twice the width misses once in 3,000.
WIDTHS = 2

# Exact mean jobs at static levels 1 to 5.
STATIC = {
    "paper-scv4-0.7": [2.37635, 1.98065, 1.80424, 1.74979, 1.7758],
    "paper-scv4-0.8": [3.54613, 3.08455, 2.90388, 2.93048, 3.17812],
    "paper-scv4-0.9": [5.46761, 5.02165, 5.00621, 5.4787, 6.87211],
    "paper-scv19-0.7": [7.81641, 5.24248, 3.90664, 3.24243, 2.98354],
    "paper-scv19-0.8": [12.25423, 9.11166, 7.44004, 6.7621, 6.99099],
    "paper-scv19-0.9": [19.69885, 16.27226, 14.84688, 15.43885, 19.51465],
}


@compile_rule
def threshold(settings, memory, observation):
    """One level under a short queue, and another from a given length on."""
    return int(settings[0] if observation[1] < settings[1] else settings[2])


class Uncompiled:
    """A policy that can only be reached through ``predict``."""

    def __init__(self, policy, memoryless):
        self.predict, self.memoryless = policy.predict, memoryless


def static(scenario, level, jobs=JOBS, **options):
    scenario = load_scenario(scenario)
    return simulate(scenario, TablePolicy.static(level, scenario.max_level), jobs=jobs, **options)


def assert_agrees(value, half_width, exact, precision=0.06):
    assert abs(value - exact) <= WIDTHS * half_width
    assert half_width < precision * exact


def sized(distribution, scv):
    return {"distribution": distribution, "mean": 1, "scv": scv}


def test_mm1_with_its_exponential_sojourn_times():
    found = static(queue([2.0], {"rate": 3}, {"mean": 0.5}), 1)
    assert_agrees(found.mean_jobs, found.half_width, 3)
    assert_agrees(found.mean_sojourn, found.mean_sojourn_half_width, 1)
    assert_agrees(found.p95_sojourn, found.p95_sojourn_half_width, math.log(20))
    assert_agrees(found.p99_sojourn, found.p99_sojourn_half_width, math.log(100))


@pytest.mark.parametrize("control_variate", [False, True])
@pytest.mark.parametrize(
    "sizes",
    [
        sized("deterministic", 0),
        sized("gamma", 3),
        sized("hyperexponential", 4),
        sized("weibull", 2),
        sized("lognormal", 2),
        sized("bounded-pareto", 2),
        stats.uniform(0, 2),
    ],
)
def test_pollaczek_khinchine_at_level_one(sizes, control_variate):
    scenario = queue(sizes=sizes)
    found = static(scenario, 1, control_variate=control_variate)
    assert_agrees(found.mean_jobs, found.half_width, 0.7 + 0.49 * (1 + scenario.size_scv) / 0.6)


def test_mmc():
    offered, servers = 3.0, 4
    all_busy = offered**servers / math.factorial(servers) / (1 - offered / servers)
    waits = all_busy / (all_busy + sum(offered**n / math.factorial(n) for n in range(servers)))
    found = static(queue([1, 2, 3, 4], {"rate": offered}), servers)
    assert_agrees(
        found.mean_jobs, found.half_width, offered + waits * offered / (servers - offered)
    )


@pytest.mark.parametrize(
    "sizes", [sized("deterministic", 0), sized("hyperexponential", 10), sized("lognormal", 4)]
)
def test_processor_sharing_is_insensitive_to_sizes(sizes):
    found = static(queue([1.0] * 100, sizes=sizes), 100)
    assert_agrees(found.mean_jobs, found.half_width, 0.7 / 0.3)


@pytest.mark.parametrize("name", STATIC)
def test_static_levels_on_the_papers_cases(name):
    for level, exact in enumerate(STATIC[name], 1):
        found = static(name, level)
        assert_agrees(found.mean_jobs, found.half_width, exact)


def test_a_change_of_units_leaves_mean_jobs_unchanged():
    usual = static(queue(), 2)
    other = static(queue([1e9, 1.5e9, 1.25e9], {"rate": 700}, {"mean": 1e6}), 2)
    assert other.mean_jobs == pytest.approx(usual.mean_jobs, rel=1e-7)
    assert other.p99_sojourn * 1000 == pytest.approx(usual.p99_sojourn, rel=1e-5)


def test_the_control_variate_and_pairing_narrow_the_interval():
    name = "paper-scv19-0.8"
    plain = [static(name, level, control_variate=False) for level in (3, 4)]
    assert static(name, 3).half_width < plain[0].half_width / 3
    difference = paired_difference(*plain)
    assert difference.half_width < plain[0].half_width / 2
    assert_agrees(*difference, STATIC[name][2] - STATIC[name][3], precision=0.3)
    with pytest.raises(InputError, match="same seed"):
        paired_difference(plain[0], static(name, 4, seed=1))


def test_single_vector_and_compiled_paths_follow_one_trajectory():
    scenario, rule = load_scenario("bursty"), CompiledPolicy(threshold, [5, 4, 2], [])
    table = TablePolicy([[5, 5, 5, 5, 2]] * 14)
    policies = table, rule, Uncompiled(table, True), Uncompiled(rule, False)
    found = [simulate(scenario, p, jobs=4000, seed=9, replications=2) for p in policies]
    assert found[0].stable and all(other == found[0] for other in found)

    job_time, time = np.zeros(2), np.zeros(2)
    for i in range(2):
        env, arrived = SdLPSEnv(scenario), 0
        observation, _ = env.reset(seed=replication_seed(9, i))
        while arrived < 2200:
            observation, reward, _, _, info = env.step(table.predict(observation)[0])
            if arrived >= 200:
                job_time[i] -= reward
                time[i] += info["duration"]
            arrived += env.departed_job is None
    pseudo_values = 2 * job_time.sum() / time.sum() - (job_time / time)[::-1]
    assert found[0].replicates == pytest.approx(pseudo_values, rel=1e-12)


def test_results_do_not_depend_on_threads():
    found = [static("bursty", 3, jobs=200_000, threads=threads) for threads in (1, 2, 7)]
    assert found[0] == found[1] == found[2] == Evaluation.from_dict(found[0].to_dict())


def test_memory_does_not_grow_with_the_run():
    peaks = []
    for jobs in (100_000, 100_000, 1_000_000):
        tracemalloc.start()
        static("paper-scv4-0.8", 3, jobs=jobs, replications=10, threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.05 * peaks[1]


def test_progress_rises_to_its_total():
    reports = []
    static(queue(), 2, jobs=10_000, progress=lambda *report: reports.append(report))
    assert reports == sorted(reports) and reports[-1] == (11_000, 11_000)


@pytest.mark.parametrize("slow_rate", [0.5, 0.699, 0.7])
def test_an_unstable_policy_gets_no_figures(slow_rate):
    scenario, rule = queue([1.0, slow_rate]), CompiledPolicy(threshold, [2, 0, 2], [])
    for policy in (TablePolicy.static(2, 2), rule):
        found = simulate(scenario, policy, jobs=JOBS)
        assert not found.stable and found.mean_jobs is found.p99_sojourn is None
    with pytest.raises(InputError, match="unstable"):
        paired_difference(found, static(scenario, 1))


def test_instability_beyond_any_queue_that_a_run_reaches_is_found():
    levels = np.ones((3, 2000), int)
    levels[:, -1] = 2
    assert not simulate(queue([1.0, 0.5]), TablePolicy(levels), jobs=1000).stable


@pytest.mark.parametrize(
    ("scenario", "settings", "jobs"),
    [
        ("paper-scv19-0.9", [7, 0, 7], 20_000),  # 97% load, in a run far too short for it
        (queue([0.3, 1.5]), [1, 40, 2], JOBS),  # holds the line at 40, so that it never clears
    ],
)
def test_a_stable_policy_that_seldom_clears_its_line_is_not_called_unstable(
    scenario, settings, jobs
):
    for seed in range(3):
        policy = CompiledPolicy(threshold, settings, [])
        assert simulate(scenario, policy, jobs=jobs, seed=seed).stable


def test_a_slow_phase_of_a_changing_server_is_not_taken_for_instability():
    rule = CompiledPolicy(threshold, [25, 0, 25], [])
    found = simulate("shifting-mix", rule, jobs=JOBS, threads=1)
    assert found.stable and "short" in found.note


def test_a_short_run_says_so():
    assert "short" in static("paper-scv19-0.9", 6, jobs=20_000).note
    assert "short" in static("load-steps", 3, jobs=20_000).note
    assert static("paper-scv4-0.8", 3).note == ""


def test_the_interval_of_a_replay_matches_the_spread_between_traces():
    found = []
    for seed in range(40):
        gaps, sizes = np.random.default_rng(seed).exponential([[2], [1]], (2, 4000))
        found.append(static(replay(gaps.cumsum(), sizes, [1.0]), 1, replications=20, threads=1))
    covered = sum(abs(run.mean_sojourn - 2) <= run.mean_sojourn_half_width for run in found)
    assert stats.binomtest(covered, 40, 0.95, alternative="less").pvalue > 1e-3
    spread = np.std([run.mean_sojourn for run in found], ddof=1)
    assert np.mean([run.mean_sojourn_half_width for run in found]) < 3 * spread


@pytest.mark.parametrize(
    "options", [{"jobs": 10}, {"jobs": 1e6}, {"seed": -1}, {"threads": 0}, {"replications": 1}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        static(queue(), 1, **options)


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("paper-scv4-0.8", STATIC["paper-scv4-0.8"][2]),
        ("paper-scv19-0.9", STATIC["paper-scv19-0.9"][2]),
        ("bursty", 6.61233),
    ],
)
def test_intervals_cover_the_exact_value_at_the_default_length(name, exact):
    runs = [simulate(name, TablePolicy.static(3, 13), seed=seed) for seed in range(200)]
    covered = sum(abs(run.mean_jobs - exact) <= run.half_width for run in runs)
    # Perfect intervals cover fewer than 185 times in one such count of 23. The same replications,
    # dealt into new runs of 64 again and again, measure the coverage far more sharply.
    pooled, generator = np.ravel([run.replicates for run in runs]), np.random.default_rng(0)
    dealt = np.concatenate([generator.permutation(pooled).reshape(200, -1) for _ in range(100)])
    errors = abs(dealt.mean(1) - exact) / stats.sem(dealt, axis=1)
    share = np.mean(errors <= stats.t.ppf(0.975, dealt.shape[1] - 1))
    print(f"{name}: {covered} of 200 intervals cover the exact value; {share:.1%} when dealt anew")
    assert covered >= 180 and share >= 0.94
    assert stats.ttest_1samp(pooled, exact).pvalue > 1e-3
