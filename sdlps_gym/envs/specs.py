"""An environment's Gymnasium spec, which tools such as Minari store as JSON to make it again."""

from dataclasses import replace
from typing import Any

from gymnasium.envs.registration import EnvSpec

from sdlps_gym.scenarios.plain import as_plain

_OF_BATCHES = ("num_envs", "vectorization_mode", "autoreset_mode", "threads")


class PlainSpec:
    """As an environment's attribute ``spec``, keeps the arguments of ``make`` as plain data."""

    def __get__(self, env: Any, owner: Any = None) -> Any:
        return None if env is None else vars(env).get("spec")

    def __set__(self, env: Any, spec: Any) -> None:
        known = isinstance(spec, EnvSpec)
        vars(env)["spec"] = replace(spec, kwargs=as_plain(spec.kwargs)) if known else spec


def single_spec(spec: EnvSpec, i: int) -> EnvSpec:
    """From a vector environment's spec, that of its i-th environment."""
    arguments = {name: value for name, value in spec.kwargs.items() if name not in _OF_BATCHES}
    if isinstance(arguments.get("scenario"), list | tuple):
        arguments["scenario"] = arguments["scenario"][i]
    steps = arguments.pop("max_episode_steps", spec.max_episode_steps)
    return replace(spec, kwargs=arguments, max_episode_steps=None if steps == -1 else steps)
