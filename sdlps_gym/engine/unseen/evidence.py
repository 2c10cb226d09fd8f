"""What a stretch of events showed of the traffic, and of the speed at each number in service.

The numbers in service are told apart in rungs: each low one, and then four in every doubling.
"""

from typing import Annotated, TypeAlias

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import Fields
from sdlps_gym.compiling.jit import inline, outline
from sdlps_gym.engine.unseen.ages import FORGOTTEN
from sdlps_gym.model.server import MAX_LEVELS

RUNGS = np.unique(np.round(2 ** (np.arange(4 * np.log2(MAX_LEVELS) + 1) / 4)))
OCTAVES = np.log2(RUNGS)
RUNG_OF = np.interp(np.arange(MAX_LEVELS + 1), RUNGS, range(len(RUNGS))).round().astype(np.uint8)
ByRung: TypeAlias = Annotated[Floats, len(RUNGS)]

PSEUDO_COUNTS = 8.0
_MOST_GROWTH = 10.0  # of the arrival rate; a surge of the training servers has at most 6
_FALLS = np.sqrt(RUNGS[:-1] / RUNGS[1:])  # the prior, from each rung to the one below


class Evidence(Fields):
    """Sums over one step, or over many with the older ones faded."""

    time: float
    arrivals: float
    losses: float  # jobs that left with no completion
    job_time: float
    counts: ByRung  # of completions
    exposures: ByRung  # the time in which those could have come, weighted by the jobs' ages


@inline
def shrunk(count: float, exposure: float, prior: float) -> float:
    """Completions per unit of exposure, drawn towards a prior while they are few."""
    return prior * (count + PSEUDO_COUNTS) / (exposure * prior + PSEUDO_COUNTS)


@inline
def absorb(memory: Evidence, step: Evidence, kept: float, rungs: int, rates: Floats) -> None:
    """Keep this share of a memory, and add a step to it."""
    memory.time = kept * memory.time + step.time
    memory.job_time = kept * memory.job_time + step.job_time
    memory.arrivals = kept * memory.arrivals * (memory.arrivals > FORGOTTEN) + step.arrivals
    memory.losses = kept * memory.losses * (memory.losses > FORGOTTEN) + step.losses
    for r in range(rungs):
        count, exposure = memory.counts[r], memory.exposures[r]
        memory.counts[r] = kept * count * (count > FORGOTTEN) + step.counts[r]
        memory.exposures[r] = (
            kept * exposure * (exposure * rates[r] > FORGOTTEN) + step.exposures[r]
        )


@inline
def keep_up(memory: Evidence, recent: Evidence) -> None:
    """Shorten a memory's time if arrivals have become far more frequent, as after a quiet night."""
    most = _MOST_GROWTH * (memory.arrivals + 1) * recent.time / (recent.arrivals + 1)
    if memory.time > most:
        memory.time, memory.job_time = most, memory.job_time * most / memory.time


@inline
def forget_speeds(memory: Evidence, rungs: int) -> None:
    """Keep only what is known of the traffic."""
    for r in range(rungs):
        memory.counts[r] = memory.exposures[r] = 0.0


@inline
def empty(step: Evidence, rungs: int) -> None:
    """Begin another step."""
    step.time = step.arrivals = step.losses = step.job_time = 0.0
    forget_speeds(step, rungs)


@outline
def estimate(memory: Evidence, rungs: int, rates: Floats) -> None:
    """Write the completions per unit of exposure at each rung, if any have come and taken time.

    From the busiest rung outwards, each is the prior of the next.
    """
    count, exposure, busiest = 0.0, 0.0, 0
    for r in range(rungs):
        count, exposure = count + memory.counts[r], exposure + memory.exposures[r]
        if memory.counts[r] > memory.counts[busiest]:
            busiest = r
    if count < 1 or exposure <= 0:
        return
    rate = count / exposure
    for r in range(busiest, rungs):
        rate = rates[r] = shrunk(memory.counts[r], memory.exposures[r], rate)
    for r in range(busiest - 1, -1, -1):
        rates[r] = shrunk(memory.counts[r], memory.exposures[r], rates[r + 1] * _FALLS[r])
