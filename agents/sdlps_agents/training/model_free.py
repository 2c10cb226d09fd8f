"""The recipe of a run that knows the queue only through Gymnasium's interface."""

from collections.abc import Callable
from functools import partial
from typing import Any

from gymnasium.vector import VectorEnv

from sdlps_agents.aids.basic import (
    Aid,
    RewardCentring,
    RewardScaling,
    StableLevels,
)
from sdlps_agents.aids.twin import TwinRewards
from sdlps_agents.learners import networks
from sdlps_agents.learners.settings import Settings
from sdlps_agents.search.ars import SeededARS
from sdlps_agents.search.survey import Survey
from sdlps_agents.training.base import EPISODES, EpisodeRecipe
from sdlps_agents.training.policy_aids import policy_aids
from sdlps_agents.vec_env import as_vec_env
from sdlps_gym import Cost, Policy, TablePolicy, seeds
from sdlps_gym.simulation.episodes import Episodes
from sdlps_gym.simulation.estimates import mean_estimate

_SURVEY_SEEDS, _SEARCH_SEEDS = 1 << 64, 2 << 64  # offsets from a run's training seed
_LAST_STEP, _LAST_NOISE = 0.1, 0.4  # the shares of them that are left when a search ends
_MEAN = Cost(kind="jobs")
_RETURN_SCALE, _TWIN_SCALE = 30, 10  # mean costs of a job, which keep returns near one


class ModelFreeRecipe(EpisodeRecipe):
    """All that it knows of the queue it has measured. It is told only the ``cost``.

    ``plain_env`` makes the batch of environments for a learner that takes them step by step.
    """

    def __init__(
        self,
        episodes: Episodes,
        plain_env: Callable[..., VectorEnv],
        settings: Settings,
        seed: int,
        cost: Cost = _MEAN,
    ) -> None:
        super().__init__(episodes, settings, seed, cost)
        self.plain_env = plain_env
        self._first_seed = seeds.derive("training", seed)
        jobs, first = settings.episode_jobs, self._first_seed + _SURVEY_SEEDS
        self.survey = Survey(episodes, settings.features, jobs, first, cost.threshold)
        # A share of misses may be zero, so the mean number of jobs gives the scale there.
        self._usual_cost = self.survey.mean_jobs if cost.counts_misses else self.survey.cost
        self.reference = TablePolicy.static(self.survey.level, self.survey.max_level)
        self.policy_aids = self._policy_aids()
        self.preparation_steps = episodes.steps

    def _policy_aids(self) -> list[Aid]:
        survey, settings = self.survey, self.settings
        if settings.algo == "ars":
            return [survey.search_inputs]
        fence = partial(StableLevels, survey.lowest, survey.highest)
        return policy_aids(settings, survey, lambda: survey.level, fence)

    def model(self) -> Any:
        """The untrained learner."""
        survey, settings = self.survey, self.settings
        if settings.algo == "ars":
            return self._search()
        aids: list[Aid] = []
        if settings.twin:
            endless = partial(self.plain_env, max_episode_steps=None)
            plain: VectorEnv = TwinRewards(endless(), endless(), survey.level)
        else:
            plain = self.plain_env()
            aids += [RewardCentring(survey.cost)] if settings.centring else []
        if settings.scaling:
            per_job = (self._usual_cost or 1.0) / survey.arrival_rate
            aids.append(RewardScaling(per_job * (_TWIN_SCALE if settings.twin else _RETURN_SCALE)))
        return networks.build_model(settings, as_vec_env(plain, *aids, *self.policy_aids))

    def _search(self) -> SeededARS:
        settings, arguments = self.settings, dict(self.settings.hyperparameters)
        if settings.decay:
            for key, last in (("learning_rate", _LAST_STEP), ("delta_std", _LAST_NOISE)):
                arguments[key] = networks.falling(arguments[key], last)
        first_seed = self._first_seed + _SEARCH_SEEDS
        inputs, jobs = self.survey.search_inputs, settings.episode_jobs
        arguments |= {"unit": self._usual_cost, "cost_key": self.cost_name}
        return SeededARS(self.episodes, inputs, jobs, first_seed, **arguments)

    def conclude(self, policy: Policy) -> tuple[int | None, list[str]]:
        """The level to fall back to, if the policy does not beat it, and what a user must be told.

        The comparison has jobs of its own, since the policy was chosen for its luck on the others.
        """
        level, remarks = self.survey.level, []
        if not self.survey.settles:
            remarks.append(
                "No stable level was found: even under the best, the queue grew with the length "
                "of an episode. If the queue is only slow to settle, raise episode_jobs."
            )
        if not self._usual_cost:
            remarks.append(
                f"Level {level} cost nothing in the survey, so there was little to learn from. If "
                "the cost is only rare, raise episode_jobs."
            )
        learned, static = self._replicates([policy, self.reference], EPISODES, 2 * EPISODES)
        difference = mean_estimate(learned - static)
        if difference.value >= 0:
            remarks.append(
                f"Training ended no better than level {level}, so the agent keeps to it."
            )
            return level, remarks
        if difference.value + difference.half_width >= 0:
            remarks.append(f"Training ended not measurably better than level {level}.")
        return None, remarks
