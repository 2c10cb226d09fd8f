"""Stable-Baselines3's ``VecEnv`` over the native vector environment."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from sdlps_agents.aids.basic import Aid
from sdlps_agents.aids.wrappers import VectorAidWrapper
from sdlps_gym import InputError, SdLPSIntervalVectorEnv, SdLPSUnseenVectorEnv, SdLPSVectorEnv
from sdlps_gym.engine.batch import Source
from sdlps_gym.envs.specs import single_spec
from sdlps_gym.model.spec import FieldError

_ENVIRONMENTS: dict[str, Any] = {
    "SdLPS-v0": SdLPSVectorEnv,
    "SdLPSInterval-v0": SdLPSIntervalVectorEnv,
    "SdLPSUnseen-v0": SdLPSUnseenVectorEnv,
}
_ONE_FOR_EACH = ("scenario", "interval")


def make_vec_env(
    scenario: Source | Sequence[Source] | None = None,
    n_envs: int = 1,
    *,
    seed: int | None = None,
    aids: Sequence[Aid] = (),
    env_id: str = "SdLPS-v0",
    **arguments: Any,
) -> "SdLPSVecEnv":
    """A fast ``VecEnv``, in place of SB3's ``make_vec_env(env_id, ...)``.

    ``arguments`` are those of the vector environment, such as ``features``, ``max_episode_steps``
    and, for ``SdLPSInterval-v0``, ``interval``. With no ``scenario``, the environment's default is
    used.
    """
    if env_id not in _ENVIRONMENTS:
        raise FieldError("env_id", f"{env_id!r} is unknown; choose from {', '.join(_ENVIRONMENTS)}")
    if aids and env_id != "SdLPS-v0":
        raise FieldError("aids", f"work on the events and levels of SdLPS-v0, not on {env_id}")
    given = () if scenario is None else (scenario,)
    plain = _ENVIRONMENTS[env_id](
        n_envs, *given, autoreset_mode=AutoresetMode.SAME_STEP, **arguments
    )
    env = as_vec_env(plain, *aids)
    if seed is not None:
        env.seed(seed)
    return env


def as_vec_env(plain: VectorEnv, *aids: Aid) -> "SdLPSVecEnv":
    """A same-step vector environment as a ``VecEnv``, seen through these aids."""
    return SdLPSVecEnv(VectorAidWrapper(plain, *aids) if aids else plain)


class SdLPSVecEnv(VecEnv):
    """Adapts a same-step vector environment, wrapped or not, without stepping it row by row.

    Each step's info has what the single environment's has. The last step of an episode adds
    ``terminal_observation``, ``TimeLimit.truncated`` and ``episode`` (``r``, ``l``, ``t``).
    """

    def __init__(self, envs: VectorEnv) -> None:
        if envs.metadata.get("autoreset_mode") != AutoresetMode.SAME_STEP:
            raise InputError(
                'Stable-Baselines3 needs autoreset_mode="same_step", which make_vec_env sets'
            )
        self.envs = envs
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)
        self._actions = np.zeros(self.num_envs, int)
        self._returns = np.zeros(self.num_envs)
        self._lengths = np.zeros(self.num_envs, int)
        self._created = time.monotonic()

    def reset(self) -> np.ndarray:
        if any(options != self._options[0] for options in self._options):
            raise InputError("options: must be the same for every environment of the batch")
        seeds: Any = self._seeds
        observations, _ = self.envs.reset(seed=seeds, options=self._options[0])
        self._reset_seeds()
        self._reset_options()
        self._returns[:] = self._lengths[:] = 0
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, terminated, truncated, info = self.envs.step(self._actions)
        self._returns += rewards
        self._lengths += 1
        infos = _rows(info, np.arange(self.num_envs))
        if "final_obs" in info:
            ended = np.flatnonzero(truncated)
            elapsed = time.monotonic() - self._created
            for i, final in zip(ended, _rows(info["final_info"], ended), strict=True):
                episode = {"r": float(self._returns[i]), "l": int(self._lengths[i]), "t": elapsed}
                infos[i] = final | {
                    "terminal_observation": info["final_obs"][i],
                    "TimeLimit.truncated": True,
                    "episode": episode,
                }
        done = terminated | truncated
        self._returns[done] = self._lengths[done] = 0
        return observations, rewards.astype(np.float32), done, infos

    def close(self) -> None:
        self.envs.close()

    def get_images(self) -> Sequence[Any]:
        return self.envs.render() or ()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """Each environment's attribute. ``totals`` and ``batch`` are those of the whole batch."""
        plain: Any = self.envs.unwrapped
        rows = self._get_indices(indices)
        if attr_name in ("observation_space", "action_space"):
            return [getattr(self.envs, f"single_{attr_name}") for _ in rows]
        if attr_name == "jobs_in_service":
            return [plain.batch.jobs_in_service(i) for i in rows]
        if attr_name == "spec" and plain.spec:
            return [single_spec(plain.spec, i) for i in rows]
        value = self._outermost(attr_name)
        return [value[i] if attr_name in _ONE_FOR_EACH else value for i in rows]

    def _outermost(self, name: str) -> Any:
        """The attribute of the first wrapper that has it, since vector wrappers pass none on."""
        envs: Any = self.envs
        while not hasattr(envs, name) and envs is not envs.unwrapped:
            envs = envs.env
        return getattr(envs, name)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Change an argument of the batch, from each environment's next reset on."""
        batch: Any = self.envs.unwrapped
        batch.set_attr(attr_name, value, list(self._get_indices(indices)))

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call the batch's method once, and repeat its result for each environment.

        For ``action_masks`` and ``render``, each environment gets its own result.
        """
        if method_name == "get_wrapper_attr":
            return self.get_attr(*args, indices=indices)  # type: ignore[misc]
        if method_name == "set_wrapper_attr":
            self.set_attr(*args, indices=indices)  # type: ignore[misc]
            return [True for _ in self._get_indices(indices)]
        if method_name in ("action_masks", "render"):
            found = self._outermost(method_name)()
            return [None if found is None else found[i] for i in self._get_indices(indices)]
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise InputError("indices: the environments of a batch can only be changed together")
        return [getattr(self.envs.unwrapped, method_name)(*args, **kwargs)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """True for ``Monitor`` alone, whose episode statistics this class supplies."""
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]


def _rows(info: dict[str, Any], chosen: np.ndarray) -> list[dict[str, Any]]:
    """A dictionary for each chosen environment, from a vector environment's info."""
    rows: list[dict[str, Any]] = [{} for _ in range(len(chosen))]
    for name, values in info.items():
        if isinstance(values, np.ndarray) and not name.startswith(("_", "final_")):
            for row, value in zip(rows, values[chosen].tolist(), strict=True):
                row[name] = value
    return rows
