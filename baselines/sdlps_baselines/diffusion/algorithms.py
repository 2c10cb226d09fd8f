"""Average-cost iteration by bisection (Algorithm 1) and by Newton-Raphson (Algorithm 2)."""

from typing import NamedTuple

import numpy as np

from sdlps_baselines.diffusion import sweeps
from sdlps_baselines.diffusion.grid import Choices, Grid, build_grid
from sdlps_baselines.diffusion.problem import ProblemLike, as_problem
from sdlps_baselines.diffusion.solution import DiffusionSolution
from sdlps_gym import ConvergenceError, InputError
from sdlps_gym.model.spec import require_number, suggest, whole_number

_TOLERANCE = 1e-10
_MAX_ITERATIONS = 200


class CostBounds(NamedTuple):
    """A lower bound (``finite_buffer``) and an upper bound on the diffusion's optimal cost."""

    finite_buffer: float
    fluid_continuation: float


def solve_diffusion(
    problem: ProblemLike,
    method: str = "newton",
    *,
    tolerance: float = _TOLERANCE,
    max_iterations: int = _MAX_ITERATIONS,
) -> DiffusionSolution:
    """Solve a scenario's diffusion control problem, or a ``DiffusionProblem``.

    It minimises the mean number of jobs, whatever the scenario's cost; for that cost, see
    ``diffusion_cost_policy``. ``method`` is ``"newton"`` or ``"bisection"``. The solver stops when
    the average cost is settled to the relative ``tolerance``, and raises ``ConvergenceError`` if
    ``max_iterations`` do not suffice.
    """
    methods = {"newton": _newton, "bisection": _bisection}
    if method not in methods:
        raise InputError(f"method: {method!r} is unknown; {suggest(method, methods)}")
    require_number("tolerance", tolerance, positive=True)
    whole_number("max_iterations", max_iterations, 1)
    problem = as_problem(problem)
    grid = build_grid(problem)
    cost, iterates, choices, free = methods[method](grid, tolerance, max_iterations)
    _, gradient, _ = sweeps.evaluate(grid, choices, False)
    switch = float(grid.edges[free] * problem.mean_residual_size)
    return DiffusionSolution(
        problem, method, cost, switch, tuple(iterates), grid, choices, gradient
    )


def cost_bounds(problem: ProblemLike, workload: float) -> CostBounds:
    """Bracket the optimal cost; both ends close on it exponentially fast as ``workload`` grows.

    ``finite_buffer`` is the optimum when work beyond ``workload`` is thrown away, and
    ``fluid_continuation`` the optimum among policies that are the fluid one from there on.
    """
    require_number("workload", workload, positive=False)
    problem = as_problem(problem)
    position = workload / problem.mean_residual_size
    grid = build_grid(problem, through=position)
    free, fluid = _edge_at(grid, position), sweeps.fluid_choices(grid)

    def optimum(choices: Choices, reflected: bool) -> float:
        costs = [sweeps.evaluate(grid, choices, reflected)[0]]
        _descend(grid, choices, free, reflected, costs, _TOLERANCE, _MAX_ITERATIONS)
        return costs[-1]

    lower = optimum(fluid[:free].copy(), reflected=True) if free else 0.0
    return CostBounds(lower, optimum(fluid[: max(free, grid.peak)], reflected=False))


def _edge_at(grid: Grid, position: float) -> int:
    return min(int(np.searchsorted(grid.edges, position)), grid.edges.size - 1)


def _newton(grid: Grid, tolerance: float, limit: int) -> tuple[float, list[float], Choices, int]:
    """Start from the fluid policy, and double the continuation point until that gains nothing."""
    choices = sweeps.fluid_choices(grid)
    free = _edge_at(grid, grid.edges[grid.decay.size - 1] + 1 / grid.decay[grid.peak])
    costs = [sweeps.evaluate(grid, choices[:free], False)[0]]
    settled = np.inf
    while True:
        _descend(grid, choices[:free], free, False, costs, tolerance, limit)
        if settled - costs[-1] <= tolerance * costs[-1]:
            break
        if free == choices.size:
            raise ConvergenceError("Newton's cost still fell at the farthest continuation point")
        settled, free = costs[-1], _edge_at(grid, 2 * grid.edges[free])

    # Workloads too rare to move the cost still need their best level: a queue can start there.
    choices = choices[:free]
    for _ in range(limit):
        cost, gradient, _ = sweeps.evaluate(grid, choices, False)
        if not sweeps.sweep_backward(grid, choices, free, cost, gradient, free):
            break
    return costs[-1], costs, choices, free


def _descend(
    grid: Grid,
    choices: Choices,
    free: int,
    reflected: bool,
    costs: list[float],
    tolerance: float,
    limit: int,
) -> None:
    """Take Newton steps on ``choices`` in place, and add each cost that is lower to ``costs``."""
    cost, gradient, mode = sweeps.evaluate(grid, choices, reflected)
    while len(costs) <= limit:
        sweeps.sweep_backward(grid, choices, free, cost, gradient, mode)
        cost, gradient, mode = sweeps.evaluate(grid, choices, reflected)
        gain = costs[-1] - cost
        if gain > 0:
            costs.append(cost)
        if gain <= tolerance * cost:
            return
        if not np.isfinite(cost):
            raise ConvergenceError("Newton's cost overflowed: the drift is too extreme")
    raise ConvergenceError(
        f"Newton's cost was still falling, at {cost:.8g}, after {limit} iterations"
    )


def _bisection(grid: Grid, tolerance: float, limit: int) -> tuple[float, list[float], Choices, int]:
    """A guess is too low if H turns negative, and attained if H meets the fluid policy's."""
    fluid = sweeps.fluid_choices(grid)
    fluid_cost, fluid_gradient, _ = sweeps.evaluate(grid, fluid, False)
    passage = sweeps.passage_times(grid, fluid)
    best, free = fluid, 0
    low, high = 0.0, np.inf
    guesses: list[float] = []
    while low < (1 - tolerance) * high or not low:
        if len(guesses) == limit:
            raise ConvergenceError(
                f"bisection had the cost between {low:.8g} and {high:.8g} after {limit} iterations"
            )
        guess = (low + high) / 2 if high < np.inf else max(2 * low, 1.0)
        guesses.append(guess)
        if guess >= fluid_cost:
            high = guess
            continue
        choices = fluid.copy()
        ceiling = fluid_gradient + (fluid_cost - guess) * passage
        edge, gradient = sweeps.sweep_forward(grid, choices, guess, ceiling)
        if gradient < 0:
            low = guess
        elif gradient >= ceiling[edge]:
            high, best, free = guess, choices, edge
        else:
            raise ConvergenceError(f"bisection could not tell whether {guess:.8g} is attainable")
    return high, guesses, best[: max(free, grid.peak)], free
