"""Calling ``predict``: for levels in given states, or step after step in the course of a run."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.arrays import Ints
from sdlps_gym.envs.single import bad_action
from sdlps_gym.model.spec import FieldError

Predict = Callable[..., tuple[Any, Any]]

_ROWS_PER_CALL = 1 << 15


class Driver:
    """Asks a policy at each step of a run, and carries its ``state`` from one call to the next."""

    def __init__(self, predict: Predict, queues: int = 1) -> None:
        self._predict = predict
        self._starting, self._continuing = np.ones(queues, bool), np.zeros(queues, bool)
        self.state: Any = None

    def __call__(self, observations: NDArray[Any]) -> Ints:
        """A level for each queue, from a row of ``observations`` for each."""
        answer, self.state = self._predict(
            observations, state=self.state, episode_start=self._starting, deterministic=True
        )
        self._starting = self._continuing
        return as_levels(answer, len(observations))


def ask(predict: Predict, states: NDArray[np.float32]) -> Ints:
    """The level in each state, of a policy that has no memory."""
    parts = np.array_split(states.copy(), -(-len(states) // _ROWS_PER_CALL))
    return np.concatenate(
        [as_levels(predict(part, deterministic=True)[0], len(part)) for part in parts]
    )


def as_levels(answer: Any, rows: int) -> Ints:
    """What ``predict`` returned for so many observations, if it is a whole number for each."""
    levels = np.asarray(answer).ravel()
    if levels.size != rows or levels.dtype.kind not in "iu":
        raise FieldError("policy", "must return one whole number for each row of observations")
    return levels.astype(np.int64)


def valid_levels(levels: Ints, max_level: int) -> Ints:
    """The same levels, if the server has each of them."""
    if (wrong := levels[(levels < 0) | (levels > max_level)]).size:
        raise bad_action(int(wrong[0]), max_level)
    return levels
