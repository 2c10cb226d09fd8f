"""The approximation for a fixed level, its continuous form, and the scaled systems between them."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad

from sdlps_baselines.diffusion import DiffusionProblem, stationary_law
from sdlps_baselines.exact import evaluate_exact
from sdlps_baselines.scaling import scaled_scenario
from sdlps_baselines.static import approximate_mean_jobs, best_static_level, static_distribution
from sdlps_gym import InputError, Scenario, TablePolicy, load_scenario

PAPER = load_scenario("paper-scv19-0.8")
VARIABLE_ARRIVALS = PAPER.replace({"arrivals.distribution": "gamma", "arrivals.scv": 4})
MEAN_JOBS = {  # from level 1 up to the last stable one
    "paper-scv4-0.7": "2.37635 1.98065 1.80424 1.74979 1.7758 1.88345 2.15386 3.16327 91.83537",
    "paper-scv4-0.8": "3.54613 3.08455 2.90388 2.93048 3.17812 3.84852 6.17924 51.6119",
    "paper-scv4-0.9": "5.46761 5.02165 5.00621 5.4787 6.87211 11.60272 75.30156",
    "paper-scv19-0.7": "7.81641 5.24248 3.90664 3.24243 2.98354 3.06085 3.69723 6.85112 351.77448",
    "paper-scv19-0.8": "12.25423 9.11166 7.44004 6.7621 6.99099 8.7466 16.44737 190.9588",
    "paper-scv19-0.9": "19.69885 16.27226 14.84688 15.43885 19.51465 36.11591 284.3563",
    VARIABLE_ARRIVALS: "15.26571 11.81111 9.9387 9.24223 9.74909 12.45506 23.78485 252.69666",
}


@pytest.mark.parametrize("scenario", MEAN_JOBS)
def test_known_values(scenario):
    expected = np.array(MEAN_JOBS[scenario].split(), dtype=float)
    found = [approximate_mean_jobs(scenario, level) for level in range(1, len(expected) + 2)]
    assert found == pytest.approx([*expected, math.inf], rel=1e-5)
    assert best_static_level(scenario) == 1 + expected.argmin()
    assert best_static_level(scenario, lambda jobs: jobs) == 1 + expected.argmin()


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    rates=st.lists(st.floats(0.2, 5), min_size=1, max_size=6),
    load=st.floats(0.05, 0.98),
    scv=st.floats(1, 50),
    mean=st.floats(0.001, 1000),
)
def test_the_formula_is_exact_for_poisson_arrivals_and_h_star_sizes(rates, load, scv, mean):
    scenario = Scenario(
        server={"rates": rates},
        arrivals={"rate": load * rates[-1] / mean},
        sizes={"distribution": "degenerate-hyperexponential", "mean": mean, "scv": scv},
    )
    exact = evaluate_exact(scenario, TablePolicy.static(len(rates), len(rates))).mean_jobs
    assert approximate_mean_jobs(scenario, len(rates)) == pytest.approx(exact, rel=1e-6)


def h_star_law(scenario, level, most=1500):
    """The law of the number of jobs, from the flow of probability across each cut.

    A departure from a full server takes with it the zero-size jobs at the head of the queue.
    """
    zero = 1 - scenario.mean_size / scenario.mean_residual_size
    jobs = np.arange(most + 1)
    leaving = scenario.rates[np.minimum(jobs, level)] / scenario.mean_residual_size
    law = np.zeros(most + 1)
    law[most] = 1e-200
    for n in range(most - 1, -1, -1):
        if n >= level - 1:
            down = (law * leaving)[n + 1 :] @ zero ** np.arange(most - n)
        else:
            down = law[n + 1] * leaving[n + 1]
        law[n] = down / (scenario.arrival_rate * (1 if n >= level else 1 - zero))
    return law / law.sum()


def test_the_whole_distribution_is_exact_for_h_star_sizes_and_serves_any_cost():
    scenario, jobs = load_scenario("paper-scv19-0.7"), np.arange(1501)
    laws = [h_star_law(scenario, level) for level in range(1, 8)]
    for level, law in enumerate(laws, 1):
        found = static_distribution(scenario, level).probability(jobs[:100])
        assert found == pytest.approx(law[:100], rel=1e-6)
    costs = [lambda n: n > 5, lambda n: n > 150, lambda n: n**2, math.sqrt]
    best = [1 + np.argmin(np.array(laws) @ [cost(n) for n in jobs]) for cost in costs]
    assert [best_static_level(scenario, cost) for cost in costs] == best
    assert len(set(best)) > 2


def test_thousands_of_levels_do_not_overflow():
    server = {"curve": "multiserver", "rate": 1.0, "levels": 4096}
    scenario = Scenario(server=server, arrivals={"rate": 3000.0}, sizes={"mean": 1.0})
    assert approximate_mean_jobs(scenario, best_static_level(scenario)) == pytest.approx(3000)


def test_the_continuous_law_is_proposition_2():
    scenario = VARIABLE_ARRIVALS.replace({"arrivals.rate": 0.4, "sizes.mean": 2.0})
    law, level, power = stationary_law(scenario, 4), 4, 20 / 23

    def weight(x):
        log_f = quad(lambda u: math.log(0.8 / (1.25 - u**2 / 150)), 0, min(x, level))[0]
        return math.exp(power * (log_f + max(x - level, 0) * math.log(0.8 / (1.25 - 16 / 150))))

    def integral(function, end=200):
        return quad(function, 0, end, points=[min(level, end)])[0]

    total = integral(weight)
    for x, jobs in [(0.5, 0.5), (4, 4), (6, 24)]:
        share = integral(weight, x) / total
        assert law.workload_cdf(20 * x) == pytest.approx(share, rel=1e-5)
        assert law.jobs_cdf(jobs) == pytest.approx(share, rel=1e-5)
        assert law.workload_density(20 * x) == pytest.approx(weight(x) / total / 20, rel=1e-5)
    mean_jobs = integral(lambda x: (min(x, level) + 10 * max(x - level, 0)) * weight(x)) / total
    assert law.mean_jobs == pytest.approx(mean_jobs, rel=1e-5)
    assert law.mean_workload == pytest.approx(20 * integral(lambda x: x * weight(x)) / total, 1e-5)


def test_a_level_that_jumps_gives_two_exponential_pieces():
    problem = DiffusionProblem(drift=lambda k: np.where(k > 1, 2.0, -0.5), max_level=3)
    law = stationary_law(problem, lambda w: 0 if w < 3.3 else 3)
    below, above = 2 * math.expm1(1.65), math.exp(1.65) / 2
    assert law.workload_cdf(3.3) == pytest.approx(below / (below + above), rel=1e-6)


@settings(derandomize=True, deadline=None)
@given(work=st.floats(0, 1e4), level=st.floats(0, 13))
def test_the_collapse_map_and_its_inverse(work, level):
    problem = DiffusionProblem.from_scenario(PAPER)
    jobs = problem.jobs(work, level)
    assert jobs == pytest.approx(min(work, 10 * level) / 10 + max(work - 10 * level, 0))
    assert problem.workload(jobs, level) == pytest.approx(work)


@pytest.mark.parametrize("scenario", [PAPER, VARIABLE_ARRIVALS, load_scenario("database")])
def test_scaled_systems_start_at_the_queue_and_tend_to_the_diffusion(scenario):
    assert scaled_scenario(scenario, 1).rates == pytest.approx(scenario.rates)
    limit = stationary_law(scenario, 6).mean_jobs
    errors = [
        approximate_mean_jobs(scaled_scenario(scenario, r), 6 * r) / r - limit for r in (32, 128)
    ]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: approximate_mean_jobs(PAPER, 14), "level: must be a whole number from 1 to 13"),
        (lambda: static_distribution(PAPER, 9), "no steady state"),
        (lambda: stationary_law(PAPER, 9), "no steady state"),
        (lambda: stationary_law(PAPER, lambda w: 1 - w), "level: is negative"),
        (lambda: best_static_level(PAPER, lambda jobs: math.nan), "cost"),
        (lambda: scaled_scenario(PAPER, 0), "scale"),
        (lambda: scaled_scenario(PAPER, 400), "scale: must be a whole number from 1 to 315"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
