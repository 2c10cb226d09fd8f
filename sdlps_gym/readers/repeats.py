"""Whether the rows of a curve measure one server: repeats agree, and it does not zigzag."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy import special

from sdlps_gym.arrays import Floats
from sdlps_gym.errors import InputError
from sdlps_gym.readers.axes import names_a_throughput
from sdlps_gym.readers.column import Integers
from sdlps_gym.readers.headings import is_latency, says
from sdlps_gym.readers.profile import Profile
from sdlps_gym.readers.selection import ANY_VALUE, listed, where_option
from sdlps_gym.readers.table import Table

Mask = NDArray[np.bool_]

_SIGNIFICANCE = 0.003
_DIFFERENT, _TURN, _FAR_APART, _UNEXPLAINED = 1.15, 1.3, 1.5, 2.0  # ratios of throughputs
_FEWEST_SWINGS, _MOST_SWEEPS = 3, 5
_SUM_TOLERANCE = 0.1


def totals(table: Table, level: Floats, rate: Floats, others: list[Profile]) -> Mask:
    """The rows to fit: all of them, unless some are called totals and do add up the others."""
    levels = np.unique(level, return_inverse=True)[1]
    for column in others:
        if column.kind != "text" or table.is_selected(column.index):
            continue
        names, labels = column.labels
        called = [n for n, name in enumerate(names) if says(name, "total") and "/" not in name]
        if len(called) != 1 or len(names) == 1:
            continue
        total = labels == called[0]
        whole, parts = (np.bincount(levels, rate * rows) for rows in (total, ~total))
        if abs(whole - parts).sum() <= _SUM_TOLERANCE * whole.sum():
            table.notes.append(
                f"{table.path}: only the {total.sum():,} rows with {names[called[0]]!r} in "
                f"{column.name!r} are read, since they add up the other {(~total).sum():,}."
            )
            return total
    return np.ones(level.size, bool)


def check_repeats(
    table: Table, level: Floats, rate: Floats, rows: Mask, others: list[Profile], heading: str
) -> None:
    """Refuse these ``rows`` if they are several curves. ``heading`` is that of the level."""
    _, levels, counts = np.unique(level[rows], return_inverse=True, return_counts=True)
    x, y = np.log(level[rows]), np.log(rate[rows])
    misses = y - (np.bincount(levels, y) / counts)[levels]
    repeated, freedom = counts[levels] > 1, y.size - counts.size

    def explained(labels: Integers) -> float:
        return (
            _explained(x[repeated], misses[repeated], labels[repeated], freedom) if freedom else 1
        )

    # The first row of each level may be one configuration, the second another, and so on.
    sweeps = np.argsort(np.argsort(levels, kind="stable")) - (counts.cumsum() - counts)[levels]
    swept = np.sum(counts > 1) >= _FEWEST_SWINGS and counts.max() <= _MOST_SWEEPS
    by_sweep = explained(sweeps) if swept else 1
    swing = max(zigzag(level[rows], rate[rows]), by_sweep if by_sweep > _FAR_APART else 1)
    pooled, found = swing > 1 and not table.is_pooled, []
    for column in (p for p in others if not table.is_selected(p.index)):
        for values, labels in _groupings(column, rows):
            if _could_be_a_setting(column, labels, levels, pooled):
                ratio = max(explained(labels), _apart(x, y, labels) if pooled or not freedom else 1)
                if ratio > (_FAR_APART if says(column.name, "repeat") else _DIFFERENT):
                    found.append((ratio, table.label(column.index), values))
                break
    if found:
        raise _mixed(table, heading, sorted(found, key=lambda each: -each[0]))
    if pooled:
        raise InputError(
            f"{table.path}: the throughput zigzags along {heading!r}, by a factor of about "
            f"{swing:.3g}, so the rows seem to be several curves, though no column tells them "
            f"apart. Give each a file of its own, or pool them with "
            f"{where_option(heading, ANY_VALUE)}"
        )
    if freedom:
        table.notes.append(f"{table.path}: rows of one level are repeats, and are not added up.")
    if freedom and (ratio := _ratio(misses[repeated])) > _UNEXPLAINED:
        table.warnings.append(
            f"{table.path}: repeats of one level differ by a factor of about {ratio:.3g}, and the "
            "curve follows their mean."
        )


def zigzag(level: Floats, rate: Floats) -> float:
    """The ratio by which throughput swings down and up again along the levels; 1 if it does not.

    One server's curve turns once, however steeply, and its repeats lie close together.
    """
    counts = np.unique(level, return_counts=True)[1]
    y, ends = np.log(rate[np.lexsort((rate, level))]), counts.cumsum()
    low, high = y[ends - counts + counts // 4], y[ends - 1 - counts // 4]  # the quartiles
    split = (high - low)[high - low > np.log(_UNEXPLAINED)]
    if split.size >= max(_FEWEST_SWINGS, np.sum(counts > 1) / 2):
        return float(np.exp(np.median(split)))
    steps = np.diff(low + high) / 2
    steps = steps[abs(steps) > np.log(_TURN)]
    falls = -steps[:-1][(steps[:-1] < 0) & (steps[1:] > 0)]
    often = falls.size >= max(_FEWEST_SWINGS, counts.size / 5)
    return float(np.exp(np.median(falls))) if often else 1


def _groupings(column: Profile, rows: Mask) -> Iterator[tuple[list[str], Integers]]:
    """The column's values as ``--where`` takes them, and each row's place among them.

    First come its cells. Then come ranges, if its numbers lie in tight clusters, as the measured
    size of a workload does.
    """
    names, labels = column.labels
    used, labels = np.unique(labels[rows], return_inverse=True)
    yield [names[n] for n in used], labels
    numbers = column.by_row[rows]
    distinct = np.unique(numbers)
    if column.seconds_per_unit or distinct.size < 2 or not (numbers > 0).all():
        return
    gaps = np.diff(np.log(distinct))
    wide = gaps > gaps.max() / 4
    clusters = np.split(distinct, np.flatnonzero(wide) + 1)
    if all(np.log(each[-1] / each[0]) < gaps[wide].min() / 2 for each in clusters):
        ends = ([np.format_float_positional(n, trim="-") for n in c[[0, -1]]] for c in clusters)
        yield list(map("..".join, ends)), np.searchsorted([c[-1] for c in clusters], numbers)


def _could_be_a_setting(column: Profile, labels: Integers, levels: Integers, pooled: bool) -> bool:
    """A setting is held while the level changes; a result or a time is not.

    A heading counts against a column only while nothing else shows the rows to be ``pooled``.
    """
    name = column.name
    result = is_latency(name) or names_a_throughput(name) or says(name, "failure", "spread")
    if not labels.any():
        return False
    pairs = np.unique(labels * (levels.max() + 1) + levels)
    levels_seen = np.bincount(pairs // (levels.max() + 1))
    if column.kind == "number" and result and not pooled:
        return bool(levels_seen.min() > levels.max())  # Such as a think time.
    return bool(np.mean(levels_seen[labels] > 1) > (0.5 if column.kind == "text" else 0.9))


def _ratio(misses: Floats) -> float:
    """The typical ratio between throughputs whose logarithms miss their mean by this much."""
    return float(np.exp(2 * np.sqrt(np.mean(misses**2))))


def _explained(x: Floats, misses: Floats, labels: Integers, freedom: int) -> float:
    """The ratio between the labels' curves; 1 if chance may explain it, by an F test.

    Each label may shift the logarithm of the curve, or tilt or bend it too, as when curves cross.
    """
    labels = np.unique(labels, return_inverse=True)[1]
    groups, total, best = labels.max() + 1, np.sum(misses**2), 1.0
    for terms in (1, 2, 3) if total and groups > 1 else ():
        basis = np.vander(x - x.mean(), terms)
        squares, products = np.zeros((groups, terms, terms)), np.zeros((groups, terms, 1))
        np.add.at(squares, labels, basis[:, :, None] * basis[:, None, :])
        np.add.at(products, labels, (basis * misses[:, None])[:, :, None])
        fitted = np.sum(basis * (np.linalg.pinv(squares) @ products)[labels, :, 0], axis=1)
        share, used = min(np.sum(fitted**2) / total, 1), (groups - 1) * terms
        chance = special.betainc((freedom - used) / 2, used / 2, 1 - share) if freedom > used else 1
        # A table too short for the test still shows a plain, large difference.
        plain = terms == 1 and share > 0.8 and _ratio(fitted) > _FAR_APART
        if chance < _SIGNIFICANCE or plain:
            best = max(best, _ratio(fitted))
    return best


def _apart(x: Floats, y: Floats, labels: Integers) -> float:
    """How far each point lies from another label's curve, which need not share its level."""
    misses = []
    for label in range(min(labels.max() + 1, 10)):
        own = labels == label
        order = np.argsort(x[own])
        curve = np.interp(x[~own], x[own][order], y[own][order], np.nan, np.nan)
        misses += list(abs(y[~own] - curve)[np.isfinite(curve)])
    ratio = float(np.exp(np.median(misses))) if len(misses) > 2 else 1
    return ratio if ratio > _FAR_APART else 1


def _mixed(table: Table, heading: str, found: list[tuple[float, str, list[str]]]) -> InputError:
    ratio, label, values = found[0]
    more = f" It also depends on {listed(each[1] for each in found[1:])}." if found[1:] else ""
    return InputError(
        f"{table.path}: the throughput at one level of {heading!r} depends on {label!r}, by a "
        f"factor of about {ratio:.3g}, so the rows are not one curve.{more} Keep one, as with "
        f"{where_option(label, values[0])}, or pool them with {where_option(label, ANY_VALUE)}; "
        f"the values are {listed(values)}"
    )
