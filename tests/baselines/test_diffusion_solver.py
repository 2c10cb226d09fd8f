"""The diffusion control problem against known figures, closed forms and a general ODE solver."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

from sdlps_baselines.diffusion import DiffusionProblem, cost_bounds, solve_diffusion, stationary_law
from sdlps_gym import ConvergenceError, InputError, Scenario, load_scenario

METHODS = ("newton", "bisection")
AVERAGE_COSTS = {
    "paper-scv4-0.7": 2.2495,
    "paper-scv4-0.8": 3.4566,
    "paper-scv4-0.9": 5.6008,
    "paper-scv19-0.7": 3.594,
    "paper-scv19-0.8": 7.6099,
    "paper-scv19-0.9": 16.011,
}


def two_humps(k):
    return 0.3 * np.exp(-((k - 2) ** 2)) + 0.6 * np.exp(-((k - 7) ** 2)) - 0.1


def problem_with(drift=two_humps, **changes):
    fields = {"max_level": 10, "arrival_rate": 0.4, "mean_size": 2.5, "size_scv": 3.0}
    return DiffusionProblem(drift=drift, **fields | changes)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("name", "cost"), AVERAGE_COSTS.items())
def test_average_costs_on_the_papers_cases(name, cost, method):
    assert solve_diffusion(name, method).average_cost == pytest.approx(cost, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", [0.001, 1000])
def test_units_of_time_and_work_change_nothing(unit, method):
    scenario = load_scenario("paper-scv19-0.8")
    faster = {"arrivals.rate": 0.8 * unit, "server.rate": 1.25 * unit}
    smaller = {"arrivals.rate": 0.8 * unit, "sizes.mean": 1 / unit}
    cost = solve_diffusion(scenario, method).average_cost
    for changes in (faster | {"server.curvature": unit / 150}, smaller):
        changed = solve_diffusion(scenario.replace(changes), method)
        assert changed.average_cost == pytest.approx(cost, rel=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_constant_drift_has_a_closed_form(method):
    """With sizes less variable than exponential, nobody is served, and jobs are w / m."""
    problem = problem_with(lambda k: 0.2, size_scv=0.5)
    solution = solve_diffusion(problem, method)
    assert solution.average_cost == pytest.approx(problem.variance / (2 * 0.2 * 2.5), rel=1e-8)
    work = np.array([0, 1, 30, 1e4, 1e9])
    assert solution.value_gradient(work) == pytest.approx(work / (0.2 * 2.5), rel=1e-6)
    assert not solution.level(work).any()


@pytest.mark.parametrize("size_scv", [0.3, 3.0])
def test_a_general_ode_solver_finds_the_same_gradient_and_level(size_scv):
    problem = problem_with(size_scv=size_scv)
    solution = solve_diffusion(problem)
    m, m_e, half_variance = 2.5, problem.mean_residual_size, problem.variance / 2

    def best(w, gradient):
        k = np.linspace(0, min(w / m_e, 10), 4001)
        terms = w / m + k * (1 - m_e / m) - two_humps(k) * gradient
        return k[terms.argmin()], terms.min()

    def slope(w, gradient):
        return (solution.average_cost - best(max(w, 0), gradient)[1]) / half_variance

    work = np.linspace(40 * m_e, 0, 38)
    # Backward, the error of any starting value dies out.
    path = solve_ivp(slope, (150 * m_e, 0), [0.0], t_eval=work, rtol=1e-8, atol=1e-8).y[0]
    assert solution.value_gradient(work) == pytest.approx(path, rel=1e-3, abs=1e-4 * path.max())
    levels = [best(*point)[0] for point in zip(work, path, strict=True)]
    assert solution.level(work) == pytest.approx(levels, abs=0.02)


def test_the_level_jumps_between_humps():
    problem = problem_with(size_scv=0.3)
    levels = solve_diffusion(problem).level(np.linspace(0, 40, 4000))
    assert np.diff(levels).max() > 3
    assert not ((levels > 3) & (levels < 5)).any()


@pytest.mark.parametrize("method", METHODS)
def test_exponential_sizes_give_the_fluid_policy(method):
    problem = problem_with(size_scv=1.0)
    x = np.linspace(0, 15, 31)
    fluid = [max(np.linspace(0, min(top, 10), 2001), key=two_humps) for top in x]
    solution = solve_diffusion(problem, method)
    assert solution.level(2.5 * x) == pytest.approx(fluid, abs=0.02)
    assert solution.average_cost == pytest.approx(cost_bounds(problem, 0).fluid_continuation)
    assert solution.efficient_level == pytest.approx(7, abs=1e-3)


def test_bounds_close_on_the_optimum_from_both_sides():
    solution = solve_diffusion("paper-scv4-0.8")
    lower, upper = np.transpose([cost_bounds("paper-scv4-0.8", w) for w in (0, 2, 10, 30, 60)])
    assert (np.diff([*lower, solution.average_cost, *upper[::-1]]) > 0).all()
    assert upper[0] == pytest.approx(solution.iterates[0])
    assert cost_bounds("paper-scv4-0.8", 1e12) == pytest.approx([solution.average_cost] * 2)


def test_a_finite_buffer_with_constant_drift_is_a_truncated_exponential():
    problem = problem_with(lambda k: 0.2, size_scv=1.0)
    scale, buffer = problem.variance / 0.4, 7.3
    mean_work = scale - buffer / math.expm1(buffer / scale)
    assert cost_bounds(problem, buffer).finite_buffer == pytest.approx(mean_work / 2.5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("size_scv", "arrival_scv"), [(0, 1), (0, 1e-3), (1, 0), (20, 0)])
def test_a_density_that_spans_thousands_of_powers_of_ten(size_scv, arrival_scv, method):
    """With 3500 of 4096 servers busy, hardly anybody waits."""
    scenario = Scenario(
        server={"curve": "multiserver", "rate": 1.0, "levels": 4096},
        arrivals={"rate": 3500.0},
        sizes={"mean": 1.0},
    )
    problem = dataclasses.replace(
        DiffusionProblem.from_scenario(scenario), size_scv=size_scv, arrival_scv=arrival_scv
    )
    solution = solve_diffusion(problem, method)
    assert solution.average_cost == pytest.approx(3500, rel=2e-3)
    assert np.isfinite(solution.value_gradient(np.linspace(0, 1e5, 100))).all()
    law = stationary_law(problem, solution.level)
    assert law.mean_jobs == pytest.approx(solution.average_cost, rel=1e-4)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    rates=st.lists(st.floats(0.1, 10), min_size=1, max_size=12),
    load=st.floats(0.05, 0.98),
    scv=st.floats(0.1, 50),
)
def test_no_fixed_level_beats_the_solution_on_a_random_curve(rates, load, scv):
    scenario = Scenario(
        server={"rates": rates},
        arrivals={"rate": load * max(rates)},
        sizes={"distribution": "gamma", "mean": 1.0, "scv": scv},
    )
    cost = solve_diffusion(scenario).average_cost
    assert solve_diffusion(scenario, "bisection").average_cost == pytest.approx(cost, rel=1e-4)
    for level in scenario.stable_levels[:4]:
        assert cost <= stationary_law(scenario, level).mean_jobs * (1 + 1e-4)


def test_bisection_doubles_from_one_and_never_guesses_below_a_failed_guess():
    assert solve_diffusion("paper-scv19-0.8", "bisection").iterates[:6] == (1, 2, 4, 8, 6, 7)


def test_a_drift_may_take_single_numbers_and_a_solution_can_be_pickled():
    scalar = problem_with(lambda k: math.cos(k) if k < 2 else math.cos(2))
    vector = problem_with(lambda k: np.cos(np.minimum(k, 2)))
    cost = solve_diffusion(vector).average_cost
    assert solve_diffusion(scalar).average_cost == pytest.approx(cost)
    solution = solve_diffusion("database")
    assert pickle.loads(pickle.dumps(solution)).level(3.0) == solution.level(3.0)


@pytest.mark.parametrize("method", METHODS)
def test_too_few_iterations_are_an_error(method):
    with pytest.raises(ConvergenceError, match="after 2 iterations"):
        solve_diffusion("paper-scv19-0.9", method, max_iterations=2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve_diffusion(problem_with(lambda k: -1.0)), "drift: must be positive"),
        (lambda: solve_diffusion(problem_with(np.log)), "drift: is not finite at 0"),
        (lambda: solve_diffusion(problem_with(math.log)), "drift: must map"),
        (lambda: solve_diffusion(problem_with(size_scv=0, arrival_scv=0)), "both deterministic"),
        (lambda: solve_diffusion("database", "newtn"), "did you mean 'newton'"),
        (lambda: solve_diffusion("database", tolerance=0), "tolerance"),
        (lambda: solve_diffusion("database").level(-1), "workload"),
        (lambda: cost_bounds("database", math.nan), "workload"),
        (lambda: problem_with(mean_size=-1), "mean_size"),
        (lambda: problem_with(max_level=0), "max_level"),
        (lambda: problem_with(drift=3), "drift"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
