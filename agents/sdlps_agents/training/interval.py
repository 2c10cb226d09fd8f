"""The recipe of a stock learner on ``SdLPSInterval-v0``: a normaliser, and no other help."""

from collections.abc import Callable
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecNormalize

from sdlps_agents.aids.basic import Aid, IntervalLevels, Normalisation
from sdlps_agents.learners import networks
from sdlps_agents.learners.settings import Settings
from sdlps_agents.training.base import EpisodeRecipe
from sdlps_agents.vec_env import as_vec_env
from sdlps_gym import Cost, SdLPSIntervalVectorEnv
from sdlps_gym.simulation.episodes import Episodes


class IntervalRecipe(EpisodeRecipe):
    """``episodes`` play a policy as it will be run."""

    keeps_untrained = False  # That network is a static level, and there is to be no fallback.

    def __init__(
        self,
        episodes: Episodes,
        plain_env: Callable[[], SdLPSIntervalVectorEnv],
        settings: Settings,
        seed: int,
        cost: Cost,
    ) -> None:
        super().__init__(episodes, settings, seed, cost)
        self._plain_env = plain_env

    def model(self) -> Any:
        """The untrained learner."""
        self.env, settings = self._plain_env(), self.settings
        arguments: dict[Any, Any] = {"gamma": settings.hyperparameters["gamma"]}
        arguments.update(settings.normaliser)
        self._normaliser = VecNormalize(as_vec_env(self.env), **arguments)
        return networks.build_model(settings, self._normaliser)

    @property
    def policy_aids(self) -> list[Aid]:
        """What stands between the latest model and the queue, as its normaliser is now."""
        normaliser: Any = self._normaliser
        spreads = np.sqrt(normaliser.obs_rms.var + normaliser.epsilon).tolist()
        scaling = Normalisation(normaliser.obs_rms.mean.tolist(), spreads, normaliser.clip_obs)
        return [scaling, IntervalLevels(self.env.batch.max_level)]

    @property
    def events(self) -> int:
        return self.env.totals.events
