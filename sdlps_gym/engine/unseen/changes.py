"""Noticing that the server has changed, by Page's CUSUM test on each step's completions.

Evidence from before a change makes every level but the present one look as good as it was, and a
controller that trusts it goes looking for speed in the wrong direction.
"""

from typing import Annotated

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import Fields
from sdlps_gym.compiling.jit import inline
from sdlps_gym.engine.unseen.evidence import Evidence

_FACTORS = np.array([0.7, 1.4])  # by which the speed is suspected of having changed
_LOG_FACTORS = np.log(_FACTORS)
_ALARM = 7.0  # a lead in log likelihood
_KNOWN = 50.0  # completions at which a rung counts for half, since a new one is bound to surprise


class Changes(Fields):
    """What the test remembers."""

    leads: Annotated[Floats, len(_FACTORS)]  # of each suspicion, since it was last behind
    steps: float  # since the last change


@inline
def has_changed(
    changes: Changes, step: Evidence, known: Evidence, rates: Floats, rungs: int
) -> bool:
    """Take in a step, and say whether the ``rates`` that follow from ``known`` no longer hold."""
    count = expected = 0.0
    for r in range(rungs):
        weight = known.counts[r] / (known.counts[r] + _KNOWN)
        count += weight * step.counts[r]
        expected += weight * step.exposures[r] * rates[r]
    changed = False
    for each in range(len(_FACTORS)):
        gain = count * _LOG_FACTORS[each] - expected * (_FACTORS[each] - 1)
        changes.leads[each] = max(changes.leads[each] + gain, 0.0)
        changed |= changes.leads[each] > _ALARM
    changes.steps += 1
    if changed:
        changes.leads[0] = changes.leads[1] = changes.steps = 0.0
    return changed
