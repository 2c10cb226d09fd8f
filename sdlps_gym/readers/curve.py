"""Tables of throughput against concurrency."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.errors import InputError
from sdlps_gym.readers.advice import ColumnChoice, TableFormat, read_or_advise
from sdlps_gym.readers.axes import CONCURRENCY_NAMES, THROUGHPUT_NAMES, choose_axes
from sdlps_gym.readers.column import Column
from sdlps_gym.readers.log import TimeUnit
from sdlps_gym.readers.numbers import DecimalMark, read_numbers
from sdlps_gym.readers.profile import profiles_of
from sdlps_gym.readers.repeats import Mask, check_repeats, totals
from sdlps_gym.readers.selection import listed
from sdlps_gym.readers.table import Table
from sdlps_gym.readers.units import SECONDS, per_second, period_of
from sdlps_gym.storage.files import MEGABYTE, PathLike

MAX_CURVE_BYTES = 50 * MEGABYTE
MAX_CURVE_ROWS = 1_000_000
PLAIN_CURVE = "concurrency,throughput: a row for each measurement, in requests per second"


class CurveFormat(TableFormat):
    """How to read a curve. ``throughput_per`` defaults to the heading's unit, or s."""

    concurrency_column: ColumnChoice | None = None
    throughput_column: ColumnChoice | None = None
    throughput_per: TimeUnit | None = None


@dataclass(frozen=True)
class Measurements:
    """Throughput per second at each measured concurrency, which may repeat or be fractional.

    ``heading`` is that of the throughput, and may say what it counts.
    """

    concurrency: Floats
    throughput: Floats
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    heading: str = ""

    @property
    def figures(self) -> str:
        """What tells this reading of a file from another."""
        levels, top = self.concurrency, self.throughput.argmax()
        span = f"{levels.size:,} points at levels {levels.min():g} to {levels.max():g}"
        return f"{span}, highest at {levels[top]:g} ({per_second(self.throughput[top])})"


def open_curve(path: PathLike, form: CurveFormat) -> Table:
    """The table of a curve, with all its rows."""
    names = form.concurrency_column, form.throughput_column, *CONCURRENCY_NAMES, *THROUGHPUT_NAMES
    return Table(path, names, max_bytes=MAX_CURVE_BYTES, max_rows=MAX_CURVE_ROWS, sheet=form.sheet)


def read_curve(
    source: PathLike | Table, form: CurveFormat | None = None, **options: Any
) -> Measurements:
    """The measurements in a file or a table. The ``options`` make a ``form`` if there is none."""
    form = form or CurveFormat(**options)
    table = source if isinstance(source, Table) else open_curve(source, form)
    return read_or_advise(table, form, _read, PLAIN_CURVE)


def _read(table: Table, form: CurveFormat) -> Measurements:
    chosen, decimal = (form.concurrency_column, form.throughput_column), form.decimal
    level, rate = choose_axes(table, profiles_of(table.sample(MAX_CURVE_ROWS)), *chosen)
    others = [n for n in range(len(table.names)) if n not in (level.index, rate.index)]
    order = [level.index, rate.index, *others]
    concurrency, throughput = table.read(order, lambda cells: _points(table, order, cells, decimal))
    period = form.throughput_per or period_of(rate.name) or "s"
    unused = f" Not used: {listed(map(table.label, others))}." if others else ""
    table.notes.append(
        f"{table.path}: column {level.name!r} is read as concurrency, and column {rate.name!r} as "
        f"throughput per {period}.{unused}"
    )
    said = tuple(table.notes), tuple(table.warnings)
    return Measurements(concurrency, throughput / SECONDS[period], *said, rate.name)


def _points(
    table: Table, order: list[int], columns: list[Column], decimal: DecimalMark | None
) -> tuple[Floats, Floats]:
    levels, rates = columns[:2]
    level, rate = read_numbers(levels, decimal), read_numbers(rates, decimal)
    others = profiles_of(columns[2:], order[2:])
    kept = totals(table, level, rate, others)
    working = kept & (level > 0) & (rate > 0)
    if working.any():
        check_repeats(table, level, rate, working, others, table.label(order[0]))
    idle = np.zeros(level.size, bool)
    idle[kept] = _idle(level[kept], rate[kept], timed=any(p.seconds_per_unit for p in others))
    levels.require(~kept | idle | (level > 0), "must be above zero")
    rates.require(~kept | idle | (rate > 0), "must be above zero")
    if np.unique(level[working]).size < 2:
        raise InputError(
            f"{table.path}: needs measurements at two or more levels of concurrency, and "
            f"{levels.name!r} has fewer"
        )
    if count := idle.sum():
        rows = "1 row is" if count == 1 else f"{count:,} rows are"
        table.notes.append(
            f"{table.path}: {rows} set aside, with no jobs or no throughput yet: the server was "
            "idle or starting."
        )
    return level[working], rate[working]


def _idle(level: Floats, rate: Floats, timed: bool) -> Mask:
    """Rows with no jobs, and those before a run's first completion.

    A zero later in a run, or at a level above all that worked, is a collapse, and is not idle.
    """
    row = np.arange(level.size)
    starts = (level == 0) | (timed & (np.diff(level, prepend=np.inf) < 0)) | (row == 0)
    last_start = np.maximum.accumulate(np.where(starts, row, 0))
    last_work = np.maximum.accumulate(np.where((rate > 0) & (level > 0), row, -1))
    starting = (last_work < last_start) & (level >= 0) & (level <= level[rate > 0].max(initial=0))
    # Samples in time average over a window, so their rate outlasts the last job.
    return (starting & (rate == 0)) | (timed & (level == 0))
