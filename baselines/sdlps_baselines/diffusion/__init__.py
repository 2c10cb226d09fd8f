"""The paper's diffusion control problem, its two algorithms, and the policies that follow."""

from sdlps_baselines.diffusion.algorithms import CostBounds, cost_bounds, solve_diffusion
from sdlps_baselines.diffusion.law import StationaryLaw, stationary_law
from sdlps_baselines.diffusion.policies import (
    diffusion_cost_policy,
    diffusion_policy,
    fluid_policy,
    literal_rule_tables,
)
from sdlps_baselines.diffusion.problem import DiffusionProblem
from sdlps_baselines.diffusion.solution import DiffusionSolution

__all__ = [
    "CostBounds",
    "DiffusionProblem",
    "DiffusionSolution",
    "StationaryLaw",
    "cost_bounds",
    "diffusion_cost_policy",
    "diffusion_policy",
    "fluid_policy",
    "literal_rule_tables",
    "solve_diffusion",
    "stationary_law",
]
