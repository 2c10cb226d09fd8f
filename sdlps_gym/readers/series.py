"""Running totals, as monitors export them: one series, or one for each set of labels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.arrays import Floats
from sdlps_gym.readers.column import Integers
from sdlps_gym.readers.headings import is_latency, says, work_unit
from sdlps_gym.readers.profile import Profile
from sdlps_gym.readers.questions import Option, QuestionError
from sdlps_gym.readers.selection import ANY_VALUE, listed, where
from sdlps_gym.readers.table import Table

_RISES = 5  # of a running total, at its start and for each reset
_RAMP = 1.5  # Counts that grow by less than this factor would also fall now and then.
_LESS = 0.9  # of the requests, which shows that a reset was a change of series
_MOST_OFFERED = 8


@dataclass(frozen=True)
class Series:
    """Readings at ``times``. Rows of one ``key`` are one series, told apart by the ``labels``."""

    times: Floats
    values: Floats
    key: Integers
    labels: tuple[Profile, ...] = ()

    @classmethod
    def single(cls, times: Floats, values: Floats) -> "Series":
        """All the readings as one series."""
        return cls(times, values, np.zeros(times.size, np.int64))

    def split(self, label: Profile) -> "Series":
        """With a series for each value of one more label."""
        names, places = label.labels
        key = np.unique(self.key * len(names) + places, return_inverse=True)[1]
        return Series(self.times, self.values, key, (*self.labels, label))

    @cached_property
    def pairs(self) -> tuple[Integers, Integers]:
        """The rows that have a later reading in their series, and the rows of those readings."""
        order = np.lexsort((self.times, self.key))
        same = np.diff(self.key[order]) == 0
        return order[:-1][same], order[1:][same]

    @cached_property
    def steps(self) -> Floats:
        """The change over each of the ``pairs``."""
        return self.values[self.pairs[1]] - self.values[self.pairs[0]]

    @cached_property
    def resets(self) -> NDArray[np.bool_]:
        """The steps in which a total falls by half, or to no more than it has gained in one."""
        before, after = (self.values[rows] for rows in self.pairs)
        return (self.steps < 0) & (after <= np.maximum(before / 2, self.steps.max(initial=0)))

    @property
    def gains(self) -> Floats:
        """What a total gains over each of the ``pairs``. After a reset, that is all it has."""
        return np.where(self.resets, self.values[self.pairs[1]], np.maximum(self.steps, 0))

    @property
    def falls(self) -> int:
        """How many steps go down."""
        return int(np.sum(self.steps < 0))

    @property
    def mostly_rises(self) -> bool:
        """Whether the values rise too often to be counts at a steady load."""
        return bool(np.sum(self.steps > 0) > _RISES * self.falls + 1)

    @property
    def is_total(self) -> bool:
        """Whether the values only rise, but for rare resets."""
        resets = self.resets.sum()
        return bool(resets == self.falls and np.sum(self.steps > 0) >= _RISES * (1 + resets))


def find_series(times: Floats, values: Floats, others: list[Profile]) -> Series:
    """The readings, split by as few of the other columns as make them rise."""
    whole = series = Series.single(times, values)
    labels = [p for p in others if 1 < len(p.labels[0]) <= times.size / 2]
    while series.falls and labels:
        finer = min(map(series.split, labels), key=lambda each: (each.falls, each.key.max()))
        if series.is_total and finer.gains.sum() > _LESS * series.gains.sum():
            break
        labels.remove(finer.labels[-1])
        series = finer
    # A label that helped at first may be needless beside later ones, or be no label at all.
    for label in series.labels:
        coarser = whole
        for other in series.labels:
            coarser = coarser if other is label else coarser.split(other)
        series = coarser if coarser.falls <= series.falls else series
    return series if series.mostly_rises else whole


def is_running_total(table: Table, series: Series, heading: str) -> bool:
    """Whether the readings of a column are totals, though the user has not said so."""
    name, total = f"{table.path}: {heading!r}", series.is_total
    if series.labels and not total:
        labels = listed(table.label(p.index) for p in series.labels)
        cause = f"{name} mostly rises for each value of {labels}, as running totals do; say which "
        options = Option("counts", "total"), Option("counts", "interval", "if they are counts")
        question = QuestionError(f"{cause}it holds with --counts", options)
        table.doubt(question, "Its cells are added up.", since=5)
        return False
    slow = series.values.max() < _RAMP * series.values[series.times.argmin()]
    if total and (slow or (series.labels and table.asks(since=4)) or says(heading, "total")):
        return True
    total = total and table.asks(since=4)  # The counts of a load that ramps up look the same.
    if total or series.mostly_rises:
        how = "a running total; --counts interval" if total else "counts; --counts total"
        table.warnings.append(f"{name} keeps rising, and is read as {how} changes that.")
    return total


def check_series(table: Table, series: Series, heading: str, total: bool) -> None:
    """Question totals that no label tells apart, or that do not all count different requests."""
    instants, places = np.unique(series.times, return_inverse=True)
    summed = Series.single(instants, np.bincount(places, series.values).astype(float))
    if instants.size < places.size and summed.is_total and not series.mostly_rises:
        cause = f"{table.path}: {heading!r} seems to have several running totals at one time, and "
        cause += "no column tells them apart; export them with their labels, or their sum"
        counts = [Option("counts", "interval", "if they are counts under a growing load")]
        table.doubt(QuestionError(cause, counts), "They are read as one series.", since=5)
    for column in (p for p in series.labels if total and not table.is_selected(p.index)):
        names, label = column.labels[0], table.label(column.index)
        sums = [n for n in names if n.lower() in ("total", "all", "sum", "+inf", "inf")]
        kinds = {
            (bool(work_unit(n)), is_latency(n) or says(n, "busy")) for n in names if "/" not in n
        }
        if sums or len(kinds) > 1 or says(column.name, "metric"):
            counting = [n for n in names if not (work_unit(n) or is_latency(n) or says(n, "busy"))]
            options = [where(label, n, "if it counts all requests") for n in sums or counting]
            if not sums and len(kinds) < 2:
                options.insert(0, where(label, ANY_VALUE, "if each counts other requests"))
            cause = f"{table.path}: {heading!r} has a running total for each value of {label!r}, "
            cause += f"such as {listed(names)}, which may not add up; --where keeps some of them"
            question = QuestionError(cause, options[:_MOST_OFFERED])
            table.doubt(question, "They are added up.", since=5)
