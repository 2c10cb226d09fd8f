"""The ages of the jobs in service, and how likely a job is to finish at each age.

An age is the service that a job has had, in mean jobs. Where sizes vary, old jobs seldom finish,
and a server that is full of them is not slow: so time counts as exposure only as far as the jobs
in service were likely to finish. The ages also give the moments of the size.

``jobs`` holds three floats for each job in service: its age, and the two clocks when it began.
"""

from typing import Annotated, TypeAlias

import numpy as np

from sdlps_baselines.self_tuning.curve import FORGOTTEN
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import Fields
from sdlps_gym.compiling.jit import inline, outline

WIDTH = 3
_AGE, _TIME, _SHARED_TIME = range(WIDTH)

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
_MISFIT = 0.05  # of a latency
# Mean jobs of service between two events, in all and for each job; any more is taken for a pause.
_LONGEST_STEP, _LONGEST_EACH = 50.0, 5.0

_ByAge: TypeAlias = Annotated[Floats, _BINS]


class Ages(Fields):
    """What is known of the sizes."""

    serving: float  # how many jobs are followed
    most: float  # that ever were
    time: float  # since none was
    shared_time: float  # the same, with each moment divided by the number in service
    finished: float  # since the last `refresh`
    ever_finished: float
    scv: float
    counts: _ByAge  # of completions
    service: _ByAge  # that was given to jobs of this age
    hazards: _ByAge  # completions for each unit of service


@outline
def start(ages: Ages) -> None:
    """Forget the sizes, but not the jobs in service. ``refresh`` then finds every age alike."""
    for place in range(_BINS):
        ages.counts[place] = ages.service[place] = _PRIOR_JOBS * (place == _bin(_PRIOR_AGE))
    ages.finished = ages.ever_finished = 0.0


@inline
def _bin(age: float) -> int:
    place = (np.float64(age).view(np.int64) >> 51) - 2 * (1023 + _LEAST_OCTAVE) + 1
    return min(max(int(place), 0), _BINS - 1)


@inline
def follow(ages: Ages, jobs: Floats, serving: int) -> None:
    """Follow this many jobs: new ones have just begun, and the oldest are those that are gone."""
    if not ages.serving:  # This keeps the clocks' precision.
        ages.time = ages.shared_time = 0.0
    for job in range(int(ages.serving), serving):
        jobs[WIDTH * job + _AGE] = 0.0
        jobs[WIDTH * job + _TIME] = ages.time
        jobs[WIDTH * job + _SHARED_TIME] = ages.shared_time
    while ages.serving > serving:
        _remove(ages, jobs, _oldest(ages, jobs))
    ages.serving, ages.most = serving, max(ages.most, serving)


@inline
def serve(ages: Ages, jobs: Floats, duration: float, speed: float) -> float:
    """Share the server among the jobs for a while, and return the completions to expect of it."""
    serving, expected = int(ages.serving), 0.0
    each = min(speed * duration / serving, max(_LONGEST_STEP / serving, _LONGEST_EACH))
    ages.time += duration
    ages.shared_time += duration / serving
    for job in range(serving):
        age = jobs[WIDTH * job + _AGE]
        place, end = _bin(age), age + each
        jobs[WIDTH * job + _AGE] = end
        while end > _ENDS[place]:
            ages.service[place] += _ENDS[place] - age
            expected += ages.hazards[place] * (_ENDS[place] - age)
            age = _ENDS[place]
            place += 1
        ages.service[place] += end - age
        expected += ages.hazards[place] * (end - age)
    return expected


@inline
def finish(ages: Ages, jobs: Floats, latency: float) -> tuple[bool, float]:
    """Take out the job that best fits this latency.

    Returns whether it had a size to speak of, and the harmonic mean of the level over its service.
    """
    found, least, began = 0, np.inf, ages.time - latency
    for job in range(int(ages.serving)):
        error = abs(jobs[WIDTH * job + _TIME] - began)
        if error < least:
            found, least = job, error
    place = _bin(jobs[WIDTH * found + _AGE])
    ages.counts[place] += 1
    ages.finished += 1
    time = ages.time - jobs[WIDTH * found + _TIME]
    shared_time = ages.shared_time - jobs[WIDTH * found + _SHARED_TIME]
    level = min(max(time / shared_time, 1.0), ages.most) if shared_time > 0 else ages.serving
    # With no fit, `follow` once dropped the wrong job. The one that it kept in its place will never
    # be reported, so it becomes the oldest.
    _remove(ages, jobs, found if least <= _MISFIT * latency else _oldest(ages, jobs))
    return place > 0, level


@inline
def _oldest(ages: Ages, jobs: Floats) -> int:
    oldest = 0
    for job in range(int(ages.serving)):
        if jobs[WIDTH * job + _TIME] < jobs[WIDTH * oldest + _TIME]:
            oldest = job
    return oldest


@inline
def _remove(ages: Ages, jobs: Floats, job: int) -> None:
    ages.serving -= 1
    for part in range(WIDTH):
        jobs[WIDTH * job + part] = jobs[WIDTH * int(ages.serving) + part]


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
    mean, square, hazard = service / count, 0.0, 1.0
    for place in range(_BINS):
        own = ages.service[place] / mean
        square += 2 * _MIDDLES[place] * own
        ages.counts[place] *= kept * (ages.counts[place] > FORGOTTEN)
        ages.service[place] = own * kept * (own > FORGOTTEN)
        if place:  # With little evidence, an age is like the one before.
            expected = ages.service[place] * hazard
            hazard *= (ages.counts[place] + _PSEUDO_COUNTS) / (expected + _PSEUDO_COUNTS)
            ages.hazards[place] = hazard
    ages.scv, ages.finished = max(square / count - 1, 0.0), 0.0
    return mean
