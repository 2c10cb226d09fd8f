"""Controllers from theory and practice for the Sd-LPS queue, and exact evaluation."""

from sdlps_baselines.adaptive import adaptive_diffusion_policy
from sdlps_baselines.diffusion import (
    CostBounds,
    DiffusionProblem,
    DiffusionSolution,
    StationaryLaw,
    cost_bounds,
    diffusion_cost_policy,
    diffusion_policy,
    fluid_policy,
    literal_rule_tables,
    solve_diffusion,
    stationary_law,
)
from sdlps_baselines.evaluation import evaluate, job_records, jobs_distribution
from sdlps_baselines.exact import (
    EventTables,
    NoExactMethodError,
    OptimalSolution,
    evaluate_exact,
    exact_static_level,
    lower_bound,
    relative_values,
    solve_optimal,
)
from sdlps_baselines.limiters import (
    AIMD,
    Envoy,
    Failsafe,
    Gradient,
    HillClimber,
    MongoDB,
    SpeedLimiter,
    Vegas,
)
from sdlps_baselines.registry import baseline_names, make_baseline
from sdlps_baselines.scaling import scaled_scenario
from sdlps_baselines.self_tuning import Belief, SelfTuning
from sdlps_baselines.static import (
    StaticDistribution,
    approximate_cost,
    approximate_mean_jobs,
    best_static_level,
    static_distribution,
)
from sdlps_baselines.thresholds import tuned_thresholds_policy
from sdlps_baselines.tuned_diffusion import tuned_diffusion_policy
from sdlps_baselines.tuning import simulated_static_level
from sdlps_baselines.watermark import WatermarkPolicy, watermark_policy

__all__ = [
    "AIMD",
    "Belief",
    "CostBounds",
    "DiffusionProblem",
    "DiffusionSolution",
    "Envoy",
    "EventTables",
    "Failsafe",
    "Gradient",
    "HillClimber",
    "MongoDB",
    "NoExactMethodError",
    "OptimalSolution",
    "SelfTuning",
    "SpeedLimiter",
    "StaticDistribution",
    "StationaryLaw",
    "Vegas",
    "WatermarkPolicy",
    "adaptive_diffusion_policy",
    "approximate_cost",
    "approximate_mean_jobs",
    "baseline_names",
    "best_static_level",
    "cost_bounds",
    "diffusion_cost_policy",
    "diffusion_policy",
    "evaluate",
    "evaluate_exact",
    "exact_static_level",
    "fluid_policy",
    "job_records",
    "jobs_distribution",
    "literal_rule_tables",
    "lower_bound",
    "make_baseline",
    "relative_values",
    "scaled_scenario",
    "simulated_static_level",
    "solve_diffusion",
    "solve_optimal",
    "static_distribution",
    "stationary_law",
    "tuned_diffusion_policy",
    "tuned_thresholds_policy",
    "watermark_policy",
]
