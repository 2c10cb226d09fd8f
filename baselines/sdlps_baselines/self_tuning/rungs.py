"""The levels that the limiter tells apart: each low one, and then six in every doubling."""

from typing import Annotated, TypeAlias

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.jit import inline
from sdlps_gym.model.server import MAX_LEVELS

RUNGS = np.unique(np.round(2 ** (np.arange(6 * np.log2(MAX_LEVELS) + 1) / 6)).astype(np.int64))
ByRung: TypeAlias = Annotated[Floats, len(RUNGS)]

_PLACES = np.interp(np.arange(MAX_LEVELS + 1), RUNGS, np.arange(len(RUNGS)))
_FEWEST = 3  # that have a bend


def rungs_for(highest: int) -> int:
    """How many rungs it takes to reach this level."""
    return max(int(np.searchsorted(RUNGS, highest)) + 1, _FEWEST)


@inline
def nearest_rung(level: int) -> int:
    """The index of the rung that stands for this level."""
    return int(_PLACES[level] + 0.5)


@inline
def at_level(by_rung: Floats, level: int) -> float:
    """The value at a level, on the straight line between the rungs on either side."""
    below = int(_PLACES[level])
    part = _PLACES[level] - below
    return by_rung[below] + part * (by_rung[below + 1] - by_rung[below]) if part else by_rung[below]
