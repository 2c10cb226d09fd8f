"""Tables of throughput against concurrency."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.errors import InputError
from sdlps_gym.readers import little
from sdlps_gym.readers.advice import read_or_advise
from sdlps_gym.readers.agreement import Agreement, CurveFormat
from sdlps_gym.readers.axes import CONCURRENCY_NAMES, THROUGHPUT_NAMES, choose_axes
from sdlps_gym.readers.column import Column
from sdlps_gym.readers.numbers import read_numbers
from sdlps_gym.readers.outcomes import check_quick_answers, good_and_all
from sdlps_gym.readers.profile import Profile, profiles_of
from sdlps_gym.readers.repeats import Mask, check_repeats, totals
from sdlps_gym.readers.selection import listed
from sdlps_gym.readers.steps import STEP_NAMES
from sdlps_gym.readers.table import Table
from sdlps_gym.readers.units import SECONDS, per_second
from sdlps_gym.storage.files import MEGABYTE, PathLike

MAX_CURVE_BYTES = 50 * MEGABYTE
MAX_CURVE_ROWS = 1_000_000
_FEW_FAILED = 0.9  # good answers over all
PLAIN_CURVE = "concurrency,throughput: a row for each measurement, in requests per second"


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
        span = f"{levels.size:,} points at levels {levels.min():.4g} to {levels.max():.5g}"
        return f"{span}, highest at {levels[top]:.5g} ({per_second(self.throughput[top])})"


def open_curve(path: PathLike, form: CurveFormat) -> Table:
    """The table of a curve, with all its rows."""
    names = form.concurrency_column, form.throughput_column, *CONCURRENCY_NAMES, *THROUGHPUT_NAMES
    return Table(
        path,
        (*names, *STEP_NAMES),
        max_bytes=MAX_CURVE_BYTES,
        max_rows=MAX_CURVE_ROWS,
        sheet=form.sheet,
    )


def read_curve(
    source: PathLike | Table, form: CurveFormat | None = None, **options: Any
) -> Measurements:
    """The measurements in a file or a table. The ``options`` make a ``form`` if there is none."""
    form = form or CurveFormat(**options)
    table = source if isinstance(source, Table) else open_curve(source, form)
    return read_or_advise(table, form, _read, PLAIN_CURVE)


def _read(table: Table, form: CurveFormat) -> Measurements:
    profiles = profiles_of(table.sample(MAX_CURVE_ROWS), decimal=form.decimal)
    named = table.pick(form.latency_column) if form.latency_column else None
    timed = bool(little.latencies_in(profiles, named, form.latency_unit))
    if not timed and (form.levels_from == "latency" or form.latency_unit):
        raise InputError(f"{table.path}: found no column of latency; choose with --latency-column")
    chosen = form.concurrency_column, form.throughput_column
    level, rate = choose_axes(table, profiles, *chosen, timed and form.levels_from != "column")
    axes = (
        [rate.index]
        if level is None or form.levels_from == "latency"
        else [rate.index, level.index]
    )
    order = [*axes, *(n for n in range(len(table.names)) if n not in axes)]

    def parse(columns: list[Column]) -> tuple[Floats, Floats]:
        rates, *rest = profiles_of(columns, order, form.decimal)
        return _points(table, form, rest.pop(0) if axes[1:] else None, rates, rest, named)

    concurrency, throughput = table.read(order, parse)
    if form.skip_bad_rows:
        _check_skipped(table, rate)
    return Measurements(
        concurrency, throughput, tuple(table.notes), tuple(table.warnings), rate.name
    )


def _check_skipped(table: Table, rate: Profile) -> None:
    """A curve has few rows, and must not lose its highest to a remark in the cell."""
    for row in np.flatnonzero(np.isnan(rate.by_row)):
        number = re.search(r"\d+", re.sub(r"[, ](?=\d{3})", "", rate.column.cells[row]))
        if number and float(number[0]) + 1 > rate.values.max(initial=0):
            question = rate.column.error(int(row), "seems to be the peak")
            table.doubt(question, "It is left out all the same.", settled=True)


def _points(
    table: Table,
    form: CurveFormat,
    levels: Profile | None,
    rates: Profile,
    others: list[Profile],
    latency: int | None,
) -> tuple[Floats, Floats]:
    """The level and the good answers a second, in each row that measures the working server."""
    level = read_numbers(levels.column, form.decimal) if levels else None
    written = read_numbers(rates.column, form.decimal)
    law = Agreement(
        table, form, rates, others, little.latencies_in(others, latency, form.latency_unit)
    )
    period = law.period(level)
    rate, served = good_and_all(
        table, written / SECONDS[period], rates.name, period, others, form.failures
    )
    if levels is None and form.levels_from is None and (levels := law.column_of_levels(served)):
        level = read_numbers(levels.column, form.decimal)
        others = [p for p in others if p is not levels]
    derived = level is None
    level = law.levels(served) if level is None else level
    kept = totals(table, level, written, others)
    working = kept & (level > 0) & (rate > 0)
    label = table.label(levels.index) if levels else None
    if levels:  # A mean latency may leave failures out, so rows with many cannot be judged.
        law.check(
            levels, np.where(working & (rate > _FEW_FAILED * served), level, 0), served, period
        )
    if working.any():
        heading = label or table.label(law.latencies[0].column.index)
        check_repeats(table, level, rate, working, others, heading)
        if form.failures != "excluded":
            check_quick_answers(table, level[working], rate[working], label)
    idle = np.zeros(level.size, bool)
    idle[kept] = _idle(level[kept], written[kept], timed=any(p.seconds_per_unit for p in others))
    source = levels or law.latencies[0].column
    rates.column.require(~kept | idle | (written > 0) | (level < 0), "must be above zero")
    source.column.require(~kept | idle | (level > 0), "must be above zero")
    if (lost := kept & ~idle & ~working).any() and not working.any():
        raise InputError(f"{table.path}: every request failed, so there is no throughput")
    if lost.any():
        table.warnings.append(
            f"{table.path}: every request failed in {lost.sum():,} of the rows, from level "
            f"{level[lost].min():g}. The curve leaves them out; keep the server below that level."
        )
    rest = listed(table.label(p.index) for p in others if p.column.joined.strip("\0"))
    unused = f" Other columns: {rest}." if rest else ""
    first = "" if derived else f"column {source.name!r} is read as concurrency, and "
    table.notes.append(
        f"{table.path}: {first}column {rates.name!r} {'is read ' * derived}as throughput per "
        f"{period}.{unused}"
    )
    if np.unique(level[working]).size < 2:
        raise InputError(
            f"{table.path}: needs measurements at two or more levels of concurrency, and "
            f"{source.name!r} has fewer"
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
