"""Controllers from theory and practice for the Sd-LPS queue, and exact evaluation."""

from sdlps_baselines.adaptive import adaptive_diffusion_policy
from sdlps_baselines.diffusion import (
    diffusion_policy,
    fluid_policy,
    literal_rule_tables,
    solve_diffusion,
)
from sdlps_baselines.evaluation import evaluate
from sdlps_baselines.exact import evaluate_exact, relative_values, solve_optimal
from sdlps_baselines.limiters import AIMD, Gradient, Vegas
from sdlps_baselines.registry import baseline_names, make_baseline
from sdlps_baselines.static import approximate_mean_jobs, best_static_level
from sdlps_baselines.tuning import simulated_static_level
