"""Exact results for Poisson arrivals, steady or in bursts, with sizes of one or two phases."""

from sdlps_baselines.exact.bound import lower_bound
from sdlps_baselines.exact.evaluation import (
    EventTables,
    NoExactMethodError,
    evaluate_exact,
    exact_cost,
    exact_jobs_distribution,
    relative_values,
)
from sdlps_baselines.exact.optimum import OptimalSolution, solve_optimal
from sdlps_baselines.exact.static_levels import exact_static_level

__all__ = [
    "EventTables",
    "NoExactMethodError",
    "OptimalSolution",
    "evaluate_exact",
    "exact_cost",
    "exact_jobs_distribution",
    "exact_static_level",
    "lower_bound",
    "relative_values",
    "solve_optimal",
]
