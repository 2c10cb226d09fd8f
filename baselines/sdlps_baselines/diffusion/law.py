"""The steady state of the workload diffusion under any k(w) (Lemma 1 and Proposition 2).

The density is proportional to ``exp(-2 / sigma^2 * integral of theta(k(u)) du)``. It is integrated
here on a grid of its own, so that it checks the two algorithms.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sdlps_baselines.diffusion.grid import growing_edges
from sdlps_baselines.diffusion.problem import (
    DiffusionProblem,
    ProblemLike,
    as_problem,
    sample,
)
from sdlps_gym import InputError
from sdlps_gym.arrays import Floats
from sdlps_gym.model.spec import require_number

_GROWTH = 5e-4
_EVEN_CELLS = 1 << 16  # across the levels, where the drift has its detail
_NEAR, _FAR = 1e-4, 1e15  # the scales, in m_e, of the shortest and the longest workloads
_JUMP = 0.05  # a cell across which the level changes by more than this is halved
_HALVINGS = 16
_MOST_CELLS = 1 << 21


@dataclass(frozen=True, eq=False)
class StationaryLaw:
    """The steady-state distributions of the diffusion's workload and number of jobs."""

    mean_workload: float
    mean_jobs: float
    _edges: Floats = field(repr=False)
    _log_density: Floats = field(repr=False)  # at the edges
    _mass: Floats = field(repr=False)  # of each cell
    _jobs: Floats = field(repr=False)  # at each cell's left edge, and at its right

    def workload_density(self, workload: ArrayLike) -> Floats:
        """The probability density of the workload."""
        points = np.asarray(workload, dtype=float)
        return np.exp(np.interp(points, self._edges, self._log_density, left=-np.inf))

    def workload_cdf(self, workload: ArrayLike) -> Floats:
        """The probability of at most this workload."""
        below = np.concatenate(([0.0], np.cumsum(self._mass)))
        return np.interp(np.asarray(workload, dtype=float), self._edges, below)

    def jobs_cdf(self, jobs: ArrayLike) -> Floats:
        """The probability of at most this (real) number of jobs."""
        left, right = self._jobs
        span = np.maximum(right - left, 1e-100)
        cdf = np.vectorize(lambda n: self._mass @ np.clip((n - left) / span, 0, 1), otypes=[float])
        return cdf(jobs)


def stationary_law(problem: ProblemLike, level: float | Callable[[Any], Any]) -> StationaryLaw:
    """The steady state under a fixed ``level``, or under a function from workload to level.

    A level that the workload cannot fill, or that is above the highest, acts as the most possible.
    """
    problem = as_problem(problem)
    if not callable(level):
        require_number("level", level, positive=False)
    unit = problem.mean_residual_size

    def allowed(work: Floats) -> Floats:
        levels = sample("level", level, work) if callable(level) else np.full(work.shape, level)
        if levels.min() < 0:
            raise InputError(f"level: is negative at workload {work[levels.argmin()]:g}")
        return np.minimum(levels, problem.max_level)

    edges = _edges(problem, allowed)
    widths = np.diff(edges)
    middles = edges[:-1] + widths / 2
    levels = allowed(middles)
    falls = problem._decay(np.minimum(levels, middles / unit)) * widths / unit
    log_density = np.concatenate(([0.0], -np.cumsum(falls)))
    log_density -= log_density.max()
    if log_density[-1] > -50:
        raise InputError("level: does not drain a long queue, so there is no steady state")

    # The density is exponential in each cell, which gives its mass and centre in closed form.
    steep = np.maximum(np.abs(falls), 1e-6)
    higher = np.exp(np.maximum(log_density[:-1], log_density[1:]))
    mass = higher * widths * -np.expm1(-steep) / steep
    lean = np.where(steep < 1e-3, steep / 12, 0.5 - 1 / steep + 1 / np.expm1(steep.clip(max=700)))
    centres = middles - np.sign(falls) * lean * widths
    shares = mass / mass.sum()
    return StationaryLaw(
        mean_workload=float(shares @ centres),
        mean_jobs=float(shares @ problem.jobs(centres, levels)),
        _edges=edges,
        _log_density=log_density - np.log(mass.sum()),
        _mass=shares,
        _jobs=problem.jobs([edges[:-1], edges[1:]], levels),
    )


def _edges(problem: DiffusionProblem, level: Callable[[Floats], Floats]) -> Floats:
    """Workloads that span every scale, and crowd round each jump in the level."""
    unit = problem.mean_residual_size
    even = np.linspace(0, problem.max_level, _EVEN_CELLS + 1)
    edges = unit * np.union1d(even, growing_edges(_NEAR, _FAR, _GROWTH))
    levels = np.minimum(level(edges), edges / unit)
    for _ in range(_HALVINGS):
        jumps = np.flatnonzero(np.abs(np.diff(levels)) > _JUMP)
        if not jumps.size or edges.size > _MOST_CELLS:
            break
        middles = (edges[jumps] + edges[jumps + 1]) / 2
        levels = np.insert(levels, jumps + 1, np.minimum(level(middles), middles / unit))
        edges = np.insert(edges, jumps + 1, middles)
    return edges
