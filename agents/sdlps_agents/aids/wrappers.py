"""Gymnasium wrappers that apply training aids to a single or a vector environment."""

from typing import Any, cast

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorWrapper
from gymnasium.vector.utils import batch_space

from sdlps_agents.aids.basic import Aid, Aids, Array, Step
from sdlps_gym.envs.single import bad_action


def _levels(aids: Aids, space: Any, actions: Any, observations: Array) -> Array:
    chosen = np.asarray(actions)
    if chosen.dtype.kind not in "iu" or chosen.min() < 0 or chosen.max() >= space.n:
        raise bad_action(actions, space.n - 1)
    return aids.action(chosen, observations)


def _masks(masks: Array, actions: int) -> Array:
    """The environment's masks while the actions are levels; otherwise every action is allowed."""
    return masks if masks.shape[-1] == actions else np.ones((*masks.shape[:-1], actions), bool)


class AidWrapper(gymnasium.Wrapper[Any, Any, Any, Any]):
    """``SdLPS-v0`` as seen through these aids, applied in order."""

    def __init__(self, env: Any, *aids: Aid) -> None:
        super().__init__(env)
        self.aids = Aids(*aids)
        self.observation_space = self.aids.observation_space(env.observation_space)
        self.action_space = self.aids.action_space(env.action_space)
        self._plain = np.zeros((1, *env.observation_space.shape), np.float32)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._plain = np.array([observation])
        return self.aids.observation(observation[None])[0], info

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        before = self._plain
        levels = _levels(self.aids, self.action_space, action, before).reshape(1)
        self.aids.before_step(self.unwrapped, levels)
        observation, reward, terminated, truncated, info = self.env.step(levels[0])
        self._plain = np.array([observation])
        step = Step(before, levels, np.array([info["duration"]]))
        paid = float(self.aids.reward(np.array([reward]), step)[0])
        return self.aids.observation(observation[None])[0], paid, terminated, truncated, info

    def action_masks(self) -> Array:
        """The actions that ``MaskablePPO`` may choose from."""
        plain, space = cast(Any, self.unwrapped), cast(Any, self.action_space)
        return _masks(plain.action_masks(), space.n)


class VectorAidWrapper(VectorWrapper):
    """A vector ``SdLPS-v0``, in any autoreset mode, as seen through these aids."""

    def __init__(self, env: Any, *aids: Aid) -> None:
        super().__init__(env)
        self.aids = Aids(*aids)
        self.single_observation_space = self.aids.observation_space(env.single_observation_space)
        self.single_action_space = self.aids.action_space(env.single_action_space)
        self.observation_space = batch_space(self.single_observation_space, env.num_envs)
        self.action_space = batch_space(self.single_action_space, env.num_envs)
        self._next_step = env.metadata["autoreset_mode"] == AutoresetMode.NEXT_STEP
        self._plain = np.zeros(env.observation_space.shape, np.float32)

    def reset(
        self, *, seed: Any = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        observations, info = self.env.reset(seed=seed, options=options)
        self._plain = observations.copy()
        return self.aids.observation(observations), info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        before = self._plain
        levels = _levels(self.aids, self.single_action_space, actions, before)
        self.aids.before_step(self.unwrapped, levels)
        observations, rewards, terminated, truncated, info = self.env.step(levels)
        self._plain = observations.copy()
        durations = info["duration"]
        if "final_obs" in info:
            durations = np.where(info["_final_obs"], info["final_info"]["duration"], durations)
            for i in np.flatnonzero(info["_final_obs"]):
                info["final_obs"][i] = self.aids.observation(info["final_obs"][i][None])[0]
        rewards = self.aids.reward(rewards, Step(before, levels, durations))
        if self._next_step:  # A step that only resets earns nothing.
            rewards = np.where(info["event"].astype(bool), rewards, 0.0)
        return self.aids.observation(observations), rewards, terminated, truncated, info

    def action_masks(self) -> Array:
        """The actions that ``MaskablePPO`` may choose from, in a row for each environment."""
        plain, space = cast(Any, self.unwrapped), cast(Any, self.single_action_space)
        return _masks(plain.action_masks(), space.n)
