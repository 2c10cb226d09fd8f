"""The jobs that a scenario gives, against scipy and the specified rates."""

import numpy as np
import pytest
from queue_cases import queue, replay, run_jobs
from scipy import optimize, special, stats

from sdlps_gym import SdLPSEnv, SdLPSVectorEnv, TablePolicy, Trace, load_scenario, simulate

SIGNIFICANCE = 1e-3
FAST = [1e6]  # a server that is never in the way


def drawn(scenario, count=6000):
    """Arrival times and sizes."""
    return run_jobs(scenario, count)[:2]


def scv_of(frozen):
    return frozen.var() / frozen.mean() ** 2


def with_scv(family, scv, low, high):
    """The distribution function of the member of a scipy family with mean 2 and this SCV."""
    shape = optimize.brentq(lambda x: scv_of(family(x, 1)) - scv, low, high)
    return family(shape, 2 / family(shape, 1).mean()).cdf


def two_phase(x):
    """Balanced means: phases of probability 1/4 and 3/4 have mean 2 and SCV 5/3."""
    return 0.25 * stats.expon(scale=4).cdf(x) + 0.75 * stats.expon(scale=4 / 3).cdf(x)


SHAPES = [
    ({"distribution": "exponential"}, stats.expon(scale=2).cdf),
    ({"distribution": "gamma", "scv": 4}, stats.gamma(0.25, scale=8).cdf),
    ({"distribution": "erlang", "scv": 0.25}, stats.gamma(4, scale=0.5).cdf),
    ({"distribution": "hyperexponential", "scv": 5 / 3}, two_phase),
    (
        {"distribution": "lognormal", "scv": 9},
        with_scv(lambda x, scale: stats.lognorm(x, scale=scale), 9, 0.1, 3),
    ),
    (
        {"distribution": "weibull", "scv": 4},
        with_scv(lambda x, scale: stats.weibull_min(x, scale=scale), 4, 0.2, 3),
    ),
    (
        {"distribution": "bounded-pareto", "scv": 4, "tail_index": 1.1},
        with_scv(lambda x, scale: stats.truncpareto(1.1, x, scale=scale), 4, 2, 1e6),
    ),
]


@pytest.mark.parametrize(("shape", "cdf"), SHAPES, ids=[s["distribution"] for s, _ in SHAPES])
def test_gaps_and_sizes_follow_their_distribution_independently(shape, cdf):
    times, sizes = drawn(queue(FAST, shape | {"rate": 0.5}, shape | {"mean": 2}))
    gaps = np.diff(times, prepend=0)
    assert stats.kstest(gaps, cdf).pvalue > SIGNIFICANCE
    assert stats.kstest(sizes, cdf).pvalue > SIGNIFICANCE
    assert stats.spearmanr(gaps, sizes).pvalue > SIGNIFICANCE
    assert stats.spearmanr(sizes[1:], sizes[:-1]).pvalue > SIGNIFICANCE


def test_degenerate_hyperexponential_is_zero_or_exponential():
    shape = {"distribution": "degenerate-hyperexponential", "mean": 2, "scv": 9}
    sizes = drawn(queue(FAST, sizes=shape))[1]
    assert stats.binomtest(np.count_nonzero(sizes), sizes.size, 0.2).pvalue > SIGNIFICANCE
    assert stats.kstest(sizes[sizes > 0], stats.expon(scale=10).cdf).pvalue > SIGNIFICANCE


def test_deterministic_jobs():
    shape = {"distribution": "deterministic"}
    times, sizes = drawn(queue(FAST, shape | {"rate": 4}, shape | {"mean": 3}), 20)
    assert times.tolist() == [i / 4 for i in range(1, 21)]
    assert set(sizes) == {3}


@pytest.mark.parametrize("frozen", [stats.uniform(1, 2), stats.fisk(3), stats.invgauss(2)])
def test_a_continuous_scipy_distribution_is_accepted(frozen):
    scenario = queue(FAST, frozen, frozen)
    assert scenario.mean_size == pytest.approx(frozen.mean())
    assert scenario.arrival_scv == pytest.approx(scv_of(frozen))
    times, sizes = drawn(scenario)
    assert stats.kstest(np.diff(times), frozen.cdf).pvalue > SIGNIFICANCE
    assert stats.kstest(sizes, frozen.cdf).pvalue > SIGNIFICANCE


def test_a_discrete_scipy_distribution_is_accepted():
    frozen = stats.binom(4, 0.4, loc=1)
    values, counts = np.unique(drawn(queue(FAST, sizes=frozen))[1].round(9), return_counts=True)
    assert values.tolist() == [1, 2, 3, 4, 5]
    assert stats.chisquare(counts, 6000 * frozen.pmf(values)).pvalue > SIGNIFICANCE


def piecewise_count(t):
    cycles, within = np.divmod(t, 10)
    return 16 * cycles + np.interp(within, [0, 4, 7, 10], [0, 4, 4, 16])


def sinusoid_count(t):
    return 2 * (t + 0.9 * 25 / (2 * np.pi) * (1 - np.cos(2 * np.pi * t / 25)))


@pytest.mark.parametrize(
    ("arrivals", "expected_count"),
    [
        (
            {"schedule": {"kind": "piecewise", "rates": [1, 0, 4], "durations": [4, 3, 3]}},
            piecewise_count,
        ),
        (
            {"rate": 2, "schedule": {"kind": "sinusoid", "amplitude": 0.9, "period": 25}},
            sinusoid_count,
        ),
    ],
)
def test_changing_load_is_poisson_at_the_specified_rate(arrivals, expected_count):
    # On the clock of the expected count, such arrivals are a Poisson process of rate one.
    scenario = queue(FAST, arrivals)
    times = drawn(scenario)[0]
    assert stats.kstest(np.diff(expected_count(times)), "expon").pvalue > SIGNIFICANCE
    assert stats.kstest(np.diff(times) * scenario.arrival_rate, "expon").pvalue < 1e-9


def test_bursts_have_the_gaps_and_counts_of_a_markov_modulated_process():
    from scipy.linalg import expm

    rates, leaving = np.array([0.5, 5.0]), np.array([1 / 8, 1 / 2])
    schedule = {"kind": "bursts", "rates": rates, "durations": 1 / leaving}
    scenario = queue(FAST, {"schedule": schedule})
    times, shares = drawn(scenario, 30_000)[0], np.array([0.8, 0.2])
    assert scenario.arrival_rate == pytest.approx(1.4)

    quiet = np.array([[-1, 1], [1, -1]]) * leaving[:, None] - np.diag(rates)
    gaps = np.diff(times)[::20]  # far enough apart to be nearly independent
    survival = expm(quiet * gaps[:, None, None]).sum(2) @ (shares * rates / 1.4)
    assert stats.kstest(survival, "uniform").pvalue > SIGNIFICANCE

    window, mixing = 40, leaving.sum()
    counts = np.bincount((times // window).astype(int))[:-1]
    excess = 2 * shares.prod() * np.ptp(rates) ** 2 * window / mixing
    variance = 1.4 * window + excess * (1 - special.exprel(-mixing * window))
    assert stats.ttest_1samp(counts, 1.4 * window).pvalue > SIGNIFICANCE
    assert stats.ttest_1samp((counts - 1.4 * window) ** 2, variance).pvalue > SIGNIFICANCE


def test_replay_gives_the_departure_times_worked_out_here():
    # A is alone until 1, with 2 left; it then shares 1.5 with B, which needs 0.75 and leaves at 2.
    # C takes B's place. A's last 1.25 end at 3 + 2/3, and C then does its last 1 alone.
    times, sizes = [101, 100, 101, 110], [0.75, 3, 2.25, 1]  # B, A, C, D
    scenario = replay(times, sizes, [1.0, 1.5])
    arrived, _, left = run_jobs(scenario, 4, lambda step: 2)
    assert arrived == pytest.approx([0, 1, 1, 10])
    assert left == pytest.approx([11 / 3, 2, 14 / 3, 11])
    found = simulate(scenario, TablePolicy.static(2, 2))
    assert (found.method, found.jobs) == ("replay", 4)
    assert found.mean_sojourn == pytest.approx((11 / 3 + 1 + 11 / 3 + 1) / 4)


def test_a_replay_can_start_at_any_row_and_wraps_around():
    scenario = replay([0, 1, 3, 6], [0.1, 0.2, 0.3, 0.4])
    times, sizes, _ = run_jobs(scenario, 4, options={"trace_row": 2})
    assert times == pytest.approx([0, 3, 5, 6])
    assert sizes == pytest.approx([0.3, 0.4, 0.1, 0.2])
    firsts = {
        run_jobs(scenario, 1, seed=i, options={"trace_row": "random"})[1, 0] for i in range(40)
    }
    assert len(firsts) == 4


def test_resampled_sizes_are_even_draws_from_the_trace():
    trace = Trace(times=range(4), sizes=[1, 1, 2, 8])
    sizes = drawn(queue(FAST, sizes={"distribution": "resampled"}, trace=trace))[1].round(9)
    values, counts = np.unique(sizes, return_counts=True)
    assert values.tolist() == [1, 2, 8]
    assert stats.chisquare(counts, [3000, 1500, 1500]).pvalue > SIGNIFICANCE


def test_training_and_evaluation_see_different_parts_of_a_trace():
    sizes = np.linspace(0.1, 1, 10)
    scenario = replay(np.arange(10), sizes, holdout=0.3)
    assert drawn(scenario, 6)[1] == pytest.approx(np.tile(sizes[7:], 2))
    assert drawn(scenario.for_training(), 14)[1] == pytest.approx(np.tile(sizes[:7], 2))


def test_nearly_equal_traces_stay_apart_in_a_batch():
    scenarios = [replay([0, 1, 3], [0.5, 0.5 + tiny, 1]) for tiny in (0, 1e-9)]
    envs, single = SdLPSVectorEnv(2, scenarios), SdLPSEnv(scenarios[1])
    envs.reset(seed=0)
    single.reset(seed=1)
    for _ in range(6):
        assert envs.step([1, 1])[1][1] == single.step(1)[1]


# Not an independent check: stored results depend on these jobs, so they must never change.
PINNED = {
    "paper-scv4-0.8": (2500.993989853, 2003.677001327),
    "lognormal-scv19-0.8": (2500.993989853, 1973.796144774),
    "low-variability": (32.17993290932, 99.14985100562),
    "daily-cycle": (30.86084607005, 104.3797540018),
    "load-steps": (3250.993989853, 2087.595080036),
    "bursty": (3220.773580817, 2094.463756016),
}


@pytest.mark.parametrize("name", PINNED)
def test_a_seed_gives_the_jobs_that_it_always_gave(name):
    times, sizes, _ = run_jobs(load_scenario(name), 2000, lambda step: 4, seed=7)
    assert (times[-1], sizes.sum()) == pytest.approx(PINNED[name], rel=1e-11)
