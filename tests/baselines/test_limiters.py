"""The limiters follow their rules step by step, and tuning keeps them to stable levels."""

import math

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
    for latency in latencies:
        level, state = policy.predict([in_flight - 1, 5, 0, 1, latency, latency], state)
        levels.append(int(level))
    return levels


def test_aimd_adds_one_and_backs_off_by_a_tenth():
    aimd = AIMD(highest=100, timeout=5)
    assert limits(aimd, [1, 5, ARRIVAL, 6, 6, 1]) == [21, 22, 22, 19, 17, 18]


def test_a_window_acts_once_on_its_mean_latency():
    aimd = AIMD(highest=100, timeout=5, window=3)
    assert limits(aimd, [9, 0, ARRIVAL, 3, 9, 4, 4]) == [20, 20, 20, 21, 21, 21, 18]


def test_the_limit_stays_within_its_bounds():
    aimd = AIMD(lowest=3, highest=4, timeout=5, backoff=0.1)
    assert limits(aimd, [ARRIVAL, 1, 9, 9, 1, 1]) == [4, 4, 3, 3, 4, 4]


@pytest.mark.parametrize(
    "limiter", [AIMD(highest=99, timeout=5), Vegas(highest=99), Gradient(highest=99)]
)
def test_an_underused_limit_falls_but_never_rises(limiter):
    assert limits(limiter, [1] * 5, in_flight=9) == [20] * 5
    assert limits(limiter, [1] * 5, in_flight=20)[-1] > 20
    assert limits(limiter, [1] * 50 + [100], in_flight=9)[-1] < 20


def plain_vegas(limit, latencies, forget_after):
    for update, latency in enumerate(latencies):
        lowest = min(latencies[update - update % forget_after : update + 1])
        backlog, unit = limit * (1 - lowest / latency), max(1, math.floor(math.log10(limit)))
        if backlog <= unit:
            limit += 6 * unit
        elif backlog < 3 * unit:
            limit += unit
        elif backlog > 6 * unit:
            limit -= unit
        yield limit


def plain_gradient(limit, latencies):
    for update, latency in enumerate(latencies):
        gradient = np.clip(1.5 * np.mean(latencies[: update + 1]) / latency, 0.5, 1)
        limit = 0.8 * limit + 0.2 * (gradient * limit + 4)
        yield limit


@pytest.mark.parametrize("spread", [0.02, 0.2, 1.5])
def test_vegas_and_gradient_match_plain_implementations(spread):
    latencies = np.random.default_rng(0).lognormal(0, spread, 300)
    vegas = Vegas(highest=2000, forget_after=40)
    assert limits(vegas, latencies) == list(plain_vegas(20, latencies, 40))
    # Its limit passes through whole numbers, where rounding down would magnify the last bit.
    policy, state = Gradient(highest=2000).policy(), None
    for latency, limit in zip(latencies, plain_gradient(20, latencies), strict=True):
        level, state = policy.predict([999, 5, 0, 1, latency, latency], state)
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
    env = gymnasium.make("SdLPS-v0", scenario=scenario, features=["last_event"])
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
