"""What the two algorithms return."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from sdlps_baselines.diffusion.grid import Choices, Grid, levels_at
from sdlps_baselines.diffusion.problem import DiffusionProblem
from sdlps_gym import InputError
from sdlps_gym.arrays import Floats


@dataclass(frozen=True, eq=False)
class DiffusionSolution:
    """The optimal control of the diffusion.

    ``average_cost`` is the diffusion's mean number of jobs, not that of the queue. ``iterates``
    are Newton's costs, from the fluid policy's down, or bisection's guesses. Beyond the workload
    ``continuation_point`` the policy is the fluid one.
    """

    problem: DiffusionProblem = field(repr=False)
    method: str
    average_cost: float
    continuation_point: float
    iterates: tuple[float, ...] = field(repr=False)
    _grid: Grid = field(repr=False)
    _choices: Choices = field(repr=False)
    _gradient: Floats = field(repr=False)

    @property
    def efficient_level(self) -> float:
        """The level of greatest drift, to which ``level`` tends as the workload grows."""
        return float(self._grid.edges[self._grid.peak])

    def level(self, workload: ArrayLike) -> Floats:
        """The optimal level k(w), a real number."""
        return levels_at(self._grid, self._choices, self._position(workload))

    def value_gradient(self, workload: ArrayLike) -> Floats:
        """G(w), the relative value function's slope: the future cost of one more unit of work."""
        x, grid = self._position(workload), self._grid
        edges = grid.edges[: self._gradient.size]
        beyond = np.maximum(x - edges[-1], 0) * grid.stretch / grid.decay[grid.peak]
        unit = 2 * self.problem.mean_residual_size / self.problem.variance
        return unit * (np.interp(x, edges, self._gradient) + beyond)

    def _position(self, workload: ArrayLike) -> Floats:
        work = np.asarray(workload, dtype=float)
        if not (work >= 0).all():
            raise InputError("workload: must be 0 or more")
        return work / self.problem.mean_residual_size
