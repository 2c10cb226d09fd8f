"""An input-dependent baseline (Mao et al., 2019): a twin episode on the same seed."""

from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from sdlps_agents.aids.basic import Array
from sdlps_gym import Event

_FIRST_LENGTH = 1024


class TwinRewards(VectorWrapper):
    """Pays, at each arrival, the cost saved since the last one against a static level.

    ``twin`` is a second batch of the same environments. Under the same seeds it has the same jobs,
    so their luck cancels from the reward, and no action can change what the twin costs. Neither
    batch may end its episodes by itself.
    """

    def __init__(self, env: VectorEnv, twin: VectorEnv, level: int) -> None:
        super().__init__(env)
        self._twin, self._levels = twin, np.full(env.num_envs, level)

    def reset(self, **arguments: Any) -> tuple[Array, dict[str, Any]]:
        self._twin.reset(**arguments)
        self._arrivals, self._twin_arrivals = np.zeros((2, self.num_envs), int)
        self._unpaid = np.zeros(self.num_envs)
        self._gap_rewards = np.zeros((self.num_envs, _FIRST_LENGTH))  # the twin's, by arrival
        return self.env.reset(**arguments)

    def step(self, actions: Array) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        arrived, rows = info["event"] == Event.ARRIVAL, np.arange(self.num_envs)
        while (self._twin_arrivals <= self._arrivals).any():
            self._step_twin(rows)
        self._unpaid += rewards
        paid = arrived * (self._unpaid - self._gap_rewards[rows, self._arrivals])
        self._unpaid *= ~arrived
        self._arrivals += arrived
        return observations, paid, terminated, truncated, info

    def _step_twin(self, rows: Array) -> None:
        _, rewards, _, _, info = self._twin.step(self._levels)
        self._gap_rewards[rows, self._twin_arrivals] += rewards
        self._twin_arrivals += info["event"] == Event.ARRIVAL
        if self._twin_arrivals.max() == self._gap_rewards.shape[1]:
            self._gap_rewards = np.hstack((self._gap_rewards, np.zeros_like(self._gap_rewards)))
