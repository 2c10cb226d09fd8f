"""What the limiter believes about its server, read from its memory."""

from dataclasses import dataclass

import numpy as np

from sdlps_baselines.self_tuning.curve import log_variances
from sdlps_baselines.self_tuning.rule import Memory, Settings
from sdlps_baselines.self_tuning.rungs import RUNGS
from sdlps_gym.arrays import Floats, Ints

_NORMAL_95 = 1.96


@dataclass(frozen=True, eq=False)
class Belief:
    """The curve, the load and the sizes, as the limiter estimates them.

    ``throughput`` is the completions per unit time at each of ``levels``, and ``low`` and ``high``
    bound its 95% interval. The levels end where the limiter would go no further for now. ``load``
    is ``arrival_rate`` over the highest throughput.
    """

    levels: Ints
    throughput: Floats
    low: Floats
    high: Floats
    arrival_rate: float
    load: float
    size_scv: float


def read_belief(settings: Settings, memory: Memory) -> Belief | None:
    """The belief in this memory; None until there is one."""
    if not memory.started:
        return None
    curve, rungs = memory.memories.curves[int(memory.memories.trusted)], int(settings.rungs)
    scv, finished = float(memory.ages.scv), memory.ages.counts.sum()
    # The curve counts mean jobs, so an error in the mean size moves all of it.
    variances = log_variances(curve, rungs) + scv / finished
    levels = np.arange(1, int(memory.furthest) + 1)
    throughput = np.interp(levels, RUNGS[:rungs], curve.speeds[:rungs])
    margin = np.exp(_NORMAL_95 * np.interp(levels, RUNGS[:rungs], np.sqrt(variances)))
    rate = float(max(memory.traffic.arrivals, 1) / memory.traffic.time)
    load = rate / float(throughput.max())
    return Belief(levels, throughput, throughput / margin, throughput * margin, rate, load, scv)
