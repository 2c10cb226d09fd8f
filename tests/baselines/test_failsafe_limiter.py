"""failsafe-go's adaptive limiter, against its rule in plain numpy."""

import math
from collections import Counter

import numpy as np
import pytest

from sdlps_baselines import Failsafe


def average(values, age):
    mean = np.mean(values[:10])
    for value in values[10:]:
        mean += 2 / (age + 1) * (value - mean)
    return mean


def correlation(x, y):
    steady = min(np.std(x) / np.mean(x), np.std(y) / np.mean(y)) < 0.01
    return 0 if steady else np.corrcoef(x, y)[0, 1]


def plain(limiter, windows, reasons):
    """The limit after each window, which is the jobs in service and the latency of each job."""
    limit, raw, filtered, recent, crowds = limiter.initial, [], [], [], []
    while True:
        serving, latencies = windows(limit)
        raw.append(np.percentile(latencies, limiter.percentile))
        filtered.append(np.median(raw[-5:]) if len(raw) >= 5 else raw[-1])
        recent.append(average(filtered, 5))
        crowds.append(max(serving))
        backlog = math.ceil(limit * (1 - average(recent, limiter.baseline_age) / recent[-1]))
        x, y = (np.array(each[-limiter.correlation_window :]) for each in (crowds, recent))
        full, unit = serving[-1] >= limit and len(x) >= 10, 1 if limit < 100 else 2
        slower = full and correlation(x, y) > 0.5
        causes = {
            "backlog": backlog > 6 * unit,
            "falling": full and correlation(x, x / y) < 0,
            "weak": slower and correlation(x, x / y) < 0.3,
            "flat": slower and np.std(x / y) / np.mean(x / y) < 0.2,
            "idle": limit > 5 * crowds[-1],
            "room": backlog < 3 * unit,
            "hold": True,
        }
        reasons[reason := next(filter(causes.get, causes))] += 1
        change = {"room": min(unit, 5 * crowds[-1] - limit), "hold": 0}.get(reason, -unit)
        limit = min(max(limit + change, 1), limiter.highest)
        yield serving, latencies, limit


@pytest.mark.parametrize("constants", [{}, {"initial": 95, "percentile": 50, "baseline_age": 40}])
def test_it_matches_a_plain_implementation(constants):
    limiter = Failsafe(highest=200, window=4, correlation_window=20, **constants)
    generator, reasons = np.random.default_rng(0), Counter()

    def windows(limit):
        spell = reasons.total() // 60  # Each has another curve, or another demand.
        serving = np.maximum(
            min(limit, (200, 200, 200, 2)[spell % 4]) - generator.poisson(0.3, 4), 1
        )
        latency = (1, 3, 9)[spell % 3] * serving ** (0.2, 1, 1.5, 0.8, 0.95)[spell % 5]
        return serving, np.float32(latency * generator.lognormal(0, 0.1, 4)).astype(float)

    policy, state, expected = limiter.policy(), None, plain(limiter, windows, reasons)
    for _ in range(600):
        serving, latencies, limit = next(expected)
        for jobs, latency in zip(serving, latencies, strict=True):
            level, state = policy.predict([jobs - 1, 0, 0, 1, latency], state)
        assert level == limit
    assert len(reasons) == 7
