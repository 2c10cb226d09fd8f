"""Sizes and gaps from scipy's newer distributions, and from samples."""

import numpy as np
import pytest
from scipy import stats

from sdlps_gym import InputError, Scenario, SdLPSEnv

SERVER = {"rates": [100.0]}
RARE = stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=5, b=9)], weights=[0.9, 0.1])


def scenario(**parts):
    return Scenario(**{"server": SERVER, "arrivals": {"rate": 1}, "sizes": {"mean": 1}} | parts)


def jobs(queue, count=3000):
    """The gaps and sizes of the first jobs."""
    env, found = SdLPSEnv(queue), []
    env.reset(seed=0)
    while len(found) < count:
        env.step(1)
        found += [env.departed_job] if env.departed_job else []
    return np.diff([job.arrived for job in found]), np.array([job.size for job in found])


@pytest.mark.parametrize(
    ("newer", "older"),
    [
        (lambda: stats.Uniform(a=1, b=3), stats.uniform(1, 2)),
        (lambda: stats.exp(stats.Normal()), stats.lognorm(1)),
        (lambda: stats.Binomial(n=10, p=0.3), stats.binom(10, 0.3)),
    ],
)
def test_a_newer_distribution_is_kept_as_the_older_one_is(newer, older):
    ours, theirs = scenario(sizes=newer()).sizes, scenario(sizes=older).sizes
    assert ours.distribution == theirs.distribution
    for field in ("mean", "scv", "values", "weights"):
        np.testing.assert_allclose(getattr(ours, field) or 0, getattr(theirs, field) or 0, 1e-6)


def test_a_mixture_gives_its_own_gaps_and_sizes():
    queue = scenario(arrivals=RARE, sizes=RARE)
    mean, square = 0.9 * 0.5 + 0.1 * 7, 0.9 / 3 + 0.1 * (49 + 16 / 12)
    assert (queue.mean_size, 1 / queue.arrival_rate) == pytest.approx((mean, mean))
    assert queue.size_scv == pytest.approx(square / mean**2 - 1)
    assert all(stats.kstest(drawn, RARE.cdf).pvalue > 1e-3 for drawn in jobs(queue))


@pytest.mark.parametrize("form", [list, tuple, np.array, lambda x: np.float32(x)[:, None]])
def test_samples_are_drawn_with_equal_chances(form):
    samples = [4, 1, 1, 0.5]
    queue = scenario(arrivals=form(samples), sizes=form(samples))
    assert queue.mean_size == 1 / queue.arrival_rate == pytest.approx(np.mean(samples))
    assert queue.size_scv == pytest.approx(np.var(samples) / np.mean(samples) ** 2)
    assert Scenario.from_dict(queue.to_dict()) == queue
    for drawn in jobs(queue):
        values, counts = np.unique(drawn.round(6), return_counts=True)
        assert values.tolist() == [0.5, 1, 4]
        assert stats.chisquare(counts, len(drawn) * np.array([0.25, 0.5, 0.25])).pvalue > 1e-3


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"sizes": stats.Normal()}, "sizes: .* values >= 0"),
        ({"sizes": stats.Uniform}, "sizes: .* its parameters"),
        ({"sizes": stats.Uniform(a=[0, 1], b=2)}, "sizes: .* one number each"),
        ({"sizes": []}, "sizes: samples must be one column"),
        ({"sizes": [[1, 2], [3, 4]]}, "one column"),
        ({"sizes": [[1, 2], [3]]}, "one column"),
        ({"sizes": ["1", "2"]}, "one column of numbers"),
        ({"sizes": [1, np.nan]}, "sample 1 cannot be nan"),
        ({"sizes": [1, 2, -3]}, "sample 2 cannot be -3"),
        ({"sizes": [0, 0]}, "mean above 0"),
        ({"sizes": np.ma.masked_greater([1, 2, 99], 9)}, "masked"),
        ({"arrivals": np.arange(100.0)}, "arrivals: .* times and not gaps"),
    ],
)
def test_what_is_no_distribution_is_refused(parts, message):
    with pytest.raises(InputError, match=message):
        scenario(**parts)
