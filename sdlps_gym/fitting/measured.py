"""What the measurements say by themselves, to hold a formula against."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import interpolate, special

from sdlps_gym.arrays import Floats
from sdlps_gym.model.server import MAX_LEVELS

POOR_FIT = 0.05
"""A misfit above this share of the peak throughput, beyond what noise explains, is poor."""
_SLIGHT = 0.02  # of the peak throughput; a smaller miss is no fault, however sure it is
_RUN = 3  # levels
_FEWEST_REPEATS = 5  # that give the noise by themselves
_SIGNIFICANCE = 0.05


class Measured:
    """The mean concurrency (``levels``) and throughput (``means``) near each whole level."""

    def __init__(self, concurrency: Floats, throughput: Floats) -> None:
        _, group, counts = np.unique(np.rint(concurrency), return_inverse=True, return_counts=True)
        self.levels: Floats = np.bincount(group, concurrency) / counts
        self.means: Floats = np.bincount(group, throughput) / counts
        self._repeats = group.size - counts.size
        scatter = np.sum((throughput - self.means[group]) ** 2) / max(self._repeats, 1)
        self._variance = float(scatter * np.mean(1 / counts))  # of a mean

    @property
    def peak(self) -> tuple[float, float]:
        """The level with the highest mean throughput, and that throughput."""
        return float(self.levels[self.means.argmax()]), float(self.means.max())

    @cached_property
    def _spline(self) -> Callable[[Floats], Floats]:
        # An idle server does no work, which anchors the curve below the first measurement.
        return interpolate.PchipInterpolator(np.append(0, self.levels), np.append(0, self.means))

    def at(self, levels: Floats) -> Floats:
        """The throughput by a shape-preserving cubic, which stays flat beyond the last point."""
        return self._spline(np.minimum(levels, self.levels[-1]))

    def overloaded(self, offered: float, highest: int) -> set[int]:
        """The levels up to ``highest`` that the measurements show not to carry ``offered`` work.

        Nothing is known below the first point, nor beyond the last if the curve is still rising.
        """
        levels = np.arange(1.0, highest + 1)
        rising = self.means.argmax() == self.means.size - 1
        known = (levels >= self.levels[0]) & ((levels <= self.levels[-1]) | (not rising))
        between = levels[known & (self.at(levels) <= offered)]
        nearest = np.rint(self.levels[self.means <= offered])
        return {int(level) for level in (*between, *nearest) if 1 <= level <= highest}

    def objection(self, law: Callable[[Floats], Floats], offered: float | None) -> str | None:
        """How ``law`` fails the measurements, as the end of a sentence; None if it does not."""
        levels, means, (best, top) = self.levels, self.means, self.peak
        fitted = law(levels)
        misses = fitted - means
        misfit = np.sqrt(max(float(np.mean(misses**2)) - self._variance, 0)) / top
        if misfit > POOR_FIT:
            return f"misses the points by {misfit:.0%} of the peak"

        chance, slight = self._chance(misses), _SLIGHT * top
        if offered is not None:
            wrong = ((fitted > offered) != (means > offered)) & (abs(misses) > max(chance, slight))
            if wrong.any():
                n = np.argmax(wrong * abs(misses))
                return (
                    f"gives {fitted[n]:,.5g}/s at level {levels[n]:g}, where {means[n]:,.5g}/s was "
                    f"measured, on the other side of the offered {offered:,.5g}/s"
                )
            whole = np.arange(1.0, min(round(levels[-1]), MAX_LEVELS) + 1)
            carried = set(whole[law(whole) > offered])
            if carried and carried <= self.overloaded(offered, whole.size):
                return f"carries the offered {offered:,.5g}/s only where the measurements do not"

        grid = np.union1d(levels, np.geomspace(levels[0], levels[-1], 1000))
        peak = grid[[law(grid).argmax()]]
        passed = np.any((levels - best) * (levels - peak) < 0)  # A level lies between the peaks.
        if passed and top - self.at(peak)[0] > max(chance * np.sqrt(2), slight / 2):
            return f"is highest at level {peak[0]:.0f}, and the measurements at {best:g}"

        runs = sliding_window_view(misses, _RUN)
        sizes = abs(runs.mean(1)) * (abs(np.sign(runs).sum(1)) == _RUN)
        if sizes[n := sizes.argmax()] > max(chance / np.sqrt(_RUN), slight):
            return (
                f"runs {'above' if misses[n] > 0 else 'below'} the measurements from level "
                f"{levels[n]:g} to {levels[n + _RUN - 1]:g}, by {sizes[n] / top:.1%} of the peak"
            )
        return None

    def _chance(self, misses: Floats) -> float:
        """The largest miss that noise is likely to give at any level."""
        # Without repeats, the misses' second differences show noise, and hardly any pattern.
        noise = np.median(abs(np.diff(misses, 2))) / (np.sqrt(6) * special.ndtri(0.75))
        if self._repeats >= _FEWEST_REPEATS:
            noise = np.sqrt(self._variance)
        return float(-special.ndtri(_SIGNIFICANCE / 2 / misses.size) * noise)
