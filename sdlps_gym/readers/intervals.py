"""Logs with a row for each interval: telling them from requests, and spreading their counts."""

import shlex

import numpy as np
from scipy import special

from sdlps_gym.arrays import Floats
from sdlps_gym.errors import InputError
from sdlps_gym.readers.axes import names_a_throughput
from sdlps_gym.readers.column import Column
from sdlps_gym.readers.numbers import DecimalMark, read_numbers
from sdlps_gym.readers.profile import Profile
from sdlps_gym.readers.table import MAX_TABLE_ROWS, Table

_MOST_JUDGED = 50_000  # rows
_NEAR = 1.5  # A gap within this factor of the usual one keeps the pace.
_NEAR_BY_CHANCE, _MOSTLY, _SIGNIFICANCE = 0.28, 0.75, 1e-3  # The first is for Poisson arrivals.
_SMOOTH = 0.25  # of a Poisson count's variance
_FEWEST_RISES = 10


def check_pace(
    table: Table, times: Floats, unit: str, time: Profile, others: list[Profile], ask: bool
) -> None:
    """Refuse rows that come at a nearly steady pace. Unless it may ``ask``, it only warns.

    A busy log with a coarse clock has even steps too, but not the same number of rows at each.
    """
    instants, rows = np.unique(times[:_MOST_JUDGED], return_counts=True)
    if (gaps := np.diff(instants)).size < 2:
        return
    gap = np.median(gaps)
    near = np.count_nonzero(abs(np.log(gaps / gap)) < np.log(_NEAR))
    steady = min(near / gaps.size, np.mean(rows == np.median(rows))) >= _MOSTLY
    # The median itself is near, whatever the gaps are.
    if not steady or special.bdtrc(near - 2, gaps.size - 1, _NEAR_BY_CHANCE) > _SIGNIFICANCE:
        return
    cause = (
        f"{table.path}: the rows are nearly evenly spaced, {gap:.4g} {unit} apart, as samples and "
        "intervals are."
    )
    scatter = {p: _dispersion(p) for p in others if p is not time and _could_be_counts(p)}
    counts = [p for p in scatter if scatter[p] > _SMOOTH]
    if gauge := next((p for p in scatter if p not in counts), None):
        cause += f" {gauge.name!r} moves like a monitor's reading, which gives no arrivals."
    likely = min(counts, key=lambda p: abs(np.log(scatter[p])), default=None)
    label = shlex.quote(table.label(likely.index)) if likely else "COLUMN"
    cause += f" If a column counts each interval's requests, say --count-column {label}."
    if any(p.kind == "number" and names_a_throughput(p.name) for p in others):
        cause += " A load test's samples of throughput are for --curve."
    if ask:
        raise InputError(
            f"{cause} If each row is one request, say so with --time-column "
            f"{shlex.quote(table.label(time.index))} (the keys count_column and time_column in a "
            "scenario file)"
        )
    table.warnings.append(f"{cause} Each row is taken for one request.")


def _could_be_counts(profile: Profile) -> bool:
    values = profile.values
    whole = profile.is_whole and profile.varies and values.size == profile.by_row.size
    usable = whole and values.min() >= 0 and values.sum() <= MAX_TABLE_ROWS
    return bool(usable and np.median(values) > 0)


def _dispersion(profile: Profile) -> float:
    """The variance from row to row over the mean: 1 for Poisson counts, and less for a gauge."""
    return float(np.var(np.diff(profile.values)) / 2 / profile.values.mean())


def read_counts(table: Table, column: Column, decimal: DecimalMark | None) -> Floats:
    """The number of requests that each row stands for."""
    counts = read_numbers(column, decimal)
    column.require((counts >= 0) & (counts % 1 == 0), "is not a whole number of requests")
    steps, doubt = np.diff(counts), ""
    if np.sum(steps > 0) >= max(_FEWEST_RISES, 20 * int(np.sum(steps < 0))):
        doubt = " It hardly ever falls; if it is a running total, give its differences."
    elif names_a_throughput(column.name):
        doubt = " It is named like a rate, which is a count only if its unit is the interval."
    total = f"{table.path}: {column.name!r} adds up to {counts.sum():,.0f} requests"
    if counts.sum() < 2:
        raise InputError(f"{total}, and a log needs at least two")
    if counts.sum() > MAX_TABLE_ROWS:
        line = column.lines[np.argmax(counts.cumsum() > MAX_TABLE_ROWS)]
        limit = f"passes the limit of {MAX_TABLE_ROWS:,} at {column.place} {line}"
        raise InputError(f"{total}, and {limit}; keep a shorter stretch.{doubt}")
    if doubt:
        table.warnings.append(f"{total}.{doubt}")
    return counts


def spread(
    table: Table, starts: Floats, counts: Floats, sizes: Floats | None, unit: str
) -> tuple[Floats, Floats | None]:
    """The times and sizes of the counted requests, each at a random time in its row's interval.

    An interval ends where the next starts, unless that is so late that rows seem to be missing.
    """
    instants, places = np.unique(starts, return_inverse=True)
    if not (gaps := np.diff(instants)).size:
        raise InputError(f"{table.path}: has one interval, so its length is unknown")
    usual = np.quantile(gaps, 0.25, method="lower")
    holes = gaps > _NEAR * usual
    lengths = np.append(np.where(holes, usual, gaps), usual)
    rows = np.repeat(np.arange(starts.size), counts.astype(int))
    times = starts[rows] + lengths[places[rows]] * np.random.default_rng(0).random(rows.size)
    added = " Rows of one time are added up." * (instants.size < starts.size)
    table.notes.append(
        f"Assumed: a row's time starts its interval, of about {usual:.4g} {unit}, and its requests "
        f"arrive at random within it, as Poisson arrivals would. Shorter bursts are lost.{added}"
    )
    if holes.any():
        table.warnings.append(
            f"{table.path}: {1 - lengths[:-1].sum() / gaps.sum():.1%} of the time lies in no row's "
            "interval, and is taken to have no requests. If rows were lost, the rate is too low."
        )
    if sizes is not None:
        table.warnings.append(
            f"{table.path}: each request gets its row's size, which must be a mean and not a "
            "total. Sizes then vary less than they did, and that favours low levels."
        )
    return times, None if sizes is None else sizes[rows]
