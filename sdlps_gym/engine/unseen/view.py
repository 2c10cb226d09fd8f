"""The observation of ``SdLPSUnseen-v0``: a summary as numbers from -1 to 1, none with a unit."""

import math
from typing import Any

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.jit import at, inline, outline
from sdlps_gym.engine.unseen.ages import present_weight
from sdlps_gym.engine.unseen.evidence import OCTAVES, RUNG_OF, Evidence, shrunk
from sdlps_gym.engine.unseen.summary import (
    LONG,
    MIDDLE,
    REACH,
    SHORT,
    STEP_EVENTS,
    Summary,
    close_step,
    rungs_of,
)

# Octaves from the anchor at which the speed is shown. The first and last only bound the others.
_POINTS = np.array([-2.0, -1.25, -0.7, -0.3, 0.0, 0.3, 0.7, 1.25, 2.0])
_SHOWN, _CENTRE = len(_POINTS) - 2, 4
_OF_MEMORY, _OTHERS = 2 * _SHOWN + 4, 22
_DEVIATIONS = 1.5  # by which a lower confidence bound lies below the estimate
_SLOPE_REACH = 2.0  # octaves
_USUAL_SLOPE, _SLOPE_PRECISION = 0.15, 10.0  # the slope's prior, in log speed for each octave
_SETTLED = 512  # steps
_WAITING_SCALE = 4.0

WIDTH = 3 * _OF_MEMORY + _OTHERS
WAITING_COLUMN = 3 * _OF_MEMORY + 8
LOSS_COLUMNS = slice(3 * _OF_MEMORY + 12, 3 * _OF_MEMORY + 14)
"""Those that are zero for as long as no job is lost."""


def nearest_waiting(values: Floats) -> Floats:
    """The nearest values that ``WAITING_COLUMN`` can have, since Q is a whole number."""
    waiting = np.expm1(_WAITING_SCALE * (values.clip(-1, 1) + 1)).round()
    return np.minimum(np.log1p(waiting) / _WAITING_SCALE - 1, 1.0)


@inline
def _squash(value: float, half: float) -> float:
    """Between -1 and 1, and a half at ``half``."""
    return value / (abs(value) + half)


@inline
def _against(value: float, other: float, half: float) -> float:
    """The squashed logarithm of a ratio; zero while either side is unknown."""
    return _squash(math.log(value / other), half) if value > 0 and other > 0 else 0.0


@inline
def _settled(steps: float) -> float:
    return 2 * math.log1p(min(steps, _SETTLED)) / math.log1p(_SETTLED) - 1


@inline
def _per_time(total: float, stretch: Evidence) -> float:
    return total / stretch.time if stretch.time > 0 else 0.0


@inline
def _rate(stretch: Evidence) -> float:
    return _per_time(stretch.arrivals + 1, stretch)


@inline
def _near(summary: Summary, memory: Evidence, point: int, first: int) -> tuple[float, float]:
    """The rate near a point, and its evidence. Rungs count for less the further off they are."""
    count = exposure = 0.0
    below, here, above = _POINTS[point - 1], _POINTS[point], _POINTS[point + 1]
    for r in range(first, rungs_of(summary)):
        offset = OCTAVES[r] - summary.anchor
        if offset >= above:
            break
        weight = max(min((offset - below) / (here - below), (above - offset) / (above - here)), 0.0)
        count += weight * memory.counts[r]
        exposure += weight * memory.exposures[r]
    return count, exposure


@inline
def _rung_at(summary: Summary, point: int) -> int:
    return int(RUNG_OF[at(min(2 ** (summary.anchor + _POINTS[point]) + 0.5, summary.highest))])


@inline
def _show_point(summary: Summary, point: int, centres: Any, out: Any) -> tuple[float, float, float]:
    """Each memory's rate at a point against ``centres``, and its evidence. Returns the rates."""
    first, prior = _rung_at(summary, point - 1), summary.rates[_rung_at(summary, point)]
    short = middle = long = 0.0
    for each in range(3):
        count, exposure = _near(summary, summary.memories[each], point, first)
        short, middle, long = middle, long, shrunk(count, exposure, prior)
        column, half = each * _OF_MEMORY + point - 1, 0.3 if point == _CENTRE else 0.15
        out[column] = _against(long, centres[each], half)
        out[column + _SHOWN] = min(math.log1p(exposure * long) / 5 - 1, 1.0)
    return short, middle, long


@inline
def _show_peak(summary: Summary, each: int, centre: float, out: Any) -> None:
    """Where a memory's highest lower confidence bound lies from the anchor, and how high."""
    memory, best, place = summary.memories[each], 0.0, summary.anchor
    for r in range(rungs_of(summary)):
        count = memory.counts[r]
        if count > _DEVIATIONS**2 and memory.exposures[r] > 0:
            rate = shrunk(count, memory.exposures[r], summary.rates[r])
            bound = rate * (1 - _DEVIATIONS / math.sqrt(count))
            if bound > best:
                best, place = bound, OCTAVES[r]
    column = each * _OF_MEMORY + 2 * _SHOWN
    out[column], out[column + 1] = (
        _squash(place - summary.anchor, 1.0),
        _against(best, centre, 0.15),
    )


@inline
def _show_slope(summary: Summary, each: int, out: Any) -> None:
    """How a memory's log speed rises with each octave near the anchor, and how sure that is.

    It is one scoring step of a Poisson regression, from a flat curve.
    """
    memory = summary.memories[each]
    count = exposure = by_count = by_exposure = square = 0.0
    for r in range(rungs_of(summary)):
        offset = OCTAVES[r] - summary.anchor
        weight = max(1 - (offset / _SLOPE_REACH) ** 2, 0.0)
        own_count, own_exposure = weight * memory.counts[r], weight * memory.exposures[r]
        count, by_count = count + own_count, by_count + offset * own_count
        exposure, by_exposure = exposure + own_exposure, by_exposure + offset * own_exposure
        square += offset * offset * own_exposure
    score = precision = 0.0
    if exposure > 0:
        centre = by_exposure / exposure
        score = by_count - count * centre
        precision = count * max(square / exposure - centre**2, 0.0)
    column = each * _OF_MEMORY + 2 * _SHOWN + 2
    out[column] = _squash((score - _USUAL_SLOPE * precision) / (precision + _SLOPE_PRECISION), 0.2)
    out[column + 1] = min(math.log1p(precision) / 4 - 1, 1.0)


@inline
def _show_others(summary: Summary, out: Any) -> None:
    step, memories, ages = summary.step, summary.memories, summary.ages
    middle, long, anchor = memories[MIDDLE], memories[LONG], 2**summary.anchor
    count = expected = exposure = 0.0
    for r in range(rungs_of(summary)):
        count, exposure = count + step.counts[r], exposure + step.exposures[r]
        expected += step.exposures[r] * summary.rates[r]
    values = (
        _squash(summary.anchor - 3.5, 2.0),
        min(max((math.log2(summary.level) - summary.anchor) / REACH, -1.0), 1.0),
        _settled(summary.steps),
        _against(1 + summary.serving, 1 + anchor, 0.5),
        _against(1 + _per_time(summary.serving_time, step), 1 + anchor, 0.5),
        _against(1 + summary.most_serving, 1 + anchor, 0.5),
        2 * min(_per_time(summary.full_time, step), 1.0) - 1,
        _against(anchor + summary.waiting, anchor, 1.0),
        min(math.log1p(max(summary.waiting, 0.0)) / _WAITING_SCALE - 1, 1.0),
        _against(1 + _per_time(middle.job_time, middle), 1 + anchor, 1.0),
        _against(1 + _per_time(long.job_time, long), 1 + anchor, 1.0),
        _squash(summary.completions - step.arrivals, STEP_EVENTS / 8),
        _squash(step.losses, STEP_EVENTS / 8),
        _squash(middle.losses / (middle.arrivals + 1), 0.1),
        _against(_rate(step), _rate(middle), 0.3),
        _against(_rate(memories[SHORT]), _rate(long), 0.2),
        _squash((count - expected) / math.sqrt(expected + 1), 2.0),
        _against(1 + ages.scv, 3.0, 1.0),
        _against(_per_time(exposure, step), ages.scale, 0.5),
        _against(present_weight(ages), ages.scale, 0.5),
        _squash(summary.growth, STEP_EVENTS / 16),
        _settled(summary.changes.steps),
    )
    for place in range(_OTHERS):
        out[3 * _OF_MEMORY + place] = values[place]


@outline
def look(summary: Summary, jobs: Floats, out: Any) -> None:
    """Close the step that has ended, and write the observation."""
    close_step(summary, jobs)
    needed = _rate(summary.memories[MIDDLE]) / summary.ages.scale
    centres = _show_point(summary, _CENTRE, (needed, needed, needed), out)
    for point in range(1, _SHOWN + 1):
        if point != _CENTRE:
            _show_point(summary, point, centres, out)
    for each in range(3):
        _show_peak(summary, each, centres[each], out)
        _show_slope(summary, each, out)
    _show_others(summary, out)
