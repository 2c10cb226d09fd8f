"""What a column's own cells say about it, before anything is read from it in earnest."""

import contextlib
from collections.abc import Iterable
from functools import cached_property
from itertools import repeat

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.errors import InputError
from sdlps_gym.readers.column import Column, Integers
from sdlps_gym.readers.dates import DateOrder, is_date, read_dates
from sdlps_gym.readers.numbers import DecimalMark, is_number, read_numbers
from sdlps_gym.readers.times import epoch_unit
from sdlps_gym.readers.units import SECONDS

_READINGS: list[tuple[DecimalMark | None, DateOrder | None]] = [
    (None, None),
    ("point", "day-first"),
    ("comma", "month-first"),
]
_MOSTLY = 0.8
_RANK_AGREEMENT = 0.9


class Profile:
    """Column number ``index``, judged by most of its cells, so that a bad row misleads nothing."""

    def __init__(self, index: int, column: Column, decimal: DecimalMark | None = None) -> None:
        self.index, self.column, self.name, self.decimal = index, column, column.name, decimal
        filled = {shape: rows for shape, rows in column.shapes.items() if shape.strip("-")}
        self.kind, self._readable = "text", np.zeros(column.lines.size, bool)
        half = sum(rows.size for rows in filled.values()) / 2
        for kind, test in (("number", is_number), ("date", is_date)):
            found = [rows for shape, rows in filled.items() if test(shape)]
            if found and sum(map(len, found)) >= half:
                self.kind = kind
                self._readable[np.concatenate(found)] = True
                break

    @cached_property
    def by_row(self) -> Floats:
        """Each row's number, or its date in seconds; NaN where it has none."""
        values = np.full(self._readable.size, np.nan)
        if self.kind != "text":
            readable = self.column.subset(self._readable, [])
            values[self._readable] = _read(readable, self.kind, self.decimal)
        return values

    @cached_property
    def values(self) -> Floats:
        """The numbers or dates that there are."""
        return self.by_row[np.isfinite(self.by_row)]

    @cached_property
    def labels(self) -> tuple[list[str], Integers]:
        """The distinct cells in order of appearance, and each row's place among them."""
        cells = self.column.cells
        places = {cell: place for place, cell in enumerate(dict.fromkeys(cells))}
        return list(places), np.array([places[cell] for cell in cells])

    @property
    def varies(self) -> bool:
        """Whether the values are not all the same."""
        return bool(self.values.size and np.ptp(self.values))

    @property
    def is_whole(self) -> bool:
        """Whether these are whole numbers."""
        return self.kind == "number" and not (self.values % 1).any()

    @property
    def counts_rows(self) -> bool:
        """Whether each row has the number of the row before, plus one."""
        return self.is_whole and self.values.size > 1 and bool((np.diff(self.values) == 1).all())

    @cached_property
    def seconds_per_unit(self) -> float | None:
        """For dates and times since 1970, the seconds in one unit; otherwise None."""
        if self.kind == "date":
            return 1.0
        unit = epoch_unit(self.values) if self.values.size else None
        return SECONDS[unit] if unit else None

    @cached_property
    def is_ordered(self) -> bool:
        """Whether the values mostly rise, or mostly fall as in a log with the newest first."""
        if not self.varies:
            return False
        steps = np.diff(self.values)
        rising = np.mean(steps[steps != 0] > 0)
        # A log written as requests end has its starts in order only at large.
        ranks = np.searchsorted(np.sort(self.values), self.values)
        at_large = abs(np.corrcoef(ranks, np.arange(ranks.size))[0, 1]) > _RANK_AGREEMENT
        return bool(max(rising, 1 - rising) >= _MOSTLY or at_large)


def profiles_of(
    columns: list[Column], indices: Iterable[int] | None = None, decimal: DecimalMark | None = None
) -> list[Profile]:
    """The profiles of these columns, which are all of a table's unless ``indices`` says which."""
    return list(map(Profile, indices or range(len(columns)), columns, repeat(decimal)))


def _read(column: Column, kind: str, decimal: DecimalMark | None) -> Floats | float:
    """Doubts are settled either way here, since they are raised again if the column is used."""
    for mark, order in _READINGS:
        with contextlib.suppress(InputError):
            if kind == "number":
                return read_numbers(column, mark or decimal)
            seconds, attoseconds = read_dates(column, order)
            return seconds + attoseconds / 1e18
    return np.nan
