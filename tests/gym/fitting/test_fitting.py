"""Fits recover known curves and traffic, and say what they assume."""

from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

from sdlps_gym import InputError, Trace
from sdlps_gym.fitting import fit_scenario
from sdlps_gym.fitting.traffic import dependence

PUBLIC = Path(__file__).parents[4] / "shared" / "data"
LEVELS = np.array([1, 2, 4, 4, 8, 12, 16, 24, 32, 48.0])
TRUTH = {"rate": 200.0, "contention": 0.04, "coherency": 0.002}


def law(n, rate, contention, coherency):
    return rate * n / (1 + contention * (n - 1) + coherency * n * (n - 1))


CURVE = LEVELS, law(LEVELS, **TRUTH)


def poisson_log(rate, rows=4000):
    rng = np.random.default_rng(0)
    return Trace(times=rng.exponential(1 / rate, rows).cumsum(), sizes=rng.gamma(0.5, 60, rows))


def says(messages, words):
    return any(words in message for message in messages)


@pytest.mark.skipif(not PUBLIC.exists(), reason="the public measurements are not here")
def test_mysql_agrees_with_the_published_fit():
    fit = fit_scenario(PUBLIC / "mysql_cisco.csv", model="usl")
    published = law(np.arange(1, fit.scenario.max_level + 1), 995.65, 0.02672, 7.691e-4)
    assert abs(fit.curve.peak_level - np.sqrt((1 - 0.02672) / 7.691e-4)) <= 2
    np.testing.assert_allclose(fit.scenario.rates[1:], published, rtol=0.03)
    assert fit.curve.is_measured(32) and not fit.curve.is_measured(fit.curve.peak_level)
    assert fit_scenario(PUBLIC / "mysql_cisco.csv").curve.peak_level == 27  # as measured


@pytest.mark.parametrize("unit", [1e-6, 1, 1e9])
@pytest.mark.parametrize(
    "truth", [(200, 0.04, 0.002), (5, 0, 0), (3, 0.2, 0), (7, 0, 0.01), (1.25, 1.1, 0.02)]
)
def test_exact_points_give_back_the_law(truth, unit):
    server = fit_scenario((LEVELS, unit * law(LEVELS, *truth))).scenario.server
    found = server.rate / unit, server.contention, server.coherency
    assert found == pytest.approx(truth, rel=1e-4, abs=1e-6)


def test_noisy_points_give_scipys_estimates_and_intervals():
    noisy = CURVE[1] + np.random.default_rng(0).normal(0, 30, LEVELS.size)
    found = fit_scenario((LEVELS, noisy)).curve.parameters
    values, covariance = optimize.curve_fit(law, LEVELS, noisy, list(TRUTH.values()))
    widths = stats.t.ppf(0.975, LEVELS.size - 3) * np.sqrt(np.diag(covariance))
    np.testing.assert_allclose([found[key] for key in TRUTH], np.c_[values, widths], rtol=1e-3)


def test_the_interval_of_the_peak_covers_the_truth():
    rng, peak, trials = np.random.default_rng(0), np.sqrt(0.96 / 0.002), 120
    fits = (fit_scenario((LEVELS, rng.normal(CURVE[1], 20))) for _ in range(trials))
    peaks = [fit.curve.parameters["peak"] for fit in fits]
    covered = sum(abs(value - peak) <= half_width for value, half_width in peaks)
    assert stats.binomtest(covered, trials, 0.95).pvalue > 0.001


def test_interpolation_averages_repeats_and_adds_no_peak():
    fit = fit_scenario(([8, 2, 2, 5], [12, 9, 11, 20]), levels=10)
    rates = fit.scenario.rates
    assert rates[[2, 5, 8, 9, 10]].tolist() == [10, 20, 12, 12, 12]
    assert (np.diff(rates[:6]) > 0).all() and (np.diff(rates[5:9]) < 0).all()
    assert [fit.curve.is_measured(level) for level in (1, 2, 8, 9)] == [False, True, True, False]
    assert says(fit.notes, "Levels 9 to 10 are not measured")


def test_a_cliff_is_interpolated_but_noise_is_not():
    cliff = np.arange(1, 9), [10, 20, 30, 40, 50, 8, 7, 6]
    assert fit_scenario(cliff).scenario.rates[1:].tolist() == cliff[1]
    assert says(fit_scenario(cliff, model="usl").warnings, "misses the points")
    repeated = np.repeat(LEVELS, 4)
    noisy = law(repeated, **TRUTH) * np.random.default_rng(0).uniform(0.7, 1.3, repeated.size)
    assert fit_scenario((repeated, noisy)).scenario.server.curve == "usl"


def test_a_curve_alone_states_its_traffic():
    fit = fit_scenario(CURVE)
    assert fit.scenario.is_markov and fit.scenario.size_scv == 4
    assert fit.scenario.load == pytest.approx(0.8, rel=1e-5)
    assert all(says(fit.notes, words) for words in ("Poisson", "SCV 4", "80%"))
    other = fit_scenario(CURVE, load=0.5, size_scv=0.25, throughput_per="min").scenario
    assert (other.load, other.size_scv) == pytest.approx((0.5, 0.25), rel=1e-5)
    np.testing.assert_allclose(other.rates * 60, fit.scenario.rates, rtol=1e-5)


def test_a_log_alone_is_replayed_in_its_own_time_on_a_stand_in():
    log = poisson_log(50)
    fit = fit_scenario(log=log, load=0.6)
    held_out, training = fit.scenario, fit.scenario.for_training()
    np.testing.assert_array_equal(held_out.trace_sizes(), log.sizes[2800:])
    np.testing.assert_array_equal(training.trace_sizes(), log.sizes[:2800])
    np.testing.assert_allclose(held_out.trace_gaps(), np.diff(log.times[2800:]), atol=1e-12)
    assert max(held_out.load, training.load) == pytest.approx(0.6, rel=1e-5)
    assert len(fit.warnings) == 1 and says(fit.warnings, "stand-in")


def test_a_curve_in_requests_or_in_work_gives_the_same_load():
    log = poisson_log(1000)
    requests = fit_scenario(CURVE, log, holdout=0).scenario
    in_work = LEVELS, CURVE[1] * log.sizes.mean()
    work = fit_scenario(in_work, log, holdout=0, throughput_counts="work").scenario
    expected = 1 / np.diff(log.times).mean() / law(22, **TRUTH)
    assert (requests.load, work.load) == pytest.approx((expected, expected), rel=1e-5)


def test_loads_too_light_or_too_heavy_point_to_scaling():
    assert says(fit_scenario(CURVE, poisson_log(1)).warnings, "--load")
    with pytest.raises(InputError, match=r"no level can carry it.*--load"):
        fit_scenario(CURVE, poisson_log(1e5))
    scaled = fit_scenario(CURVE, poisson_log(1e5), load=0.9).scenario
    assert max(scaled.load, scaled.for_training().load) == pytest.approx(0.9, rel=1e-5)


@pytest.mark.parametrize(
    ("shape", "family"), [(1, "exponential"), (4, "gamma"), (0.2, "hyperexponential")]
)
def test_renewal_fits_match_two_moments(shape, family):
    gaps = stats.gamma.ppf((np.arange(5000) + 0.5) / 5000, shape, scale=1e-3 / shape)
    gaps = np.random.default_rng(0).permutation(gaps)
    log = Trace(times=gaps.cumsum(), sizes=gaps)
    scenario = fit_scenario(CURVE, log, arrivals="renewal", sizes="fitted").scenario
    assert scenario.arrivals.distribution == family and scenario.trace is None
    found = scenario.arrival_rate, scenario.arrival_scv, scenario.size_scv
    assert found == pytest.approx((1000, 1 / shape, 1 / shape), rel=0.01)
    assert fit_scenario(CURVE, log, arrivals="renewal").scenario.sizes.distribution == "resampled"


@pytest.mark.parametrize("rows", [60, 500, 20_000])
def test_renewal_arrivals_seldom_raise_the_warning(rows):
    rng = np.random.default_rng(0)
    samples = [rng.lognormal(0, sigma, rows) for sigma in (0.1, 1, 3) for _ in range(20)]
    assert sum(dependence(gaps) is not None for gaps in samples) <= 1
    assert dependence(np.diff(np.arange(rows) * 0.1)) is None


@pytest.mark.parametrize(
    "pace",
    [np.repeat([1, 4] * 5, 400), 1 + 0.5 * np.sin(np.arange(4000) / 200), np.tile([1, 9], 2000)],
    ids=["bursts", "wave", "pairs"],
)
def test_dependent_arrivals_raise_the_warning(pace):
    log = Trace(times=np.random.default_rng(0).exponential(pace).cumsum())
    assert says(fit_scenario(log=log).warnings, "far from a renewal process")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "give a curve"),
        ({"curve": CURVE, "load": 1.2}, "load: must be less than 1"),
        ({"curve": CURVE, "lod": 0.5}, "did you mean 'load'"),
        ({"curve": CURVE, "holdout": 0.5}, "holdout: applies only to a log"),
        ({"curve": CURVE, "levels": 10**6}, "levels: .*4096"),
        ({"curve": CURVE, "throughput_counts": "work"}, "--size-column"),
        ({"curve": ([1, 2], [1, np.nan])}, r"throughput\[1\]"),
        ({"curve": ([1, 2], [1, 2]), "model": "usl"}, "three or more"),
        ({"log": Trace(times=[3, 3, 3])}, "times are equal"),
        ({"log": poisson_log(1), "size_scv": 2}, "size_scv: does not apply"),
        ({"log": poisson_log(1), "arrivals": "renewal", "sizes": "replay"}, "try resampled"),
    ],
)
def test_bad_settings_are_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        fit_scenario(**arguments)
