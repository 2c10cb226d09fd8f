"""The server's speed at each rung, in completions per unit time, and how sure that is.

Completions are Poisson counts over an exposure. The prior is on the slope of log speed against log
level: it starts near one and wanders, downwards on the whole. So the posterior's precision matrix
has five diagonals, and a Newton step or a draw takes time in proportion to the rungs.
"""

import math

import numpy as np

from sdlps_baselines.self_tuning.rungs import RUNGS, ByRung
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import Fields
from sdlps_gym.compiling.jit import inline, outline

_FIRST_SLOPE = 0.9
_FIRST_SLOPE_SPREAD = 0.3
# The mean and variance of the slope's change, while the level grows by a factor of e.
_BEND = -0.25
_BEND_VARIANCE = 0.25
_BEND_FREEDOM = 10.0  # of its t distribution, whose tails allow a corner or a cliff
_LONGEST_STEP = 1.0

FORGOTTEN = 1e-9
"""Evidence of fewer completions is dropped, before it fades to subnormal floats, which are slow."""

_GAPS = np.diff(np.log(RUNGS))
_SPANS = (_GAPS[:-1] + _GAPS[1:]) / 2
_PER_GAP = 1 / _GAPS


class Evidence(Fields):
    """Completions at each rung, and the time in which they could have happened."""

    counts: ByRung
    exposures: ByRung


class Curve(Evidence):
    """The evidence and its posterior, whose precision is L D L' for a unit lower triangle L."""

    log_speeds: ByRung
    speeds: ByRung
    variances: ByRung  # the diagonal of 1 / D
    near: ByRung  # L's first diagonal below the main one
    far: ByRung  # its second
    straight: float  # the rung up to which the prior expects no bend


@inline
def _bend(curve: Curve, rung: int) -> float:
    """The change of slope that the prior expects at the rung after this one."""
    return _BEND * _SPANS[rung] if rung >= curve.straight else 0.0


@outline
def start(curve: Curve, rungs: int, rung: int, speed: float) -> None:
    """Begin again with the prior's shape through one speed, which counts as one completion."""
    slope, logs = _FIRST_SLOPE, curve.log_speeds
    logs[0] = 0.0
    for r in range(rungs - 1):
        logs[r + 1] = logs[r] + slope * _GAPS[r]
        slope += _bend(curve, min(r, rungs - 3))
    shift = math.log(speed) - logs[rung]
    for r in range(rungs):
        curve.counts[r] = curve.exposures[r] = 0.0
        logs[r] += shift
        curve.speeds[r] = math.exp(logs[r])
    curve.counts[rung], curve.exposures[rung] = 1.0, 1 / speed


@inline
def log_likelihood(curve: Curve, rungs: int, batch: Evidence) -> float:
    """How well the curve predicts a batch, but for a term that is the same for every curve."""
    total = 0.0
    for r in range(rungs):
        total += batch.counts[r] * curve.log_speeds[r] - batch.exposures[r] * curve.speeds[r]
    return total


@inline
def completions(counts: Floats, rungs: int) -> float:
    """The total of some evidence's counts."""
    total = 0.0
    for r in range(rungs):
        total += counts[r]
    return total


@inline
def fade(curve: Curve, rungs: int, kept: float) -> None:
    """Keep this share of the evidence."""
    for r in range(rungs):
        stays = kept * (curve.counts[r] + curve.exposures[r] * curve.speeds[r] > FORGOTTEN)
        curve.counts[r] *= stays * (curve.counts[r] > FORGOTTEN)
        curve.exposures[r] *= stays


@inline
def add(curve: Curve, rungs: int, batch: Evidence) -> None:
    """Add a batch to the evidence."""
    for r in range(rungs):
        curve.counts[r] += batch.counts[r]
        curve.exposures[r] += batch.exposures[r]


@inline
def slow_down(curve: Curve, rungs: int, factor: float) -> None:
    """Divide every speed by a factor, and make the evidence agree."""
    shift, share = math.log(factor), 1 / factor
    for r in range(rungs):
        curve.log_speeds[r] -= shift
        curve.speeds[r] *= share
        curve.exposures[r] *= factor


@outline
def refit(curve: Curve, rungs: int, step: Floats) -> None:
    """Take one Newton step towards the posterior's mode. ``step`` is room to work in."""
    _linearise(curve, rungs, step)
    _factorise(curve, rungs, step)
    _back_substitute(curve, rungs, step)
    longest = _LONGEST_STEP
    for r in range(rungs):
        if curve.exposures[r] > 0 or curve.counts[r] > 0:
            longest = max(longest, abs(step[r]))
    for r in range(rungs):
        curve.log_speeds[r] += step[r] * (_LONGEST_STEP / longest)
        curve.speeds[r] = math.exp(curve.log_speeds[r])


@outline
def draw(curve: Curve, rungs: int, noise: Floats, spread: float, speeds: Floats) -> None:
    """Turn independent noise of variance one into a curve from the posterior, times ``spread``."""
    for r in range(rungs):
        speeds[r] = spread * noise[r] * math.sqrt(curve.variances[r])
    _back_substitute(curve, rungs, speeds)
    for r in range(rungs):
        speeds[r] = math.exp(curve.log_speeds[r] + speeds[r])


@inline
def _linearise(curve: Curve, rungs: int, gradient: Floats) -> None:
    """Write the log posterior's gradient, and its precision where the factors will be."""
    logs, main, near, far = curve.log_speeds, curve.variances, curve.near, curve.far
    for r in range(rungs):
        expected = curve.exposures[r] * curve.speeds[r]
        gradient[r], near[r], far[r] = curve.counts[r] - expected, 0.0, 0.0
        main[r] = max(expected, curve.counts[r] / 2)  # From far below, a step would overshoot.
    main[0] += 1e-3  # The prior says nothing of the height, so without evidence nothing does.

    weight = _PER_GAP[0] / _FIRST_SLOPE_SPREAD**2
    pull = weight * ((logs[1] - logs[0]) * _PER_GAP[0] - _FIRST_SLOPE)
    gradient[0] += pull
    gradient[1] -= pull
    main[0] += weight * _PER_GAP[0]
    main[1] += weight * _PER_GAP[0]
    near[0] -= weight * _PER_GAP[0]

    for r in range(rungs - 2):
        a, c = _PER_GAP[r], _PER_GAP[r + 1]
        b = -a - c
        surprise = a * logs[r] + b * logs[r + 1] + c * logs[r + 2] - _bend(curve, r)
        weight = (_BEND_FREEDOM + 1) / (_BEND_FREEDOM * _BEND_VARIANCE * _SPANS[r] + surprise**2)
        gradient[r] -= weight * a * surprise
        gradient[r + 1] -= weight * b * surprise
        gradient[r + 2] -= weight * c * surprise
        main[r] += weight * a * a
        main[r + 1] += weight * b * b
        main[r + 2] += weight * c * c
        near[r] += weight * a * b
        near[r + 1] += weight * b * c
        far[r] += weight * a * c


@inline
def _factorise(curve: Curve, rungs: int, vector: Floats) -> None:
    """Replace the precision by its factors, and the vector v by the solution x of L D x = v."""
    main, near, far = curve.variances, curve.near, curve.far
    for r in range(rungs):
        variance = 1 / main[r]
        first, second = near[r] * variance, far[r] * variance
        if r + 1 < rungs:
            main[r + 1] -= first * near[r]
            near[r + 1] -= first * far[r]
            vector[r + 1] -= first * vector[r]
        if r + 2 < rungs:
            main[r + 2] -= second * far[r]
            vector[r + 2] -= second * vector[r]
        main[r], near[r], far[r] = variance, first, second
        vector[r] *= variance


@inline
def _back_substitute(curve: Curve, rungs: int, vector: Floats) -> None:
    """Replace the vector v by the solution x of L' x = v."""
    one_up = two_up = 0.0
    for r in range(rungs - 1, -1, -1):
        vector[r] -= curve.near[r] * one_up + curve.far[r] * two_up
        one_up, two_up = vector[r], one_up


def log_variances(curve: Curve, rungs: int) -> Floats:
    """The posterior's variance of the log speed at each rung."""
    lower = np.eye(rungs) + np.diag(curve.near[: rungs - 1], -1)
    lower += np.diag(curve.far[: rungs - 2], -2)
    return curve.variances[:rungs] @ np.linalg.inv(lower) ** 2
