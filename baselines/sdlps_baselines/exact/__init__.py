"""Exact results for Poisson arrivals with exponential or H* sizes."""

from sdlps_baselines.exact.evaluation import (
    EventTables,
    NoExactMethodError,
    evaluate_exact,
    relative_values,
)
from sdlps_baselines.exact.optimum import OptimalSolution, solve_optimal

__all__ = [
    "EventTables",
    "NoExactMethodError",
    "OptimalSolution",
    "evaluate_exact",
    "relative_values",
    "solve_optimal",
]
