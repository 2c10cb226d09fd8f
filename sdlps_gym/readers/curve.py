"""Tables of throughput against concurrency."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.errors import InputError
from sdlps_gym.files import MEGABYTE, PathLike
from sdlps_gym.readers.numbers import DecimalMark, read_numbers
from sdlps_gym.readers.table import Table
from sdlps_gym.readers.units import SECONDS, period_of

MAX_CURVE_BYTES = 50 * MEGABYTE
MAX_CURVE_ROWS = 1_000_000
CONCURRENCY_NAMES = (
    *("concurrency", "threads", "clients", "connections", "users", "vus", "workers", "in flight"),
    *("batch size", "mpl", "level", "load", "jobs", "n"),
)
THROUGHPUT_NAMES = (
    *("throughput", "tput", "tps", "qps", "rps", "tpm", "qpm", "rpm", "req/s", "requests/s"),
    *("requests/sec", "requests per second", "ops/s", "ops/sec", "tokens/s", "rate"),
)
_NOT_THROUGHPUT = ("latency", "response", "time", "duration", "delay")


@dataclass(frozen=True)
class Measurements:
    """Throughput per second at each measured concurrency, which may repeat or be fractional."""

    concurrency: NDArray[np.float64]
    throughput: NDArray[np.float64]
    notes: tuple[str, ...] = ()


def read_curve(
    path: PathLike,
    *,
    concurrency_column: str | None = None,
    throughput_column: str | None = None,
    throughput_per: str | None = None,
    decimal: DecimalMark | None = None,
) -> Measurements:
    """The measurements in a table. ``throughput_per`` defaults to the heading's unit, or s."""
    expected = (concurrency_column, throughput_column, *CONCURRENCY_NAMES, *THROUGHPUT_NAMES)
    table = Table(path, expected, max_bytes=MAX_CURVE_BYTES, max_rows=MAX_CURVE_ROWS)
    levels, rates = table.columns(*_choose(table, concurrency_column, throughput_column))
    concurrency, throughput = read_numbers(levels, decimal), read_numbers(rates, decimal)
    idle = (concurrency == 0) & (throughput == 0)
    levels.require(idle | (concurrency > 0), "must be above zero")
    rates.require(idle | (throughput > 0), "must be above zero")
    if np.unique(concurrency[~idle]).size < 2:
        raise InputError(f"{path}: needs measurements at two or more levels of concurrency")
    period = throughput_per or period_of(rates.name) or "s"
    notes = [
        *table.notes,
        f"{path}: column {levels.name!r} is read as concurrency, and column {rates.name!r} as "
        f"throughput per {period}.",
    ]
    if idle.any():
        notes.append(
            f"{path}: rows of an idle server (0, 0) lie on every curve and are not fitted."
        )
    return Measurements(concurrency[~idle], throughput[~idle] / SECONDS[period], tuple(notes))


def _choose(table: Table, concurrency: str | None, throughput: str | None) -> tuple[int, int]:
    level = table.pick(concurrency) if concurrency else table.find(CONCURRENCY_NAMES)
    rate = table.pick(throughput) if throughput else table.find(THROUGHPUT_NAMES)
    rest = [column for column in table.value_columns() if column not in (level, rate)]
    guessable = not any(word in table.names[n].lower() for n in rest for word in _NOT_THROUGHPUT)
    if guessable and len(rest) == [level, rate].count(None):
        level = rest.pop(0) if level is None else level
        rate = rest.pop(0) if rate is None else rate
    if level is None or rate is None:
        missing = "concurrency" if level is None else "throughput"
        raise InputError(
            f"{table.path}: found no column of {missing}; choose it with --{missing}-column; "
            + table.listing()
        )
    return level, rate
