"""Whether the rows of a curve measure one server: repeats agree, and it does not zigzag."""

import re
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.arrays import Floats
from sdlps_gym.readers.axes import names_a_throughput
from sdlps_gym.readers.column import Integers
from sdlps_gym.readers.headings import is_latency, says
from sdlps_gym.readers.profile import Profile
from sdlps_gym.readers.questions import QuestionError
from sdlps_gym.readers.selection import ANY_VALUE, listed, where
from sdlps_gym.readers.table import Table
from sdlps_gym.readers.units import time_unit_of

Mask = NDArray[np.bool_]

# For each kind of label: the level of a t test, and the most that noise may move a logarithm.
_NAMED, _NUMBERED = (0.001, 0.3), (0.0002, 0.75)
_DIFFERENT, _TURN, _FAR_APART, _UNEXPLAINED = 1.15, 1.3, 1.5, 2.0  # ratios of throughputs
_FEWEST_SWINGS, _MOST_SWEEPS, _MOST_LABELS = 3, 5, 30
_SUM_TOLERANCE = 0.1
_REPEATS = "if they are repeats all the same"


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

    # The first row of each level may be one configuration, the second another, and so on.
    sweeps = np.argsort(np.argsort(levels, kind="stable")) - (counts.cumsum() - counts)[levels]
    swept = np.sum(counts > 1) >= _FEWEST_SWINGS and counts.max() <= _MOST_SWEEPS
    by_sweep = _differs(y, levels, sweeps, _NUMBERED, shortest=_FEWEST_SWINGS) if swept else 1
    swing = max(zigzag(level[rows], rate[rows]), by_sweep if by_sweep > _FAR_APART else 1)
    pooled, found = swing > 1 and not table.pooled, []
    for column in (p for p in others if p.index not in table.pooled):
        for values, labels in _groupings(column, rows):
            if _could_be_a_setting(column, labels, levels, pooled):
                test = _NUMBERED if _numbers_runs(column.name, values) else _NAMED
                # One of several runs may have a bad moment, most of all past the peak.
                shortest = 2 if test is _NUMBERED and len(values) > 2 else 1
                apart = _apart(x, y, labels) if pooled or not freedom else 1
                ratio = max(_differs(y, levels, labels, test, shortest), apart)
                if ratio > (_FAR_APART if says(column.name, "repeat") else _DIFFERENT):
                    found.append((ratio, table.label(column.index), values))
                break
    if found:
        (ratio, label, values), *more = sorted(found, key=lambda each: -each[0])
        also = f"; it also depends on {listed(each[1] for each in more)}" if more else ""
        raise QuestionError(
            f"{table.path}: the throughput at one level of {heading!r} depends on {label!r}, by a "
            f"factor of up to {ratio:.3g}, so the rows are not one curve{also}. --where keeps one "
            f"of its values, which are {listed(values)}",
            [*(where(label, value) for value in values[:6]), where(label, ANY_VALUE, _REPEATS)],
        )
    if pooled:
        raise QuestionError(
            f"{table.path}: the throughput zigzags along {heading!r}, by a factor of about "
            f"{swing:.3g}, so the rows seem to be several curves, though no column tells them "
            "apart; give each a file of its own",
            [where(heading, ANY_VALUE, _REPEATS)],
        )
    if freedom:
        table.notes.append(f"{table.path}: rows of one level are repeats, and are not added up.")
    typical = np.exp(2 * np.sqrt(np.mean(misses[repeated] ** 2))) if freedom else 1
    worst = _differs(y, levels, sweeps, _NUMBERED) if swept else 1
    if typical > _UNEXPLAINED or worst > _FAR_APART:
        ratio = max(typical, worst)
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


def _numbers_runs(heading: str, values: list[str]) -> bool:
    """Whether a column seems only to number the runs, by its heading or as 1, 2, 3 does."""
    digits = [re.sub(r"\D", "", value)[-9:] for value in values]
    if not all(digits):
        return False
    counts = len(values) > 2 and set(np.diff(sorted(map(int, digits)))) == {1}
    return counts or says(heading, "repeat") or time_unit_of(heading) == "d"


def _differs(
    y: Floats, levels: Integers, labels: Integers, test: tuple[float, float], shortest: int = 1
) -> float:
    """The largest ratio beyond noise of one label's throughput to the rest's; 1 if there is none.

    ``y`` is the throughput's logarithm. Runs of levels are tried, from the ``shortest`` to all.
    Noise is the scatter of a label's own repeats, or how rough the ratio is from level to level.
    """
    from scipy import special

    counts, sums, contrasts = np.bincount(levels), np.bincount(levels, y), []
    for label in np.argsort(-np.bincount(labels), kind="stable")[:_MOST_LABELS]:
        own, total = (np.bincount(levels, (labels == label) * each) for each in (1.0, y))
        both = (own > 0) & (own < counts)
        own, total, rest = own[both], total[both], (counts - own)[both]
        contrasts.append((total / own - (sums[both] - total) / rest, 1 / own + 1 / rest))
    cells = np.unique(labels * counts.size + levels, return_inverse=True)[1]
    misses = y - (np.bincount(cells, y) / np.bincount(cells))[cells]
    steps = np.concatenate(
        [np.diff(gap / np.sqrt(variance)) for gap, variance in contrasts[1:]] or [np.empty(0)]
    )
    (chance, limit), freedom = test, y.size - cells.max() - 1
    if freedom:
        noise = np.sqrt(np.sum(misses**2) / freedom)
        limit = min(limit, -special.stdtrit(freedom, chance) * noise)
    if steps.size > 1:
        noise = np.median(abs(steps)) / (np.sqrt(2) * special.ndtri(0.75))
        limit = min(limit, -special.stdtrit(steps.size, chance) * noise)
    largest = 0.0
    for gap, variance in contrasts:
        for run in (n for n in {1, 2, 3, 4, 8, 16, gap.size} if shortest <= n <= gap.size):
            gaps, variances = (np.convolve(each, np.ones(run), "valid") for each in (gap, variance))
            largest = np.max(
                abs(gaps[abs(gaps) > limit * np.sqrt(variances)]) / run, initial=largest
            )
    return float(np.exp(largest))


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
