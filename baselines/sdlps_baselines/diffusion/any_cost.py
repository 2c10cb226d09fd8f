"""The control problem for any cost c(Z, Q), which goes beyond the paper. ``grid`` has the symbols.

On the collapsed state ``Z = k`` and ``Q = s (x - k)``, so the optimality equation becomes

    H'(x) = v - min over k <= x of [c(k, s (x - k)) - a(k) H(x)],    H(0) = 0.

The minimum no longer lies on the drift's concave hull, so every candidate level is tried in every
cell, and the equation is solved by policy iteration.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sdlps_baselines.costs import no_finite_mean
from sdlps_baselines.diffusion import sweeps
from sdlps_baselines.diffusion.grid import Choices, Grid, build_grid, levels_at
from sdlps_baselines.diffusion.problem import DiffusionProblem
from sdlps_gym import ConvergenceError, Cost
from sdlps_gym.arrays import Floats, Ints

_MOST_CANDIDATES, _MOST_ITERATIONS = 512, 200
_LEAST_GAIN = 1e-7

Rate = Callable[[ArrayLike, ArrayLike], Floats]  # a cost per unit time at (Z, Q)


class CostSolution(NamedTuple):
    """The diffusion's least average cost, its choice in each cell, and H at the cells' edges."""

    average_cost: float
    grid: Grid
    choices: Choices
    gradient: Floats
    rate: Rate  # the cost that was solved for

    def confirms(self, serving: int, waiting: Ints) -> NDArray[np.bool_]:
        """Whether the cost supports one more job in service, where only rounding k(w) admits it.

        Beside a threshold k(w) is pinned by the cost, and its nearest whole level can be far from
        the best. So the optimality equation compares the two, by the cost's slope at this state.
        """
        grid, rate, x = self.grid, self.rate, serving + 1 + (waiting - 1) / self.grid.stretch
        half_a_job = 0.5 / max(grid.stretch - 1, 1)
        beyond_rounding = levels_at(grid, self.choices, x) > serving + 1 + half_a_job
        now = rate(serving, waiting)
        saving = now - rate(serving + 1, waiting - 1)
        saving += (grid.stretch - 1) * (now - rate(serving, waiting - 1))
        slower = -np.diff(
            np.interp([serving, serving + 1], grid.edges[: grid.decay.size], grid.decay)
        )
        return beyond_rounding | (saving >= slower * np.interp(x, grid.edges, self.gradient))


def _between(rate: Rate, serving: ArrayLike, waiting: ArrayLike) -> Floats:
    """The cost at real numbers of jobs, linear on triangles between the whole ones.

    The triangles meet along lines of constant Z + Q, so a cost of Z + Q alone stays one.
    """
    z_part, z = np.modf(np.asarray(serving, float))
    q_part, q = np.modf(np.maximum(waiting, 0.0))
    upper = z_part + q_part > 1
    z_weight, q_weight = np.where(upper, 1 - q_part, z_part), np.where(upper, 1 - z_part, q_part)
    corner = (1 - z_weight - q_weight) * rate(z + upper, q + upper)
    return corner + z_weight * rate(z + 1, q) + q_weight * rate(z, q + 1)


def _blurred(cost: Cost, max_level: int, blur: float) -> Rate:
    """The mean cost at whole (Z, Q), if Q has a normal error of this standard deviation."""
    from scipy.ndimage import gaussian_filter1d

    width = (cost.threshold or 0) + int(8 * blur) + 1  # Beyond it, the cost is taken as smooth.
    sharp = cost.rate(np.arange(max_level + 2)[:, None], np.arange(2 * width))
    table = gaussian_filter1d(sharp, blur, mode="nearest")

    def rate(serving: ArrayLike, waiting: ArrayLike) -> Floats:
        near = table[np.asarray(serving, int), np.minimum(waiting, width).astype(int)]
        return np.where(np.less(waiting, width), near, cost.rate(serving, waiting))

    return rate


def solve_for_cost(problem: DiffusionProblem, cost: Cost, blur: float = 0.0) -> CostSolution:
    """The optimal control for this cost, if the collapse is off by about ``blur`` jobs."""
    whole = _blurred(cost, problem.max_level, blur) if blur > 0 else cost.rate
    grid = build_grid(problem, most_even_cells=_MOST_CANDIDATES)
    if cost.growth * grid.stretch >= grid.decay[grid.peak]:
        raise no_finite_mean(cost.growth, "in the diffusion")
    middles, levels = (grid.edges[:-1] + grid.edges[1:]) / 2, grid.edges[: grid.decay.size]
    cells = np.arange(middles.size)

    def at_state(serving: ArrayLike, waiting: ArrayLike) -> Floats:
        return _between(whole, serving, waiting)

    def rate(level: Floats, x: Floats) -> Floats:
        return at_state(level, grid.stretch * (x - level))

    # A column for each level that may be held, and a last one for serving everyone.
    held = _candidates(grid, problem.max_level)
    costs = np.column_stack((rate(levels[held], middles[:, None]), np.full(cells.size, np.inf)))
    costs[:, :-1][held > cells[:, None]] = np.inf
    costs[: levels.size - 1, -1] = rate(middles[: levels.size - 1], middles[: levels.size - 1])
    decays = np.tile(np.append(grid.decay[held], 0.0), (cells.size, 1))
    decays[: levels.size - 1, -1] = grid.mean_decay
    beyond = float(rate(levels[grid.peak], grid.edges[-1] + 1 / grid.decay[grid.peak]))

    chosen = np.where(np.isfinite(costs), decays, -np.inf).argmax(1)  # the fluid policy
    for _ in range(_MOST_ITERATIONS):
        terms = np.stack((decays[cells, chosen], costs[cells, chosen], np.zeros(cells.size)))
        average, gradient, _ = sweeps.evaluate_terms(grid, terms, beyond, False)
        worth = costs - decays * ((gradient[:-1] + gradient[1:]) / 2)[:, None]
        best, present = worth.argmin(1), worth[cells, chosen]
        better = present - worth[cells, best] > _LEAST_GAIN * (terms[1] + np.abs(present))
        if not better.any():
            choices = np.where(chosen == held.size, cells + 1, np.append(held, 0)[chosen])
            return CostSolution(average, grid, choices, gradient, at_state)
        chosen = np.where(better, best, chosen)
    raise ConvergenceError(f"policy iteration did not settle in {_MOST_ITERATIONS} rounds")


def _candidates(grid: Grid, top: int) -> Choices:
    """The edges that may be held as levels: evenly spaced ones, and the most efficient."""
    steps = top * (_MOST_CANDIDATES // top | 1) if top <= _MOST_CANDIDATES else _MOST_CANDIDATES
    even = np.searchsorted(grid.edges, np.linspace(0, top, steps + 1) - 1e-9)
    return np.union1d(even, grid.peak)
