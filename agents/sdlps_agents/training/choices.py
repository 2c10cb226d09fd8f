"""The recipe of a model-free PPO that is asked only when it can admit or wait."""

import math
from collections.abc import Sequence
from typing import Any

from sdlps_agents.aids.basic import Aid, RewardScaling
from sdlps_agents.aids.choices import AdmitOrWait
from sdlps_agents.aids.wrappers import VectorAidWrapper
from sdlps_agents.learners import networks
from sdlps_agents.learners.choices import ChoiceInputs
from sdlps_agents.training.model_free import ModelFreeRecipe
from sdlps_agents.vec_env import SdLPSVecEnv


class _DiscountedByTime(SdLPSVecEnv):
    """Gives, in place of a flag, the chance that an episode of random length ends in the step.

    Stable-Baselines3's advantages weigh all that follows a step by one less that figure.
    """

    def __init__(self, choices: AdmitOrWait, aids: Sequence[Aid], gamma: float, gap: float) -> None:
        """``gamma`` is the discount for each ``gap`` of time."""
        super().__init__(VectorAidWrapper(choices, *aids))
        self._choices, self._gamma, self._gap = choices, gamma, gap

    def step_wait(self) -> Any:
        observations, rewards, ended, infos = super().step_wait()
        goes_on = ~ended * self._gamma ** (self._choices.durations / self._gap)
        return observations, rewards, 1 - goes_on, infos


class ChoiceRecipe(ModelFreeRecipe):
    """Besides what it has measured, it knows the cost: for the inputs, and the reward's unit."""

    def _policy_aids(self) -> list[Aid]:
        self.inputs = ChoiceInputs.measured(self.survey, self.settings.features)
        return [self.inputs]

    def model(self) -> Any:
        """The untrained learner."""
        inputs, survey, usual = self.inputs, self.survey, self.inputs.usual_jobs
        given, gap = self.settings.hyperparameters, 1 / survey.arrival_rate
        plain: Any = self.plain_env(max_episode_steps=None)
        start_near = usual if self.settings.varied_starts else None
        by_leavers = self.cost.is_mean and given["gamma"] < 1
        self.env = AdmitOrWait(plain, inputs.level, inputs.longest_queue, start_near, by_leavers)
        # What a longish queue costs while as many jobs arrive keeps the values near one.
        rate = max(float(self.cost.rate(inputs.level, usual)), survey.cost) or 1.0
        scaling = RewardScaling(math.sqrt(inputs.level) if by_leavers else rate * usual * gap)
        # An admission takes no time, so it is time that `gamma` discounts, and not steps.
        env = _DiscountedByTime(self.env, (scaling, inputs), given["gamma"], inputs.level * gap)
        undiscounted = {"hyperparameters": given | {"gamma": 1.0}}
        return networks.build_model(self.settings.model_copy(update=undiscounted), env)

    @property
    def events(self) -> int:
        return self.env.events
