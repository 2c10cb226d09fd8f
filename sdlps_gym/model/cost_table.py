"""A cost as numbers: its rate for each number in service, at enough lengths of the line."""

import math
from collections.abc import Callable
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.model.spec import FieldError

DENSE = 1024
"""Up to this many jobs waiting, a table has every length of the line."""
LONGEST = 1 << 27
"""The line at which a table ends, unless its cost passes ``_HIGHEST`` before."""

_HIGHEST = 1e100
_TOLERANCE = 1e-4  # of a straight line between two rows, at its middle


class CostTable(NamedTuple):
    """Row i of ``values`` is the cost with ``lengths[i]`` jobs waiting, and 0, 1, ... in service.

    The cost is linear between the rows, and goes on so after the last.
    """

    lengths: Ints
    values: Floats

    def rate(self, in_service: ArrayLike, waiting: ArrayLike) -> Floats:
        """The cost at any real numbers of jobs."""
        lengths, values = self
        jobs, line = np.broadcast_arrays(np.asarray(in_service, float), np.asarray(waiting, float))
        row = np.clip(np.searchsorted(lengths, line, "right") - 1, 0, len(lengths) - 2)
        column = np.clip(jobs.astype(int), 0, values.shape[1] - 2)
        along = (line - lengths[row]) / (lengths[row + 1] - lengths[row])
        left, right = (
            values[row, z] + along * (values[row + 1, z] - values[row, z])
            for z in (column, column + 1)
        )
        return np.maximum(left + (jobs - column) * (right - left), 0.0)

    def without_straight_rows(self) -> "CostTable":
        """The same cost, without the rows that lie on the line between their neighbours."""
        slopes = np.diff(self.values, axis=0) / np.diff(self.lengths)[:, None]
        kept = np.concatenate(([True], (slopes[1:] != slopes[:-1]).any(axis=1), [True]))
        return CostTable(self.lengths[kept], self.values[kept])


def tabulate_cost(row_at: Callable[[int], Floats]) -> CostTable:
    """The table of the cost whose row for a length of the line is ``row_at(length)``."""
    rows: dict[int, Floats] = {}
    for length in [
        *range(DENSE),
        *(1 << n for n in range(LONGEST.bit_length()) if 1 << n >= DENSE),
    ]:
        if (row := row_at(length)).max() > _HIGHEST:
            break
        rows[length] = row
    if len(rows) < 2:
        raise FieldError("", f"passes {_HIGHEST:g} with {len(rows)} jobs waiting")
    ends = list(rows)[DENSE:]
    spans = list(pairwise(ends))
    while spans:
        if len(rows) > 16 * DENSE:
            raise FieldError("", f"is too uneven to tabulate with over {DENSE:,} jobs waiting")
        low, high = spans.pop()
        row = row_at(middle := (low + high) // 2)
        if low < middle and (np.abs((rows[low] + rows[high]) / 2 - row) > _TOLERANCE * row).any():
            rows[middle] = row
            spans += [(low, middle), (middle, high)]
    lengths = sorted(rows)
    return CostTable(np.array(lengths), np.array([rows[length] for length in lengths]))


def tabulate_function(function: Callable[[int, int], Any], max_level: int) -> CostTable:
    """The table of a user's function of the jobs in service and the jobs waiting."""

    def row_at(waiting: int) -> Floats:
        # An empty server admits a job at once, so the function is never asked about that.
        first = _value(function, 1, waiting - 1) if waiting else _value(function, 0, 0)
        return np.array([first, *(_value(function, z, waiting) for z in range(1, max_level + 1))])

    with np.errstate(all="ignore"):
        return tabulate_cost(row_at)


def _value(function: Callable[[int, int], Any], in_service: int, waiting: int) -> float:
    try:
        value = function(in_service, waiting)
        if isinstance(value, np.ndarray | np.generic) and not np.ndim(value):
            value = value.item()
        if isinstance(value, Real) and 0 <= float(value) < math.inf:
            return float(value)
        problem = f"gave {value!r:.60}, where a cost must be a finite number of at least 0"
    except Exception as error:
        problem = f"raised {type(error).__name__}: {error}"
    raise FieldError("", f"with {in_service} in service and {waiting:,} waiting, it {problem}")
