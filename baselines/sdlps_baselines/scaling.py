"""The sequence of ever larger queues whose limit is the diffusion (section 2.2 of the paper)."""

import numpy as np

from sdlps_gym import Scenario, load_scenario
from sdlps_gym.model.server import MAX_LEVELS
from sdlps_gym.model.spec import FieldError, whole_number
from sdlps_gym.scenarios.catalog import ScenarioLike


def scaled_scenario(scenario: ScenarioLike, scale: int) -> Scenario:
    """The queue with ``scale`` times the levels, and rates that much closer to the offered work.

    With r the scale, its rate with n jobs is ``lambda m (mu(n / r) / (lambda m))^(1 / r)``, so
    scale 1 is the queue itself. As r grows, its number of jobs at level ``r K``, divided by r,
    tends to the law ``stationary_law(scenario, K)``.
    """
    scenario = load_scenario(scenario)
    if not scenario.shares_service:
        raise FieldError("server.kind", "the paper's scaling is for the kind 'shared' alone")
    scale = whole_number("scale", scale, 1, MAX_LEVELS // scenario.max_level)
    jobs = np.arange(1, scale * scenario.max_level + 1) / scale
    work = scenario.offered_work
    rates = work * (scenario.server.extension(jobs) / work) ** (1 / scale)
    return scenario.replace(
        {
            "name": f"{scenario.name}-x{scale}",
            "description": f"{scenario.name} at diffusion scale {scale}",
            "server": {"rates": rates.tolist()},
        }
    )
