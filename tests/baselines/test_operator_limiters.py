"""Envoy's rule, the hill-climber, the limiter that sees the speed, and the untuned names."""

import math

import numpy as np
import pytest

from sdlps_baselines import baseline_names, make_baseline
from sdlps_baselines.limiters import (
    LIMITERS,
    TUNED_LIMITERS,
    Envoy,
    HillClimber,
    MongoDB,
    SpeedLimiter,
)
from sdlps_baselines.limiters.pretuned import PRETUNED
from sdlps_gym import (
    InputError,
    SdLPSEnv,
    TablePolicy,
    load_scenario,
    paired_difference,
    simulate,
    simulate_many,
)

UNTUNED = sorted(LIMITERS.keys() - {*TUNED_LIMITERS, *PRETUNED, "speed-tuned"})
SHIFTING = load_scenario("shifting-mix")


def envoy_levels(limiter, latencies, gap=1e3):
    """The level after each completion; they come ``gap`` apart."""
    policy, state, levels = limiter.policy(), None, []
    for latency in latencies:
        level, state = policy.predict([2, 5, 0, gap, latency], state)
        levels.append(int(level))
    return levels


def plain_envoy(latencies, percentile, probe_every):
    limit, baseline, samples, history = 3, None, [], []
    for latency in latencies:
        samples.append(latency)
        if baseline is None and len(samples) == 7:
            baseline, samples, history = np.percentile(samples, percentile), [], [limit]
        elif baseline and len(samples) == 4:
            gradient = np.clip(1.25 * baseline / np.percentile(samples, percentile), 0.5, 2)
            limit = min(max(int(gradient * limit + math.sqrt(gradient * limit)), 3), 1000)
            samples, history = [], [*history, limit]
            if len(history) > probe_every or history[-6:] == [3] * 6:
                baseline = None
        yield limit if baseline else 3


@pytest.mark.parametrize("percentile", [50, 90])
def test_envoy_matches_a_plain_implementation(percentile):
    generator = np.random.default_rng(0)
    latencies = generator.lognormal(np.repeat(generator.normal(0, 1, 30), 100), 0.3)
    limiter = Envoy(highest=1000, window=4, probe_jobs=7, probe_every=40, percentile=percentile)
    levels = envoy_levels(limiter, latencies)
    assert levels == list(plain_envoy(latencies, percentile, 40)) and max(levels) == 1000


def test_envoy_probes_for_fifty_jobs_and_then_grows_by_its_headroom():
    levels = envoy_levels(Envoy(highest=1000), [2.0] * 200)
    assert levels == [3] * 99 + [5] * 50 + [8] * 50 + [13]  # 3.75 + 1.94, 6.25 + 2.5, 10 + 3.16


def test_envoy_holds_its_gradient_and_probes_again_after_five_windows_at_its_lowest():
    limiter = Envoy(highest=1000, initial=10, window=1, probe_jobs=1)
    # Gradients of 2 and then 0.5: 20 + 4.47, 12 + 3.46, 7.5 + 2.74, 5 + 2.24, 3.5 + 1.87, ...
    levels = envoy_levels(limiter, [8, 1] + [100] * 13)
    assert levels[:8] == [10, 24, 15, 10, 7, 5, 4, 3]
    assert levels[8:] == [3] * 5 + [3] + [5]  # The probe makes 100 the baseline.


def test_envoy_ignores_arrivals_empty_jobs_and_those_from_before_its_probe():
    limiter = Envoy(highest=99, initial=9, probe_jobs=1)
    assert envoy_levels(limiter, [-1, 0, 3.5, 4], gap=1) == [3, 3, 3, 9]


def follow(limiter, scenario, steps, waiting):
    """The phase and the level at each step, from a line of ``waiting`` jobs."""
    policy = limiter.policy()
    env = SdLPSEnv(scenario, [*policy.features, "phase"])
    observation, state, rows = env.reset(seed=0, options={"waiting": waiting})[0], None, []
    for _ in range(steps):
        level, state = policy.predict(observation, state)
        rows.append((int(observation[-1]), int(level)))
        observation = env.step(level)[0]
    return np.array(rows).T


def regular(rates):
    server = {"rates": rates}
    return SHIFTING.replace(
        {"server": server, "sizes": {"distribution": "deterministic", "mean": 1}}
    )


@pytest.mark.parametrize("initial", [1, 6])
def test_the_hill_climber_ends_up_circling_the_peak(initial):
    climber = HillClimber(highest=6, initial=initial, window=60)
    levels = follow(climber, regular([1, 2, 3, 4, 2, 1]), 4000, 5000)[1]
    assert set(levels[2500:]) == {3, 4, 5}


def test_the_hill_climber_stands_still_while_its_limit_is_not_reached():
    levels = follow(HillClimber(highest=30, window=5), regular([50.0] * 30), 500, 0)[1]
    assert set(levels) == {20}


def test_a_long_queue_takes_the_speed_limiter_to_the_peak_of_each_phase():
    scenario = SHIFTING.replace({"server.schedule.durations": [150, 150]})
    scenario = scenario.replace({"server.schedule.kind": "piecewise"})
    phases, levels = follow(
        SpeedLimiter(highest=32, tolerance=0.1, patience=1), scenario, 6000, 10**5
    )
    assert [np.median(levels[phases == phase]) for phase in (0, 1)] == [8, 31]


@pytest.mark.parametrize(("tolerance", "level"), [(-0.5, 2), (0, 3), (0.5, 4), (5, 5)])
def test_the_tolerance_sets_how_far_past_the_peak_it_goes(tolerance, level):
    # The elasticities from level 2 up are 2, 0.3, -0.36 and -2.5.
    limiter = SpeedLimiter(highest=5, tolerance=tolerance, patience=1e9)
    levels = follow(limiter, regular([2, 4, 4.4, 4, 2]), 400, 1000)[1]
    assert set(levels[200:]) == {level}


def test_the_speed_limiter_finds_a_change_that_it_cannot_see_from_its_level():
    curves = [{"rates": [3, 4, 3.5]}, {"rates": [3, 4, 5]}]
    schedule = {"kind": "piecewise", "durations": [100, 1000], "curves": curves}
    scenario = SHIFTING.replace({"server.schedule": schedule})
    ends = [
        follow(SpeedLimiter(highest=3, forget_after=events), scenario, 2000, 5000)[1][-1]
        for events in (10**6, 300)
    ]
    assert ends == [2, 3]


@pytest.mark.parametrize("name", UNTUNED)
def test_untuned_limiters_know_nothing_of_the_load_or_of_the_curve_past_one_job(name):
    first, second = (
        make_baseline(name, SHIFTING.replace({"server": {"rates": rates}, "arrivals.rate": rate}))
        for rates, rate in (([1, 2, 3, 4, 5], 4.5), ([1, 0.1, 0.1, 0.1, 0.1], 0.5))
    )
    assert first.settings.tolist() == second.settings.tolist() and "Not tuned" in first.note
    assert first.memory.tolist() == second.memory.tolist()
    one_level = SHIFTING.replace({"server": {"rates": [4]}})
    assert simulate(one_level, make_baseline(name, one_level), jobs=1000, threads=1).stable


def test_untuned_limiters_have_their_sources_bounds_and_see_what_a_proxy_does():
    wide = SHIFTING.replace({"server": {"rates": [4] * 2000}})
    policies = {name: make_baseline(name, wide) for name in UNTUNED}
    assert {name: tuple(policy.settings[:2]) for name, policy in policies.items()} == {
        "aimd-untuned": (1, 200),
        "vegas-untuned": (1, 1000),
        "gradient-untuned": (1, 200),
        "envoy": (3, 1000),
        "hill-climber": (1, 2000),
        "mongodb": (4, 128),
        "failsafe": (1, 200),
    }
    assert {policy.features for policy in policies.values()} == {("completions",)}


def test_where_no_static_level_is_stable_only_limiters_that_need_one_refuse():
    scenario = SHIFTING.replace({"arrivals.rate": 3.7})
    with pytest.raises(InputError, match="vegas: needs a static level that carries the load"):
        make_baseline("vegas", scenario)
    assert LIMITERS.keys() & set(baseline_names(scenario)) == {*UNTUNED, *PRETUNED, "speed-tuned"}
    found = simulate(
        scenario, SpeedLimiter(highest=32).policy(), jobs=500_000, replications=4, threads=1
    )
    assert found.stable and found.mean_jobs < 1000


@pytest.mark.long
def test_the_tuned_speed_limiter_is_far_under_the_best_static_level():
    policies = make_baseline("speed-tuned", SHIFTING), TablePolicy.static(13, 32)
    difference, half_width = paired_difference(*simulate_many(SHIFTING, policies, threads=1))
    assert difference + half_width < -0.3 * 14.51241


@pytest.mark.long
@pytest.mark.parametrize("kind", [Envoy, HillClimber, MongoDB])
def test_tuning_keeps_them_to_stable_levels(kind):
    found = simulate("database", kind.tuned("database", 9), jobs=2_000_000, threads=1)
    assert 17.2 < found.mean_jobs + found.half_width < 2 * 17.2
