"""The recipe of one agent for all servers: stock PPO on ``SdLPSUnseen-v0``."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.vec_env import VecNormalize

from sdlps_agents.aids.basic import Aid
from sdlps_agents.learners import networks
from sdlps_agents.learners.names import SUITES
from sdlps_agents.learners.settings import Settings
from sdlps_agents.training.base import BaseRecipe
from sdlps_agents.vec_env import as_vec_env
from sdlps_gym import Estimate, SdLPSUnseenVectorEnv, seeds
from sdlps_gym.engine.unseen.summary import STEP_EVENTS
from sdlps_gym.engine.unseen.view import LOSS_COLUMNS
from sdlps_gym.envs.unseen import FAMILIES
from sdlps_gym.scenarios.mixed_servers import MixedServers
from sdlps_gym.simulation.estimates import mean_estimate

_JOBS_PER_SERVER, _FEWEST_SERVERS = 100_000, 2


class GeneralistRecipe(BaseRecipe):
    """The servers of training and of validation are drawn from one family, by different seeds."""

    keeps_untrained, cost_name = False, "score"

    def __init__(self, settings: Settings, seed: int) -> None:
        self.settings, self._seed = settings, seed
        self.objective = SUITES[settings.regime]
        self.policy_aids: list[Aid] = []

    def model(self) -> Any:
        """The untrained learner."""
        settings = self.settings
        self.env = SdLPSUnseenVectorEnv(
            settings.envs,
            objective=self.objective,
            reward="twin" if settings.twin else "plain",
            autoreset_mode="same_step",
            threads=1,
            on_entry=settings.on_entry,
        )
        gamma = settings.hyperparameters["gamma"]
        model = networks.build_model(
            settings, VecNormalize(as_vec_env(self.env), norm_obs=False, gamma=gamma)
        )
        if self.objective == "jobs":
            # No job is lost in training, so these weights would stay as random as they began.
            first = [*model.policy.mlp_extractor.policy_net, model.policy.action_net][0]
            with torch.no_grad():
                first.weight[:, LOSS_COLUMNS] = 0
        return model

    @property
    def events(self) -> int:
        return self.env.totals.events

    @cached_property
    def _validation_env(self) -> SdLPSUnseenVectorEnv:
        servers = max(self.settings.validation_jobs // _JOBS_PER_SERVER, _FEWEST_SERVERS)
        # They change as often as the suite's.
        family = MixedServers(FAMILIES[self.objective], on_entry=self.settings.on_entry)
        return SdLPSUnseenVectorEnv(servers, family, episode_jobs=None, threads=1)

    def validate(self, policy: Any) -> Estimate:
        """The mean over servers of the cost from a cold start, as a ratio to the twin's.

        For the objective ``missed``, it is the twin's jobs on time as a ratio to the agent's.
        Unlike a median, a mean of ratios is ruled by the worst cases if there are any.
        """
        env = self._validation_env
        seen, _ = env.reset(seed=seeds.derive("validation", self._seed))
        totals = np.zeros((3, env.num_envs))
        for _ in range(2 * self.settings.validation_jobs // env.num_envs // STEP_EVENTS):
            seen, *_, info = env.step(policy.model.predict(seen)[0])
            totals += info["cost"], info["twin_cost"], info["arrivals"]
        cost, twin_cost, arrivals = totals
        if self.objective == "missed":
            return mean_estimate((arrivals - twin_cost + 1) / (arrivals - cost + 1))
        return mean_estimate(cost / twin_cost)
