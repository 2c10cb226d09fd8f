"""The cost of the best static level: the scale of a problem, and what a learner has to beat."""

from typing import Any

from sdlps_baselines import evaluate
from sdlps_gym import Evaluation, Scenario, seeds

_JOBS = 2_000_000


def static_figures(scenario: Scenario, static: Any = "static-tuned") -> Evaluation:
    """Exact, or on jobs that no result is reported on. Give ``static`` if it is already made."""
    seed = seeds.derive("tuning", 0)
    return evaluate(scenario, static, jobs=_JOBS, seed=seed, threads=1)
