"""A refusal or a time-out is neither an arrival nor a completion to any limiter."""

import numpy as np
import pytest

from sdlps_baselines.limiters import (
    AIMD,
    Envoy,
    Failsafe,
    Gradient,
    HillClimber,
    MongoDB,
    SpeedLimiter,
    Vegas,
)
from sdlps_gym import Scenario, SdLPSEnv
from sdlps_gym.engine.records import Event

N = np.arange(1.0, 41)
LINES = pytest.mark.parametrize(
    "line", [{"max_waiting": 0}, {"max_waiting": 6, "timeout": 1.0, "order": "newest"}]
)


def play(policy, line, steps=2500):
    """Each observation of an overloaded server, whether it shows a loss, and the level after it."""
    rates = N / (1 + 0.01 * N**2)
    sizes = {"distribution": "gamma", "mean": 1, "scv": 1}
    scenario = Scenario(server={"rates": rates}, arrivals={"rate": 7}, sizes=sizes, line=line)
    env, state, lost, rows = SdLPSEnv(scenario, policy.features), None, False, []
    seen = env.reset(seed=0)[0]
    for _ in range(steps):
        level, state = policy.predict(seen, state)
        rows.append((seen.astype(float), lost, int(level)))
        seen, *_, info = env.step(level)
        lost = info["event"] in (Event.REFUSAL, Event.TIMEOUT)
    assert sum(lost for _, lost, _ in rows) > 100
    return rows


@LINES
@pytest.mark.parametrize(
    "limiter",
    [
        AIMD(highest=40, timeout=4),
        Vegas(highest=40, scale=0.5),
        Gradient(highest=40, headroom=1),
        Envoy(highest=40, window=10, probe_jobs=10, probe_every=20, buffer=0),
        Failsafe(highest=40, window=5),
        HillClimber(highest=40, initial=8, window=10),
        MongoDB(highest=40, window=10, weight=1),
    ],
    ids=lambda limiter: type(limiter).__name__,
)
def test_the_levels_are_the_same_if_the_losses_are_kept_from_it(limiter, line):
    policy, state, hidden, last = limiter.policy(), None, 0.0, None
    rows = play(policy, line)
    for seen, lost, level in rows:
        hidden += seen[3]
        if not lost:
            seen[3], hidden = hidden, 0.0
            last, state = policy.predict(seen, state)
        assert level == last
    assert len({level for *_, level in rows}) > 3


@LINES
def test_the_speed_limiter_finds_the_peak_among_losses(line):
    rows = play(SpeedLimiter(highest=40).policy(), line)
    assert {level for *_, level in rows[-500:]} == {10}
