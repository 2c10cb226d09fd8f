"""The problem cut into cells, free of units, in the form that the compiled sweeps take.

With ``x = w / m_e``, ``s = m_e / m``, ``a(k) = 2 m_e theta(k) / sigma^2`` and
``H = G sigma^2 / (2 m_e)``, the optimality equation for the average cost v is

    H'(x) = v - min over k <= x of [s x + (1 - s) k - a(k) H(x)],    H(0) = 0.

A policy is an array of choices. ``choices[i] = j <= i`` holds the level at ``edges[j]`` across cell
i, and ``choices[i] = i + 1`` serves everyone (k = x). The equation is then linear in each cell.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdlps_baselines.diffusion.problem import DiffusionProblem
from sdlps_gym import InputError
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.jit import jit

Choices = NDArray[np.int64]

_CELLS_PER_LEVEL = 65  # odd, so that no candidate level lies halfway between two whole ones
_MOST_EVEN_CELLS = 70_000
_GROWTH = 0.004  # relative growth from cell to cell, near 0 and beyond the highest level
_REACH = 4096  # the grid's length, in units of the highest level plus the tail's decay length


class Grid(NamedTuple):
    """Cell edges in x, and the candidate levels: those edges that do not pass the highest level."""

    edges: Floats
    stretch: float  # s
    decay: Floats  # a at each candidate
    mean_decay: Floats  # a averaged from each candidate to the next
    peak: int  # the most efficient candidate
    parent: Choices  # the previous corner of the concave hull of the candidates up to each one
    slope: Floats  # the hull's slope from that corner
    jump: Choices  # a farther corner, for searching in logarithmic time


def build_grid(
    problem: DiffusionProblem, through: float = 0.0, most_even_cells: int = _MOST_EVEN_CELLS
) -> Grid:
    """The grid of a problem, with an edge at x = ``through`` if it reaches that far."""
    top = problem.max_level
    per_level = min(_CELLS_PER_LEVEL, most_even_cells // top) | 1
    even = np.arange(top * per_level + 1) / per_level
    decay = problem._decay(even)
    best = int(decay.argmax())
    near_peak = np.linspace(even[max(best - 1, 0)], even[min(best + 1, even.size - 1)], 1025)
    near_decay = problem._decay(near_peak)
    if near_decay.max() <= 0:
        raise InputError(f"drift: must be positive at some level from 0 to {top}")
    summit = near_peak[near_decay.argmax()] if near_decay.max() > decay[best] else even[best]

    even_length = 1 / (per_level * _GROWTH)  # where growing cells are as wide as the even ones
    first_length = 1 / max(1.0, np.abs(decay[: per_level + 1]).max())
    head = growing_edges(first_length, min(top, even_length), _GROWTH)
    tail_length = 1 / near_decay.max()
    tail = top + growing_edges(even_length, _REACH * (top + tail_length), _GROWTH)
    edges = np.unique(np.concatenate((even, head, tail, [summit, min(through, tail[-1])])))

    levels = edges[edges <= top]
    decay = problem._decay(levels)
    middles = problem._decay((levels[:-1] + levels[1:]) / 2)
    mean_decay = (decay[:-1] + 4 * middles + decay[1:]) / 6
    stretch = problem.mean_residual_size / problem.mean_size
    peak = most_efficient(decay, stretch)
    return Grid(edges, stretch, decay, mean_decay, peak, *_concave_hulls(levels, decay))


def levels_at(grid: Grid, choices: Choices, x: Floats) -> Floats:
    """A policy's level at each x; after its last choice it holds the most efficient one."""
    cells = np.searchsorted(grid.edges[: choices.size + 1], x, side="right") - 1
    return np.minimum(grid.edges[np.append(choices, grid.peak)[cells]], x)


def growing_edges(length: float, end: float, growth: float) -> Floats:
    """Edges from 0 to just short of ``end``; the cell at x is ``growth (length + x)`` wide."""
    return length * np.expm1(np.arange(0, np.log1p(end / length), growth))


def most_efficient(speeds: Floats, stretch: float) -> int:
    """The index of the greatest speed. Among equals, the one that holds work in fewest jobs."""
    return int(np.flatnonzero(speeds == speeds.max())[-1 if stretch > 1 else 0])


@jit
def _concave_hulls(levels: Floats, decay: Floats) -> tuple[Choices, Floats, Choices]:
    """The upper hull of every prefix of the curve, as one tree with skew-binary jump pointers."""
    parent = np.zeros(levels.size, np.int64)
    jump, depth = parent.copy(), parent.copy()
    slope = np.full(levels.size, np.inf)
    for new in range(1, levels.size):
        corner = new - 1
        while True:
            slope[new] = (decay[new] - decay[corner]) / (levels[new] - levels[corner])
            if corner == 0 or slope[new] < slope[corner]:
                break
            corner = parent[corner]
        parent[new], depth[new] = corner, depth[corner] + 1
        far = jump[corner]
        balanced = depth[corner] - depth[far] == depth[far] - depth[jump[far]]
        jump[new] = jump[far] if balanced else corner
    return parent, slope, jump
