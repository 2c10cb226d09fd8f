"""How likely a job is to finish at each age.

An age is the service that a job has had, in mean jobs. Where sizes vary, old jobs seldom finish,
and a server that is full of them is not slow: so time counts as exposure only as far as the jobs
in service were likely to finish. The ages also give the moments of the size.
"""

from typing import Annotated, TypeAlias

import numpy as np

from sdlps_baselines.self_tuning.curve import FORGOTTEN
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import Fields
from sdlps_gym.compiling.jit import inline, outline

# Two bins an octave, found from the leading bits of a float. The first is for jobs of almost no
# size, which say nothing of the speed, and the last has no end.
_LEAST_OCTAVE, _OCTAVES = -9, 22
_EDGES = np.outer(2.0 ** (_LEAST_OCTAVE + np.arange(_OCTAVES)), (1, 1.5)).ravel()
_ENDS = np.append(_EDGES, np.inf)
_MIDDLES = np.append((np.append(0, _EDGES[:-1]) + _EDGES) / 2, _EDGES[-1])
_BINS = len(_ENDS)

_PSEUDO_COUNTS = 5.0
_LEAST_MEMORY, _MEMORY = 50.0, 100_000.0  # completions; it grows, since early ages are rough
_PRIOR_JOBS, _PRIOR_AGE = 10.0, 2.5  # Service at this age alone would mean an SCV of 4.

_ByAge: TypeAlias = Annotated[Floats, _BINS]


class Ages(Fields):
    """What is known of the sizes."""

    finished: float  # since the last `refresh`
    ever_finished: float
    scv: float
    counts: _ByAge  # of completions
    service: _ByAge  # that was given to jobs of this age
    hazards: _ByAge  # completions for each unit of service


@outline
def start(ages: Ages) -> None:
    """Forget the sizes. ``refresh`` then finds every age alike."""
    for place in range(_BINS):
        ages.counts[place] = ages.service[place] = _PRIOR_JOBS * (place == _bin(_PRIOR_AGE))
    ages.finished = ages.ever_finished = 0.0


@inline
def _bin(age: float) -> int:
    place = (np.float64(age).view(np.int64) >> 51) - 2 * (1023 + _LEAST_OCTAVE) + 1
    return min(max(int(place), 0), _BINS - 1)


@inline
def hazard(ages: Ages, age: float) -> float:
    """The completions for each unit of service, at this age."""
    return ages.hazards[_bin(age)]


@inline
def serve(ages: Ages, age: float, service: float) -> float:
    """Note some service to a job of this age, and return the completions to expect of it."""
    place, end, expected = _bin(age), age + service, 0.0
    while end > _ENDS[place]:
        ages.service[place] += _ENDS[place] - age
        expected += ages.hazards[place] * (_ENDS[place] - age)
        age = _ENDS[place]
        place += 1
    ages.service[place] += end - age
    return expected + ages.hazards[place] * (end - age)


@inline
def finish(ages: Ages, age: float) -> bool:
    """Note a completion at this age, and say whether the job had a size to speak of."""
    ages.counts[_bin(age)] += 1
    ages.finished += 1
    return _bin(age) > 0


@outline
def refresh(ages: Ages) -> float:
    """Estimate the hazards and the SCV anew, in a unit of service that makes the mean size one.

    Returns the mean size in the unit that held until now. Jobs still in service count as far as
    they have come, since the large ones are the last to finish.
    """
    count = service = 0.0
    for place in range(_BINS):
        count += ages.counts[place]
        service += ages.service[place]
    ages.ever_finished += ages.finished
    kept = 1 - ages.finished / min(_LEAST_MEMORY + ages.ever_finished, _MEMORY)
    mean, square, rate = service / count, 0.0, 1.0
    for place in range(_BINS):
        own = ages.service[place] / mean
        square += 2 * _MIDDLES[place] * own
        ages.counts[place] *= kept * (ages.counts[place] > FORGOTTEN)
        ages.service[place] = own * kept * (own > FORGOTTEN)
        if place:  # With little evidence, an age is like the one before.
            expected = ages.service[place] * rate
            rate *= (ages.counts[place] + _PSEUDO_COUNTS) / (expected + _PSEUDO_COUNTS)
            ages.hazards[place] = rate
    ages.scv, ages.finished = max(square / count - 1, 0.0), 0.0
    return mean
