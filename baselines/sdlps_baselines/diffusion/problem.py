"""The diffusion control problem (section 4.2 of the paper), which both algorithms solve."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sdlps_gym import InputError, Scenario, load_scenario
from sdlps_gym.arrays import Floats
from sdlps_gym.model.server import MAX_LEVELS
from sdlps_gym.model.spec import require_number, whole_number
from sdlps_gym.scenarios.catalog import ScenarioLike
from sdlps_gym.simulation.load_test import shared_twin
from sdlps_gym.simulation.stability import require_stable_level

_LEAST_TOTAL_SCV = 1e-9  # below this, a trace's SCVs are rounding error


def modelled(scenario: ScenarioLike) -> Scenario:
    """The scenario as the theory takes it: on a shared server, with the curve of a load test."""
    return shared_twin(load_scenario(scenario))


def total_scv(arrival_scv: float, size_scv: float) -> float:
    """``c_a^2 + c_s^2``, by which every diffusion formula divides."""
    if arrival_scv + size_scv < _LEAST_TOTAL_SCV:
        raise InputError(
            "scv: arrivals and sizes are both deterministic, and the diffusion approximation "
            "needs one of them to vary"
        )
    return arrival_scv + size_scv


def long_run_arrival_scv(scenario: Scenario) -> float:
    """The ``c_a^2`` that the formulas are given: the gaps' SCV, plus what ``bursts`` add to it.

    That sum is the index of dispersion, the variance of a long count of arrivals over its mean.
    Fixed durations and sinusoids add nothing to it, since every cycle brings the same load.
    """
    schedule = scenario.arrivals.schedule
    if schedule is None or schedule.kind != "bursts":
        return scenario.arrival_scv
    rates, durations = np.array(schedule.rates), np.array(schedule.durations)
    # A phase brings its excess rate times an exponential time, independently of the others.
    excess = scenario.arrival_rate * durations * (rates / np.average(rates, weights=durations) - 1)
    return scenario.arrival_scv + float(excess @ excess) / (scenario.arrival_rate * schedule.cycle)


def sample(name: str, function: Callable[[Any], Any], points: Floats) -> Floats:
    """The finite values of a user's function, which may take arrays or only single numbers."""
    with np.errstate(all="ignore"):
        try:
            values = np.broadcast_to(np.asarray(function(points), dtype=float), points.shape)
        except (TypeError, ValueError):
            try:
                values = np.vectorize(function, otypes=[float])(points)
            except (TypeError, ValueError, ArithmeticError) as error:
                raise InputError(f"{name}: must map a number to a number ({error})") from error
    if not np.isfinite(values).all():
        raise InputError(f"{name}: is not finite at {points[~np.isfinite(values)].flat[0]:g}")
    return values


@dataclass(frozen=True, kw_only=True)
class DiffusionProblem:
    """Choose a level k(w) for each workload w, to minimise the long-run mean number of jobs.

    The workload is a Brownian motion reflected at 0, of variance ``lambda m^2 (c_a^2 + c_s^2)``,
    that drains at ``drift(k)`` (the paper's theta, in work per unit time). The level k is a real
    number from 0 to the lesser of ``max_level`` and ``w / m_e``.
    """

    drift: Callable[[Any], Any]
    max_level: int
    arrival_rate: float = 1.0
    arrival_scv: float = 1.0
    mean_size: float = 1.0
    size_scv: float = 1.0

    def __post_init__(self) -> None:
        if not callable(self.drift):
            raise InputError(f"drift: must be a function of the level, not {self.drift!r:.60}")
        whole_number("max_level", self.max_level, 1, MAX_LEVELS)
        for name in ("arrival_rate", "mean_size", "arrival_scv", "size_scv"):
            require_number(name, getattr(self, name), positive=not name.endswith("scv"))

    @classmethod
    def from_scenario(cls, scenario: ScenarioLike) -> Self:
        """The problem with drift ``lambda m log(mu(k) / (lambda m))``, at the long-run load."""
        scenario = modelled(scenario)
        require_stable_level(scenario, "diffusion")
        return cls(
            drift=_CurveDrift(scenario.server.extension, scenario.offered_work),
            max_level=scenario.max_level,
            arrival_rate=scenario.arrival_rate,
            arrival_scv=long_run_arrival_scv(scenario),
            mean_size=scenario.mean_size,
            size_scv=scenario.size_scv,
        )

    @property
    def mean_residual_size(self) -> float:
        """The mean work left in a job in service, ``m_e``."""
        return self.mean_size * (1 + self.size_scv) / 2

    @property
    def variance(self) -> float:
        """The workload's variance per unit time, ``sigma^2``."""
        return self.arrival_rate * self.mean_size**2 * total_scv(self.arrival_scv, self.size_scv)

    def jobs(self, workload: ArrayLike, level: ArrayLike) -> Floats:
        """The state-space collapse: the number of jobs that hold this workload at this level."""
        work = np.asarray(workload, dtype=float)
        serving = np.minimum(work / self.mean_residual_size, level)
        return serving + (work - serving * self.mean_residual_size) / self.mean_size

    def workload(self, jobs: ArrayLike, level: ArrayLike) -> Floats:
        """The inverse of ``jobs``: the work that this many jobs hold at this level."""
        count = np.asarray(jobs, dtype=float)
        serving = np.minimum(count, level)
        return serving * self.mean_residual_size + (count - serving) * self.mean_size

    def _decay(self, levels: Floats) -> Floats:
        """How fast the log of the stationary density falls, per ``m_e`` of workload."""
        return sample("drift", self.drift, levels) * (2 * self.mean_residual_size / self.variance)


@dataclass(frozen=True)
class _CurveDrift:
    """A class and not a closure, so that problems and solutions can be pickled."""

    rate: Callable[[ArrayLike], Floats]
    offered_work: float

    def __call__(self, level: ArrayLike) -> Floats:
        return self.offered_work * np.log(self.rate(level) / self.offered_work)


def supposed_problem(
    scenario: Scenario, load: float, arrival_scv: float, size_scv: float
) -> DiffusionProblem:
    """The problem of the scenario's curve under other traffic, with sizes of mean 1."""
    scenario = modelled(scenario)
    work = load * float(scenario.rates.max())
    return DiffusionProblem(
        drift=_CurveDrift(scenario.server.extension, work),
        max_level=scenario.max_level,
        arrival_rate=work,
        arrival_scv=arrival_scv,
        size_scv=size_scv,
    )


ProblemLike = DiffusionProblem | ScenarioLike


def as_problem(problem: ProblemLike) -> DiffusionProblem:
    """A problem as it is, or that of a scenario."""
    if isinstance(problem, DiffusionProblem):
        return problem
    return DiffusionProblem.from_scenario(problem)
