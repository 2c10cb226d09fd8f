"""Three estimates of the curve, from the last few completions to very many, and which to trust.

Each is scored by how well it predicted the recent batches. On a server that stays the same the
longest wins. After a change a shorter one does, and then replaces those that are out of date.
"""

from typing import Annotated

from sdlps_baselines.self_tuning import curve
from sdlps_baselines.self_tuning.curve import Curve, Evidence
from sdlps_gym.arrays import Floats
from sdlps_gym.engine.fields import Fields
from sdlps_gym.engine.jit import inline, outline

# In completions.
_SHORTEST = 200.0
_GROWTH = 22.0  # from each memory to the next
_SCORED = 1000.0
# Leads in log likelihood.
_TO_TRUST = 4.0
_TO_REPLACE = 10.0
_COUNT = 3


class Memories(Fields):
    """The curves, shortest memory first."""

    trusted: float  # the index of one
    scores: Annotated[Floats, _COUNT]
    curves: Annotated[list[Curve], _COUNT]


@inline
def start(memories: Memories, rungs: int, rung: int, speed: float) -> None:
    """Begin every curve from a first guess of the speed at one rung."""
    for each in range(_COUNT):
        curve.start(memories.curves[each], rungs, rung, speed)


@outline
def learn(memories: Memories, rungs: int, batch: Evidence, slower: float, room: Floats) -> None:
    """Score each curve on the batch, add it to each, and decide which to trust.

    ``slower`` is how much larger the mean job has turned out to be than the batch assumed.
    """
    scores, completions, length = memories.scores, 0.0, _SHORTEST
    for r in range(rungs):
        completions += batch.counts[r]
    for each in range(_COUNT):
        own = memories.curves[each]
        scores[each] *= 1 - completions / _SCORED
        scores[each] += curve.log_likelihood(own, rungs, batch)
        curve.absorb(own, rungs, batch, 1 - completions / length)
        curve.slow_down(own, rungs, slower)
        curve.refit(own, rungs, room)
        length *= _GROWTH
    trusted = _COUNT - 1
    for each in range(_COUNT):  # Only their differences are free of the unit of time.
        scores[each] -= scores[trusted]
    for each in range(_COUNT - 2, -1, -1):
        if scores[each] > scores[trusted] + _TO_TRUST:
            trusted = each
    for each in range(trusted + 1, _COUNT):
        if scores[trusted] > scores[each] + _TO_REPLACE:
            memories.curves[each], scores[each] = memories.curves[trusted], scores[trusted]
    memories.trusted = trusted
