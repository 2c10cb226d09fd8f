"""A ratio with its spread and its target, and how its two sides are timed."""

import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Pair = tuple[float, float]


class Row(NamedTuple):
    """Two measurements from each round, and the bound on the first over the second."""

    label: str
    unit: str
    pairs: list[Pair]
    least: float | None = None
    most: float | None = None

    def _meets(self, ratio: float) -> bool:
        """Judged as it is printed, to three digits."""
        return (self.least or 0) <= float(f"{ratio:.3g}") <= (self.most or np.inf)

    def cells(self) -> list[str]:
        """The row as it is printed."""
        ratios = [first / second for first, second in self.pairs]
        ratio, target, met = statistics.median(ratios), "", ""
        if self.least or self.most:
            target = f"≥ {self.least:g}" if self.least else f"≤ {self.most:g}"
            some = any(map(self._meets, ratios))
            met = "yes" if self._meets(ratio) else "in some rounds" if some else "no"
        sides = " / ".join(_figure(side) for side in np.median(self.pairs, axis=0))
        spread = f"{_figure(min(ratios))} to {_figure(max(ratios))}" if len(ratios) > 1 else ""
        return [self.label, f"{sides} {self.unit}", _figure(ratio), spread, target, met]


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def seconds(work: Callable[[], Any], clock: Callable[[], float] = time.process_time) -> float:
    """The time that one call takes: processor time, unless another clock is given."""
    started = clock()
    work()
    return clock() - started


def side_by_side(
    first: Callable[[], float], second: Callable[[], float], rounds: int
) -> list[Pair]:
    """Alternate two measurements, after one of each to fill the caches."""
    return [(first(), second()) for _ in range(rounds + 1)][1:]
