"""Checking the actions of the environments that take a number from -1 to 1."""

from typing import Any

import numpy as np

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
