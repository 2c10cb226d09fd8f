"""The jobs in service by class of age, and how likely a job of each class is to finish.

An age is the service that a job has had, in mean jobs. A few huge jobs complete little, and would
look like a slow server if their time counted as much as that of young ones.

All jobs in service age alike, so one clock ages them, and the order of admission is that of age.
An event then touches only the jobs that change class. ``jobs`` holds two floats for each, oldest
first: the time of its admission, and what the clock of service read then.
"""

import math
from typing import Annotated, TypeAlias

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import Fields
from sdlps_gym.compiling.jit import at, inline, outline

_STARTS = np.array([0.0, 0.75, 2, 4, 10, 32])  # of the classes
_MIDDLES = np.array([0.33, 1.25, 2.9, 6.5, 19, 55])  # the mean age at which each is served
_CLASSES = len(_STARTS)
_TINY = 2.0**-9  # A job that leaves younger than this says nothing of the speed.
_PSEUDO_COUNTS = 5.0
_LEAST_MEMORY, _MEMORY = 200.0, 100_000.0  # completions; it grows, since early ages are rough

FORGOTTEN = 1e-9
"""Evidence of fewer completions is dropped, before it fades to subnormal floats, which are slow."""

_ByClass: TypeAlias = Annotated[Floats, _CLASSES]


class Ages(Fields):
    """What is known of the sizes."""

    time: float
    clock: float  # of service; both start again whenever the server is empty
    due: float  # no job changes class before the clock reads this
    total: float  # of the weights of the jobs in service
    reached: Annotated[Floats, _CLASSES + 1]  # the jobs in each class or an older one
    weights: _ByClass  # the chance to finish, against that of the youngest
    service: _ByClass  # that jobs had in each class by the time that they left it
    counts: _ByClass  # of completions
    tiny: float  # completions that are in no class
    finished: float  # since the last `refresh`
    ever_finished: float
    scale: float  # a speed in jobs, over that in completions for each unit of weighted time
    scv: float


@inline
def start(ages: Ages) -> None:
    """Take every age to be alike."""
    for place in range(_CLASSES):
        ages.weights[place] = 1.0
    ages.scale = ages.scv = 1.0


@inline
def follow(ages: Ages, jobs: Floats, serving: int) -> None:
    """Follow this many jobs: new ones have just begun, and the oldest are those that are gone."""
    followed = int(ages.reached[0])
    if followed == 0:
        ages.time = ages.clock = ages.total = 0.0
        ages.due = _STARTS[1]
    while followed < serving:
        jobs[at(2 * followed)], jobs[at(2 * followed + 1)] = ages.time, ages.clock
        ages.total, ages.due = ages.total + 1, min(ages.due, ages.clock + _STARTS[1])
        followed += 1
        ages.reached[0] = followed
    if followed > serving:
        _drop_oldest(ages, jobs, followed - serving)


@inline
def serve(ages: Ages, jobs: Floats, duration: float, each: float) -> float:
    """Give ``each`` job this much service, and return their mean weight over the while."""
    total = ages.total
    ages.time += duration
    ages.clock += each
    if ages.clock > ages.due and each > 0:
        total += _change_classes(ages, jobs) / each
    return total / ages.reached[0]


@inline
def _change_classes(ages: Ages, jobs: Floats) -> float:
    """Move on the jobs that have outgrown their class, and give the weighted service that adds."""
    reached, added, ages.due = ages.reached, 0.0, math.inf
    for place in range(1, _CLASSES):
        change = ages.weights[place] - ages.weights[place - 1]
        while reached[place] < reached[place - 1]:
            due = jobs[at(2 * int(reached[place]) + 1)] + _STARTS[place]
            if due >= ages.clock:
                ages.due = min(ages.due, due)
                break
            reached[place] += 1
            ages.service[place - 1] += _STARTS[place] - _STARTS[place - 1]
            ages.total, added = ages.total + change, added + change * (ages.clock - due)
    return added


@inline
def finish(ages: Ages, jobs: Floats, latency: float, aged: bool) -> bool:
    """Take out the job that best fits this latency, and say whether it had a size to speak of.

    Until the jobs are ``aged`` by some guess of the speed, all count, and their ages do not.
    """
    admitted, job = ages.time - latency, int(ages.reached[0]) - 1
    time, clock = jobs[at(2 * job)], jobs[at(2 * job + 1)]
    while job > 0 and time + jobs[at(2 * job - 2)] >= 2 * admitted:
        job -= 1  # Those that are passed move down on the way.
        time, jobs[at(2 * job)] = jobs[at(2 * job)], time
        clock, jobs[at(2 * job + 1)] = jobs[at(2 * job + 1)], clock
    age = ages.clock - clock
    sized, place = not aged or age > _TINY, _leave(ages, job, age)
    if aged:
        ages.counts[at(place)] += sized
        ages.tiny += not sized
        ages.finished += 1
    return sized


@inline
def _leave(ages: Ages, job: int, age: float) -> int:
    """Take a job out of its class, and say which that was."""
    place = -1
    for each in range(_CLASSES):
        within = job < ages.reached[each]
        ages.reached[each] -= within
        place += within
    ages.total -= ages.weights[at(place)]
    ages.service[at(place)] += age - _STARTS[at(place)]
    return place


@outline
def _drop_oldest(ages: Ages, jobs: Floats, count: int) -> None:
    for job in range(count):
        _leave(ages, 0, ages.clock - jobs[2 * job + 1])
    for place in range(2 * int(ages.reached[0])):
        jobs[place] = jobs[place + 2 * count]


@inline
def present_weight(ages: Ages) -> float:
    """The mean weight of the jobs now in service, with one young job among them."""
    return (1 + ages.total) / (1 + ages.reached[0])


@outline
def refresh(ages: Ages, jobs: Floats) -> None:
    """Estimate the weights, the scale and the SCV anew, and fade what they rest on.

    Jobs still in service count as far as they have come, since the large ones finish last.
    """
    counts, service, reached = ages.counts, ages.service, ages.reached
    # A few jobs of exponential size are the prior.
    sized = work = weighted = square = _PSEUDO_COUNTS
    ages.total, youngest = 0.0, 1.0
    for place in range(_CLASSES):
        given = service[place]
        for job in range(int(reached[place + 1]), int(reached[place])):
            given += ages.clock - jobs[2 * job + 1] - _STARTS[place]
        if place:  # With little evidence, a class is like the one before.
            before = ages.weights[place - 1]
            ratio = (counts[place] + _PSEUDO_COUNTS) / (given * youngest * before + _PSEUDO_COUNTS)
            ages.weights[place] = before * ratio
        else:
            youngest = (counts[0] + _PSEUDO_COUNTS) / (given + _PSEUDO_COUNTS)
        ages.total += (reached[place] - reached[place + 1]) * ages.weights[place]
        sized, work = sized + counts[place], work + given
        weighted += given * ages.weights[place]
        square += given * _MIDDLES[place]
    ages.scale = weighted / work * (sized + ages.tiny) / sized
    ages.scv = max(2 * square * (sized + ages.tiny) / work**2 - 1, 0.0)

    ages.ever_finished += ages.finished
    kept = 1 - ages.finished / min(_LEAST_MEMORY + ages.ever_finished, _MEMORY)
    for place in range(_CLASSES):
        counts[place] *= kept * (counts[place] > FORGOTTEN)
        service[place] *= kept * (service[place] > FORGOTTEN)
    ages.tiny *= kept * (ages.tiny > FORGOTTEN)
    ages.finished = 0.0
