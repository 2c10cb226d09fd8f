"""Compiled passes over the cells. ``grid`` defines x, s, a, H and choices."""

import math

import numpy as np

from sdlps_baselines.diffusion.grid import Choices, Grid
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.jit import inline, jit

# Beyond these, only the sign of H and that it is enormous matter.
_HUGE = 1e150
_MOST_EXPONENT = 300.0

ROUNDING = 1e-13  # a relative gain below this does not change a choice

Terms = tuple[float, float, float]  # a cell's a, and its cost as ``base + rise x``


@inline
def _best_choice(grid: Grid, cell: int, gradient: float) -> int:
    """The global minimiser of ``(1 - s) k - a(k) H``: a corner of the curve's concave hull."""
    price = (1 - grid.stretch) / max(gradient, 1 / _HUGE)
    choice = min(cell + 1, grid.decay.size - 1)
    while choice > 0 and grid.slope[choice] <= price:
        far = grid.jump[choice]
        choice = far if grid.slope[far] <= price else grid.parent[choice]
    return choice


@inline
def _terms(grid: Grid, cell: int, choice: int) -> Terms:
    """The cell's terms when the cost is the number of jobs."""
    if choice > cell:
        return grid.mean_decay[cell], 0.0, 1.0
    return grid.decay[choice], (1 - grid.stretch) * grid.edges[choice], grid.stretch


@inline
def _moments(z: float) -> tuple[float, float, float]:
    """``exp(-z)``, and the integrals of ``exp(-z t)`` and ``t exp(-z t)`` over t in [0, 1]."""
    if abs(z) < 1e-3:
        first = 1 / 2 - z * (1 / 3 - z * (1 / 8 - z / 30))
        zeroth = 1 - z * (1 / 2 - z * (1 / 6 - z / 24))
        return 1 - z * zeroth, zeroth, first
    z = max(z, -_MOST_EXPONENT)
    fall = math.exp(-z)
    zeroth = (1 - fall) / z
    return fall, zeroth, (zeroth - fall) / z


@inline
def _cross(grid: Grid, cell: int, choice: int, cost: float, start: float, forward: bool) -> float:
    return _carry(grid, cell, _terms(grid, cell, choice), cost, start, forward)


@inline
def _carry(grid: Grid, cell: int, terms: Terms, cost: float, start: float, forward: bool) -> float:
    """H at one edge of a cell from its value ``start`` at the other, in closed form."""
    decay, base, rise = terms
    width = grid.edges[cell + 1] - grid.edges[cell]
    step, end = (-width, grid.edges[cell + 1]) if forward else (width, grid.edges[cell])
    fall, zeroth, first = _moments(decay * step)
    value = fall * start + step * ((base + rise * end - cost) * zeroth + rise * step * first)
    return min(max(value, -_HUGE), _HUGE)


@inline
def _tail_jobs(grid: Grid, edge: int) -> float:
    """The mean number of jobs beyond an edge, when the most efficient level is held there."""
    mean_x = grid.edges[edge] + 1 / grid.decay[grid.peak]
    return grid.stretch * mean_x + (1 - grid.stretch) * grid.edges[grid.peak]


@jit
def fluid_choices(grid: Grid) -> Choices:
    """In every cell, the fastest level that the workload can fill."""
    choices = np.empty(grid.edges.size - 1, np.int64)
    for cell in range(choices.size):
        choices[cell] = _best_choice(grid, cell, _HUGE)
    return choices


@jit
def evaluate(grid: Grid, choices: Choices, reflected: bool) -> tuple[float, Floats, int]:
    """A policy's average cost, its H at the edges, and the edge where its density peaks.

    After the last choice the workload is ``reflected``, or else meets the most efficient level.
    """
    terms = np.empty((3, choices.size))
    for cell in range(choices.size):
        terms[0, cell], terms[1, cell], terms[2, cell] = _terms(grid, cell, choices[cell])
    return evaluate_terms(grid, terms, _tail_jobs(grid, choices.size), reflected)


@jit
def evaluate_terms(
    grid: Grid, terms: Floats, beyond: float, reflected: bool
) -> tuple[float, Floats, int]:
    """``evaluate`` for any cost, from a column of terms for each cell and its mean ``beyond`` them.

    The cost is the v at which H(0) = 0, which is the Newton-Raphson update; written as a ratio of
    two integrals of the density, it can be scaled so that nothing overflows.
    """
    cells, decays, bases, rises = terms.shape[1], terms[0], terms[1], terms[2]
    log_density = np.zeros(cells + 1)
    for cell in range(cells):
        width = grid.edges[cell + 1] - grid.edges[cell]
        log_density[cell + 1] = log_density[cell] - decays[cell] * width
    mode = int(log_density.argmax())
    density = np.exp(log_density - log_density[mode])

    mass = 0.0 if reflected else density[cells] / grid.decay[grid.peak]
    total = mass * beyond
    for cell in range(cells):
        decay, base, rise = decays[cell], bases[cell], rises[cell]
        width = grid.edges[cell + 1] - grid.edges[cell]
        edge, step = (cell, width) if decay >= 0 else (cell + 1, -width)
        _, zeroth, first = _moments(decay * step)
        weight = density[edge] * width
        mass += weight * zeroth
        total += weight * ((base + rise * grid.edges[edge]) * zeroth + rise * step * first)
    cost = total / mass

    # Errors shrink in the direction in which the density grows, so the two passes meet at its peak.
    gradient = np.zeros(cells + 1)
    for cell in range(mode):
        own = decays[cell], bases[cell], rises[cell]
        gradient[cell + 1] = _carry(grid, cell, own, cost, gradient[cell], True)
    gradient[cells] = 0.0 if reflected else (beyond - cost) / grid.decay[grid.peak]
    for cell in range(cells - 1, max(mode - 1, 0), -1):
        own = decays[cell], bases[cell], rises[cell]
        gradient[cell] = _carry(grid, cell, own, cost, gradient[cell + 1], False)
    return cost, gradient, mode


@inline
def _improved(grid: Grid, cell: int, choice: int, cost: float, left: float, right: float) -> int:
    """A better choice than one that takes H from ``left`` to ``right``, or else that one."""
    rival = _best_choice(grid, cell, (left + right) / 2)
    if rival == choice:
        return choice
    if _terms(grid, cell, rival)[0] >= 0:
        gain = left - _cross(grid, cell, rival, cost, right, False)
    else:
        gain = _cross(grid, cell, rival, cost, left, True) - right
    return rival if gain > ROUNDING * (abs(left) + abs(right)) else choice


@jit
def sweep_backward(
    grid: Grid, choices: Choices, free: int, cost: float, gradient: Floats, mode: int
) -> int:
    """Improve the first ``free`` choices in place, given what ``evaluate`` said; count the changes.

    Algorithm 2 solves the optimality equation backward, choosing as it goes. Below the density's
    peak that magnifies every error, and where H turns negative it picks the worst level on purpose.
    From either point down, the choices answer the present policy's H, which also lowers the cost.
    """
    changes, right, trusted = 0, gradient[free], True
    for cell in range(free - 1, -1, -1):
        choice = choices[cell]
        left = _cross(grid, cell, choice, cost, right, False) if trusted else 0.0
        trusted = trusted and cell >= mode and left >= 0
        if not trusted:
            left, right = gradient[cell], gradient[cell + 1]
        choices[cell] = _improved(grid, cell, choice, cost, left, right)
        if choices[cell] != choice:
            changes += 1
            left = _cross(grid, cell, choices[cell], cost, right, False)
        right = left
    return changes


@jit
def passage_times(grid: Grid, choices: Choices) -> Floats:
    """Minus the derivative of H in v (the paper's g), for a policy that ends at the peak level."""
    times = np.full(choices.size + 1, 1 / grid.decay[grid.peak])
    for cell in range(choices.size - 1, -1, -1):
        width = grid.edges[cell + 1] - grid.edges[cell]
        fall, zeroth, _ = _moments(_terms(grid, cell, choices[cell])[0] * width)
        times[cell] = min(fall * times[cell + 1] + width * zeroth, _HUGE)
    return times


@jit
def sweep_forward(grid: Grid, choices: Choices, cost: float, ceiling: Floats) -> tuple[int, float]:
    """Algorithm 1's pass: choose forward from H(0) = 0 until H is negative or meets ``ceiling``.

    Fills ``choices``, and returns the edge at which it stopped and H there.
    """
    left, choice = 0.0, 0
    for cell in range(choices.size):
        if left < 0 or left >= ceiling[cell]:
            return cell, left
        guess = _cross(grid, cell, choice, cost, left, True)
        choice = choices[cell] = _best_choice(grid, cell, (left + guess) / 2)
        left = _cross(grid, cell, choice, cost, left, True)
    return choices.size, left
