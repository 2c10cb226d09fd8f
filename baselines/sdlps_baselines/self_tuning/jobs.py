"""The jobs in service, followed one by one, although an observation only counts them.

``rows`` holds four floats for each: its age, the level at which it entered, and both clocks then.
"""

from typing import NamedTuple

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import Fields
from sdlps_gym.compiling.jit import inline
from sdlps_gym.engine.sampling import bits

WIDTH = 4
_AGE, _ENTRY, _TIME, _SHARED_TIME = range(WIDTH)

_MISFIT = 0.05  # of a latency


class Jobs(Fields):
    """What goes with the rows."""

    serving: float  # how many are followed
    most: float  # that ever were
    finished: float
    time: float  # since none was in service
    shared_time: float  # the same, with each moment divided by the number in service


class Finished(NamedTuple):
    """What is known of a job that has finished."""

    age: float
    entry: int
    crowd: float  # the harmonic mean of the number in service, over its stay
    certain: bool  # whether its latency fits this job, and no other


@inline
def follow(jobs: Jobs, rows: Floats, serving: int, duration: float) -> None:
    """This many were in service for a while. New ones have just begun, and the oldest are gone."""
    if not jobs.serving:  # This keeps the clocks' precision.
        jobs.time = jobs.shared_time = 0.0
    for job in range(int(jobs.serving), serving):
        rows[WIDTH * job + _AGE] = 0.0
        rows[WIDTH * job + _ENTRY] = job + 1
        rows[WIDTH * job + _TIME] = jobs.time
        rows[WIDTH * job + _SHARED_TIME] = jobs.shared_time
    while jobs.serving > serving:
        _remove(jobs, rows, _oldest(jobs, rows))
    jobs.serving, jobs.most = serving, max(jobs.most, serving)
    if serving:
        jobs.time += duration
        jobs.shared_time += duration / serving


@inline
def entry(rows: Floats, job: int) -> int:
    """How many were in service when a job entered, with itself."""
    return int(rows[WIDTH * job + _ENTRY])


@inline
def age(rows: Floats, job: int) -> float:
    """The service that a job has had, in mean jobs."""
    return rows[WIDTH * job + _AGE]


@inline
def serve(rows: Floats, job: int, service: float) -> None:
    """Add to a job's age."""
    rows[WIDTH * job + _AGE] += service


@inline
def finish(jobs: Jobs, rows: Floats, latency: float, alike: bool) -> Finished:
    """Take out the job that best fits this latency.

    Jobs that entered together fit equally. If they are ``alike``, the first of them to enter is
    the first to finish. Otherwise one is drawn, since any order would favour some levels.
    """
    found, least, ties, began = 0, np.inf, 0, jobs.time - latency
    for job in range(int(jobs.serving)):
        error = abs(rows[WIDTH * job + _TIME] - began)
        if error < least:
            found, least, ties = job, error, 1
        elif error == least:
            ties += 1
            drawn = bits(np.uint64(job), int(jobs.finished)) % np.uint64(ties) == 0
            if entry(rows, job) < entry(rows, found) if alike else drawn:
                found = job
    time = jobs.time - rows[WIDTH * found + _TIME]
    shared_time = jobs.shared_time - rows[WIDTH * found + _SHARED_TIME]
    crowd = min(max(time / shared_time, 1.0), jobs.most) if shared_time > 0 else jobs.serving
    fits = least <= _MISFIT * latency
    finished = Finished(age(rows, found), entry(rows, found), crowd, fits and ties == 1)
    # With no fit, `follow` once dropped the wrong job. The one that it kept in its place will never
    # be reported, so it becomes the oldest.
    _remove(jobs, rows, found if fits else _oldest(jobs, rows))
    jobs.finished += 1
    return finished


@inline
def _oldest(jobs: Jobs, rows: Floats) -> int:
    oldest = 0
    for job in range(int(jobs.serving)):
        if rows[WIDTH * job + _TIME] < rows[WIDTH * oldest + _TIME]:
            oldest = job
    return oldest


@inline
def _remove(jobs: Jobs, rows: Floats, job: int) -> None:
    jobs.serving -= 1
    for part in range(WIDTH):
        rows[WIDTH * job + part] = rows[WIDTH * int(jobs.serving) + part]
