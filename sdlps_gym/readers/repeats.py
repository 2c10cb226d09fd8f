"""Whether the rows of a curve measure one server: repeats of a level should agree."""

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
_DIFFERENT, _FAR_APART, _UNEXPLAINED = 1.15, 1.5, 2.0  # ratios of throughputs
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
    table: Table, level: Floats, rate: Floats, rows: Mask, others: list[Profile]
) -> None:
    """Refuse these ``rows`` if another column splits them into curves that differ."""
    _, levels, counts = np.unique(level[rows], return_inverse=True, return_counts=True)
    x, y = np.log(level[rows]), np.log(rate[rows])
    misses = y - (np.bincount(levels, y) / counts)[levels]
    repeated, freedom = counts[levels] > 1, y.size - counts.size
    found = []
    for column in others:
        labels = np.unique(column.labels[1][rows], return_inverse=True)[1]
        if table.is_selected(column.index) or not _could_be_a_setting(column, labels, levels):
            continue
        if freedom:
            ratio = _explained(x[repeated], misses[repeated], labels[repeated], freedom)
        else:
            ratio = _zigzag(x, y, labels)
        if ratio > (_FAR_APART if says(column.name, "repeat") else _DIFFERENT):
            found.append((ratio, column))
    if found:
        raise _mixed(table, sorted(found, key=lambda each: -each[0]), rows)
    if freedom:
        table.notes.append(f"{table.path}: rows of one level are repeats, and are not added up.")
    if freedom and (ratio := _ratio(misses[repeated])) > _UNEXPLAINED:
        table.warnings.append(
            f"{table.path}: repeats of one level differ by a factor of about {ratio:.3g}. If the "
            "table has several configurations, keep one with --where COLUMN=VALUE."
        )


def _could_be_a_setting(column: Profile, labels: Integers, levels: Integers) -> bool:
    """A setting is held while the level changes; a result or a time is not."""
    name = column.name
    result = is_latency(name) or names_a_throughput(name) or says(name, "failure", "spread")
    if not labels.any():
        return False
    pairs = np.unique(labels * (levels.max() + 1) + levels)
    levels_seen = np.bincount(pairs // (levels.max() + 1))
    if column.kind == "number" and result:  # Such as a think time, if every level has each value.
        return bool(levels_seen.min() > levels.max())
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


def _zigzag(x: Floats, y: Floats, labels: Integers) -> float:
    """For labels that share no level: how far each point lies from the next label's curve."""
    misses = []
    for label in range(min(labels.max() + 1, 10)):
        own = labels == label
        order = np.argsort(x[own])
        curve = np.interp(x[~own], x[own][order], y[own][order], np.nan, np.nan)
        misses += list(abs(y[~own] - curve)[np.isfinite(curve)])
    ratio = float(np.exp(np.median(misses))) if len(misses) > 2 else 1
    return ratio if ratio > _FAR_APART else 1


def _mixed(table: Table, found: list[tuple[float, Profile]], rows: Mask) -> InputError:
    ratio, column = found[0]
    label = table.label(column.index)
    values = [column.column.cells[row] for row in np.flatnonzero(rows)]
    more = f" It also depends on {listed(p.name for _, p in found[1:])}." if found[1:] else ""
    return InputError(
        f"{table.path}: the throughput at one level depends on {label!r}, by a factor of about "
        f"{ratio:.3g}, so the rows are not one curve.{more} Keep one, as with "
        f"{where_option(label, values[0])}, or pool them with {where_option(label, ANY_VALUE)}; "
        f"the values are {listed(values)}"
    )
