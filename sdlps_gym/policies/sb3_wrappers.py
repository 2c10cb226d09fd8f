"""The wrappers that a model in memory was trained through, which evaluation does not apply."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from sdlps_gym.model.spec import FieldError
from sdlps_gym.packages import is_ours, package

# The libraries' wrappers that leave actions and observations alone, or that ModelPolicy follows.
_HARMLESS = """
ActionMasker Autoreset ClipReward FlattenObservation FrameStackObservation Monitor
NormalizeReward OrderEnforcing PassiveEnvChecker RecordEpisodeStatistics RecordVideo
RenderCollection RescaleAction TimeLimit VecCheckNan VecFrameStack VecMonitor VecNormalize
VecVideoRecorder
"""
_LIBRARIES = ("gymnasium", "stable_baselines3", "sb3_contrib")
_ADVICE = (
    "Write a function that does the same, and evaluate that: def policy(observation): return "
    "wrapper.action(model.predict(observation, deterministic=True)[0]), with "
    "wrapper.observation(observation) for a wrapper of observations. For aids, use "
    "AidedPolicy(model, *aids)"
)


def is_harmless(wrapper: str) -> bool:
    """Whether the wrapper with this dotted name can be left out of an evaluation."""
    parts = wrapper.split(".")
    return parts[0] in _LIBRARIES and parts[-1] in _HARMLESS.split()


def check_wrappers(model: Any) -> str:
    """Refuse a model whose wrappers change what it sees or does. Of others, say what is unknown."""
    unknown = []
    for name, changes in _verdicts(getattr(model, "env", None)):
        if changes:
            problem = f"was trained through {name}, which changes its actions or observations"
            raise FieldError("policy", f"{problem}. {_ADVICE}")
        unknown += [name] if changes is None else []
    if not unknown:
        return ""
    doubt = f"It was trained through {', '.join(unknown)}, and is evaluated without."
    warnings.warn(f"{doubt} If that changes actions or observations: {_ADVICE}", stacklevel=1)
    return doubt


def _verdicts(env: Any) -> Iterator[tuple[str, bool | None]]:
    """Each wrapper's name, and whether it changes actions or observations; None if unknown."""
    while env is not None:
        own = vars(env)
        if own.get("remotes") and not own.get("closed"):  # Its environments are other processes'.
            if any(env.env_is_wrapped(gymnasium.ActionWrapper)):
                # It may be only the one that ModelPolicy follows.
                rescaled = any(env.env_is_wrapped(gymnasium.wrappers.RescaleAction))
                yield "an ActionWrapper", None if rescaled else True
            if any(env.env_is_wrapped(gymnasium.ObservationWrapper)):
                yield "an ObservationWrapper", None
        inner = own.get("venv", own.get("env"))
        if inner is not None:
            yield type(env).__name__, _changes(env)
        elif "envs" in own:
            inner = own["envs"][0] if isinstance(own["envs"], list) else own["envs"]
        env = inner


def _changes(wrapper: Any) -> bool | None:
    kind = type(wrapper)
    if is_harmless(f"{package(kind)}.{kind.__name__}"):
        return False
    if isinstance(wrapper, gymnasium.RewardWrapper | gymnasium.vector.VectorRewardWrapper):
        return False
    inner = vars(wrapper).get("env", vars(wrapper).get("venv"))
    shared = {id(inner): inner}  # Only the wrapper's own state is copied, to keep it as it was.
    with suppress(Exception):  # A wrapper that cannot be tried stays unknown.
        if any(
            not np.array_equal(np.ravel(a), np.ravel(b))
            for a, b in _tries(copy.deepcopy(wrapper, shared))
        ):
            return True
    aids = getattr(vars(wrapper).get("aids"), "aids", None)
    return False if aids is not None and all(is_ours(type(aid)) for aid in aids) else None


def _tries(wrapper: Any) -> Iterator[tuple[Any, Any]]:
    """Some actions and an observation, each with what the wrapper makes of it."""
    plain, count = wrapper.unwrapped, getattr(wrapper, "num_envs", 1)
    space = getattr(wrapper, "single_action_space", wrapper.action_space)
    seen = np.full((count, plain.batch.width), 3.0, np.float32)
    actions = range(space.n) if isinstance(space, spaces.Discrete) else np.linspace([-1], [1], 9)
    for action in actions:
        batch = np.array([action] * count)
        if "aids" in vars(wrapper):
            yield batch, wrapper.aids.action(batch, seen)
        elif isinstance(wrapper, gymnasium.ActionWrapper):
            yield action, wrapper.action(action)
        elif isinstance(wrapper, gymnasium.vector.VectorActionWrapper):
            yield batch, wrapper.actions(batch.copy())
    if "aids" in vars(wrapper):
        yield seen, wrapper.aids.observation(seen.copy())
    elif isinstance(wrapper, gymnasium.ObservationWrapper):
        yield seen, wrapper.observation(seen[0].copy())
    elif isinstance(wrapper, gymnasium.vector.VectorObservationWrapper):
        yield seen, wrapper.observations(seen.copy())
