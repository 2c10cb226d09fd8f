"""Netflix's limiters follow their rules step by step, and tuning keeps them to stable levels."""

import gymnasium
import numpy as np
import pytest

from sdlps_baselines import AIMD, Gradient, Vegas, evaluate
from sdlps_baselines.tuning import stable_range
from sdlps_gym import InputError, load_scenario, simulate

ARRIVAL = -1.0
SCENARIO = load_scenario("paper-scv4-0.8")


def limits(limiter, latencies, in_flight=1000):
    """The level after each completion, which finds ``in_flight`` jobs in service."""
    policy, state, levels = limiter.policy(), None, []
    for latency, jobs in np.broadcast(latencies, in_flight):
        level, state = policy.predict([jobs - 1, 5, 0, 1, latency], state)
        levels.append(int(level))
    return levels


def test_aimd_adds_one_and_backs_off_by_a_tenth_to_a_whole_number():
    levels = limits(AIMD(highest=100, timeout=5), [1, 5, ARRIVAL, 6, 6, 1, 6, 6])
    assert levels == [21, 22, 22, 19, 17, 18, 16, 14]  # 19.8, 17.1, 16.2 and 14.4 are cut.


def test_a_window_acts_once_on_the_mean_latency_of_jobs_that_took_time():
    aimd = AIMD(highest=100, timeout=5, window=3)
    assert limits(aimd, [9, 0, 1, ARRIVAL, 3, 9, 4, 4]) == [20, 20, 20, 20, 21, 21, 21, 18]
    assert limits(aimd, [1] * 6, in_flight=[1, 10, 1, 1, 1, 1]) == [20, 20, 21, 21, 21, 21]


def test_vegas_rounds_its_backlog_up_and_rests_at_a_new_lowest_latency():
    # The backlogs are none, 0, 1.24, 2.45, 5.4, 6.23, none and 0.79.
    levels = limits(Vegas(highest=1000), [10, 10, 10.5, 11, 12.5, 13, 8, 8.25])
    assert levels == [20, 26, 27, 27, 27, 26, 26, 32]
    # From 100 up the unit is 2. The backlogs are none, 0, 3.26 and 57.
    assert limits(Vegas(initial=100, highest=1000), [10, 10, 10.3, 20]) == [100, 112, 114, 112]


def test_vegas_with_half_the_scale_does_all_by_halves():
    latencies = [10, 10, 10.5, 11, 12.5, 13, 13, 8, 8.25]
    whole = limits(Vegas(initial=40, highest=99), latencies)
    assert limits(Vegas(highest=99, scale=0.5), latencies) == [level // 2 for level in whole]


def test_a_probe_of_vegas_takes_the_present_latency_for_the_lowest():
    # Backlogs of 4 and 4.3 change nothing. Probes come after 0.75 * 30 * 20 updates, and after
    # 0.559 * 30 * 26 more; the next backlog is then zero.
    latencies = [4] + [5] * 450 + [6] * 437
    assert limits(Vegas(highest=99), latencies) == [20] * 450 + [26] * 437 + [32]
    assert limits(Vegas(highest=99, forget_after=3), latencies[:4]) == [20, 20, 20, 26]


def test_gradient_warms_up_for_ten_samples_and_lets_a_high_long_latency_decay():
    gradient = Gradient(initial=100, highest=200, tolerance=1, smoothing=1, long_window=3)
    latencies, in_flight = [17] + [7] * 9 + [16, 2, 10, 100], [1] * 10 + [100] * 4
    # The long latency is 8, then 12, 7 (which decays to 6.65), 8.325 and 54.16.
    assert limits(gradient, latencies, in_flight)[9:] == [100, 79, 83, 73, 43]


def test_the_limit_stays_within_its_bounds():
    aimd = AIMD(lowest=3, highest=4, timeout=5, backoff=0.1)
    assert limits(aimd, [ARRIVAL, 1, 9, 9, 1, 1]) == [4, 4, 3, 3, 4, 4]


@pytest.mark.parametrize(
    ("limiter", "when_late"),
    [(AIMD(highest=99, timeout=5), 18), (Vegas(highest=99), 20), (Gradient(highest=99), 20)],
)
def test_a_limit_that_is_under_half_used_never_rises_and_only_aimds_falls(limiter, when_late):
    assert limits(limiter, [1] * 50 + [100], in_flight=9) == [20] * 50 + [when_late]
    assert limits(limiter, [1, 1, 1], in_flight=[9, 10, 11])[-1] > 20


def plain_gradient(limit, latencies):
    for update, latency in enumerate(latencies):
        if update < 10:
            long = np.mean(latencies[: update + 1])
        else:
            long += 2 / 601 * (latency - long)
        limit = 0.8 * limit + 0.2 * (np.clip(1.5 * long / latency, 0.5, 1) * limit + 4)
        long *= 0.95 if long / latency > 2 else 1
        yield limit


@pytest.mark.parametrize("spread", [0.2, 0.5, 1.5])
def test_gradient_with_its_usual_constants_matches_a_plain_implementation(spread):
    latencies = np.random.default_rng(0).lognormal(0, spread, 300)
    # Its limit passes through whole numbers, where rounding down would magnify the last bit.
    policy, state = Gradient(highest=2000).policy(), None
    for latency, limit in zip(latencies, plain_gradient(20, latencies), strict=True):
        level, state = policy.predict([999, 5, 0, 1, latency], state)
        assert state[0][0, 0] == pytest.approx(limit) and level == int(state[0][0, 0])


def test_the_usual_constants_cannot_reach_small_limits():
    ever_slower = 1.5 ** np.arange(200)
    assert limits(Gradient(highest=99), ever_slower)[-1] == 8
    assert limits(Vegas(highest=99), ever_slower)[-1] == 6


def test_a_pinned_limiter_is_a_static_level():
    pinned = AIMD(lowest=3, highest=3, timeout=1).policy()
    found = simulate(SCENARIO, pinned, jobs=100_000, threads=1)
    static = evaluate(SCENARIO, "static:3", "simulate", jobs=100_000, threads=1)
    assert found.mean_jobs == pytest.approx(static.mean_jobs, rel=1e-12)


def test_the_environment_gives_limiters_the_latency_in_service():
    scenario = SCENARIO.replace({"sizes": {"distribution": "deterministic", "mean": 1}})
    alone = 1 / scenario.rates[1]
    env = gymnasium.make("SdLPS-v0", scenario=scenario, features=["completions"])
    for timeout, reached in ((0.99 * alone, 1), (1.01 * alone, 2)):
        policy = AIMD(initial=1, highest=2, timeout=timeout).policy()
        observation, state, levels = env.reset(seed=0)[0], None, []
        for _ in range(100):
            level, state = policy.predict(observation, state)
            observation = env.step(level)[0]
            levels.append(level)
        assert max(levels) == reached


def test_bad_constants_are_named():
    with pytest.raises(InputError, match="lowest: must not exceed"):
        Vegas(lowest=5, highest=4)
    with pytest.raises(InputError, match="backoff"):
        AIMD(highest=4, timeout=1, backoff=1)
    with pytest.raises(InputError, match="level: 13 cannot carry"):
        Gradient.tuned(SCENARIO, 13)


def test_the_stable_range_does_not_cross_a_dip():
    scenario = SCENARIO.replace({"server": {"rates": [0.5, 1, 1, 0.7, 1, 1, 1]}})
    assert (stable_range(scenario, 2), stable_range(scenario, 6)) == ((2, 3), (5, 7))


@pytest.mark.long
@pytest.mark.parametrize("kind", [AIMD, Vegas, Gradient])
def test_tuning_beats_the_usual_constants_but_not_the_optimum(kind):
    own = {"timeout": 5} if kind is AIMD else {}
    usual, tuned = (
        simulate(SCENARIO, policy, jobs=2_000_000, threads=1)
        for policy in (kind(highest=8, **own).policy(), kind.tuned(SCENARIO, 3))
    )
    assert 2.85349 < tuned.mean_jobs + tuned.half_width < usual.mean_jobs - usual.half_width
