"""Judging a policy by whole episodes, as a learner with no model may."""

from collections.abc import Sequence

from sdlps_agents.learners.settings import Settings
from sdlps_gym import Policy, seeds
from sdlps_gym.arrays import Floats
from sdlps_gym.simulation.episodes import Episodes
from sdlps_gym.simulation.estimates import ratio_replicates

EPISODES = 20
"""A run's validation jobs are shared among this many."""


def validation_costs(
    episodes: Episodes,
    policies: Sequence[Policy],
    settings: Settings,
    seed: int,
    first: int = 0,
    count: int = EPISODES,
) -> list[Floats]:
    """Each policy's replicates of mean jobs, on the validation jobs of a training seed."""
    start, jobs = seeds.derive("validation", seed) + first, -(-settings.validation_jobs // EPISODES)
    totals = episodes.play(policies, range(start, start + count), jobs)
    return [ratio_replicates(*each) for each in zip(*totals, strict=True)]
