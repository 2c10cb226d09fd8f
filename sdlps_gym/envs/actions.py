"""The actions of the environments that take a number from -1 to 1."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from sdlps_gym.arrays import Floats
from sdlps_gym.model.spec import FieldError


def finite_actions(actions: Any) -> Floats:
    """The actions as floats, in their own shape."""
    chosen = np.asarray(actions)
    if chosen.dtype.kind not in "fiu" or not np.isfinite(chosen).all():
        raise FieldError("action", f"must be finite numbers, from -1 to 1, not {actions!r:.60}")
    return chosen.astype(float)


def checked_actions(actions: Any, count: int) -> Floats:
    """One finite number for each of so many queues."""
    chosen = finite_actions(actions)
    if chosen.shape not in ((count, 1), (count,), () if count == 1 else None):
        problem = f"must be one number for each of {count} queues, not {actions!r:.60}"
        raise FieldError("action", problem)
    return chosen.reshape(count)


def note_actions(observation_space: Any, action_space: Any) -> None:
    """Keep the action space with the observation space, which a wrapper of actions leaves alone."""
    observation_space.sdlps_action_space = action_space


def own_actions(observation_space: Any, action_space: Any) -> Any:
    """The environment's action space, if ``RescaleAction`` may have put this one in its place."""
    rescaled = isinstance(action_space, Box) and action_space.shape == (1,)
    own = getattr(observation_space, "sdlps_action_space", action_space)
    return own if rescaled and action_space.is_bounded() else action_space
