"""Finding a curve's concurrency and throughput: by their headings, if the numbers bear them out."""

from collections.abc import Callable

import numpy as np

from sdlps_gym.readers.headings import is_latency, names_a_rate, says
from sdlps_gym.readers.layout import plain_name, spellings
from sdlps_gym.readers.profile import Profile
from sdlps_gym.readers.questions import Option, QuestionError
from sdlps_gym.readers.table import Table
from sdlps_gym.readers.units import period_of, words_of

_SURE_LEVELS = (
    *("concurrency", "threads", "clients", "connections", "users", "user count", "vus", "workers"),
    *("in flight", "batch size", "mpl"),
)
CONCURRENCY_NAMES = (*_SURE_LEVELS, "level", "load", "jobs", "n")
THROUGHPUT_NAMES = (
    *("throughput", "tput", "tps", "qps", "rps", "tpm", "qpm", "rpm", "req/s", "requests/s"),
    *("requests/sec", "requests per second", "ops/s", "ops/sec", "tokens/s", "rate"),
)
_LEVEL_WORDS = {*_SURE_LEVELS, "concurrent", "parallelism", "iodepth"}
_THROUGHPUT_WORDS = {"throughput", "tput", "iops", "goodput"}
_INDEX_NAMES = ("", "x", "id", "index", "row", "unnamed0")


def names_a_level(heading: str) -> bool:
    """Whether a heading has a word for concurrency, as ``num_threads`` has."""
    return not _LEVEL_WORDS.isdisjoint(words_of(heading)) and not names_a_throughput(heading)


def names_a_throughput(heading: str) -> bool:
    """Whether a heading names work done per unit of time, as ``Output (tok/s)`` does."""
    rate = period_of(heading) or not _THROUGHPUT_WORDS.isdisjoint(words_of(heading))
    return bool(rate) and not says(heading, "failure", "offered")


def choose_axes(
    table: Table,
    profiles: list[Profile],
    concurrency: str | None,
    throughput: str | None,
    timed: bool,
) -> tuple[Profile | None, Profile]:
    """The columns of concurrency and throughput; those that the user names are not questioned.

    A table that is ``timed`` has latencies, and needs no column of concurrency.
    """
    level = profiles[table.pick(concurrency)] if concurrency else None
    rate = profiles[table.pick(throughput)] if throughput else None
    level = level or _named(table, CONCURRENCY_NAMES, [p for p in profiles if p is not rate])
    rate = rate or _named(table, THROUGHPUT_NAMES, [p for p in profiles if p is not level])

    rest = [p for p in profiles if p.kind != "text" and p not in (level, rate)]
    missing = [level, rate].count(None)
    if len(rest) > missing:
        rest = [p for p in rest if not _is_index(p)]
    if len(rest) == missing and not any(_is_no_axis(p) for p in rest):
        if missing == 2 and names_a_throughput(rest[0].name):
            rest.reverse()
        level = level or rest.pop(0)
        rate = rate or rest.pop(0)

    rest = [p for p in rest if p.kind == "number" and p.varies]
    if level is None and (not timed or any(names_a_level(p.name) for p in rest)):
        level = _only(table, "concurrency", names_a_level, rest)
    rest = [p for p in rest if p is not level]
    rate = rate or _only(table, "throughput", names_a_throughput, rest)
    rest = [p for p in rest if p is not rate]
    if level and not concurrency:
        level = _setting(table, level, rate, rest)
    if not throughput:
        _question_rate(table, level, rate, rest)
    return level, rate


def _named(table: Table, names: tuple[str, ...], profiles: list[Profile]) -> Profile | None:
    """The first of these names over numbers that vary, or failing that over anything."""
    for among in ([p for p in profiles if p.varies], profiles):
        if (index := table.find(names, [p.index for p in among])) is not None:
            return next(p for p in profiles if p.index == index)
    return None


def _is_index(profile: Profile) -> bool:
    """Whether this is the column of row numbers that R and pandas write."""
    name = plain_name(profile.name)
    return name in _INDEX_NAMES and (profile.counts_rows or name in ("", "unnamed0"))


def _is_no_axis(profile: Profile) -> bool:
    return _is_a_time(profile) or says(profile.name, "failure", "offered")


def _is_a_time(profile: Profile) -> bool:
    words = ("response", "time", "delay")
    timed = is_latency(profile.name) or any(word in profile.name.lower() for word in words)
    return timed or profile.kind == "date"


def _only(table: Table, axis: str, named: Callable[[str], bool], rest: list[Profile]) -> Profile:
    profiles = [p for p in rest if named(p.name)]
    if len(profiles) > 1:
        raise _choice(table, axis, f"several columns may be the {axis}", profiles)
    if not profiles:
        rest = list(
            filter(may_be_a_level if axis == "concurrency" else _may_be_a_rate, figures(rest))
        )
        raise _choice(table, axis, f"found no column of {axis}", rest)
    return profiles[0]


def may_be_a_level(profile: Profile) -> bool:
    """Whether these are whole numbers that are not called a count or a rate of requests."""
    name = profile.name
    counted = says(name, "requests", "success") or names_a_throughput(name) or names_a_rate(name)
    return profile.is_whole and (
        names_a_level(name) or not (counted or _is_called(profile, "rate"))
    )


def _may_be_a_rate(profile: Profile) -> bool:
    return not (profile.is_whole and says(profile.name, "requests")) or names_a_rate(profile.name)


def figures(profiles: list[Profile]) -> list[Profile]:
    """The columns that nothing shows to be times, labels or a test's settings and statistics."""
    other = "failure", "label", "repeat", "spread", "offered"
    return [
        p for p in profiles if not (_is_a_time(p) or p.seconds_per_unit or says(p.name, *other))
    ]


def _choice(
    table: Table, axis: str, cause: str, profiles: list[Profile], doubted: Profile | None = None
) -> QuestionError:
    options = [Option(f"{axis}_column", table.label(p.index)) for p in profiles]
    if doubted:
        options.append(Option(f"{axis}_column", table.label(doubted.index), "in spite of this"))
    return QuestionError(f"{table.path}: {cause}; choose with --{axis}-column", options)


def _is_called(profile: Profile, *names: str) -> bool:
    return not spellings(profile.name).isdisjoint(map(plain_name, names))


def _setting(table: Table, level: Profile, rate: Profile, rest: list[Profile]) -> Profile:
    """The column that was set. A level is a whole number, and a measured mean need not be."""
    limits = [p for p in rest if _is_limit_of(level, p)]
    measured = level.kind == "number" and not level.is_whole
    cause = f"{level.name!r} seems to be measured, and a level is a setting, in whole numbers"
    if measured and len(limits) == 1 and names_a_level(limits[0].name):
        table.notes.append(f"{table.path}: {cause}, as {limits[0].name!r} is.")
        return limits[0]
    named = names_a_level(level.name) or names_a_throughput(rate.name)
    if measured and rate.is_whole and not named:
        limits.append(rate)
    if limits:
        raise _choice(table, "concurrency", cause, limits, level)
    if measured:
        table.warnings.append(f"{table.path}: {cause}. Check that it counts the jobs in service.")
    _question_level(table, level, rest)
    return level


def _is_limit_of(level: Profile, other: Profile) -> bool:
    """Whether ``level`` stays a little under a column that is more like a setting."""
    with np.errstate(all="ignore"):
        ratios = level.by_row / other.by_row
    ratios = ratios[np.isfinite(ratios)]
    if not other.is_whole or _is_a_time(other) or ratios.size < 3 or ratios.max() > 1.1:
        return False
    if not level.is_whole:
        return bool(np.median(ratios) > 0.5)
    # A mean may have been rounded, but a setting still repeats across configurations.
    repeats = np.unique(other.values, return_counts=True)[1]
    fewer = repeats.min() > 1 and repeats.size < np.unique(level.values).size
    return bool(fewer and np.quantile(ratios, 0.25) > 0.8)


def _question_level(table: Table, level: Profile, rest: list[Profile]) -> None:
    """A sweep of clients may vary the threads that serve them too."""
    if _is_called(level, "concurrency") and level.varies:
        return
    sure = _is_called(level, *_SURE_LEVELS) and level.varies
    rivals = [
        p
        for p in rest
        if (_is_called(p, *_SURE_LEVELS) if sure else names_a_level(p.name))
        and not np.array_equal(p.by_row, level.by_row)
    ]
    if rivals:
        cause = "several columns may be the concurrency, and they differ"
        raise _choice(table, "concurrency", cause, [level, *rivals])


def _question_rate(table: Table, level: Profile | None, rate: Profile, rest: list[Profile]) -> None:
    """An offered rate is constant, or in step with the level, or a ceiling on the achieved one."""
    if rate.kind != "number" or not rate.values.size:
        return
    rivals = [p for p in figures(rest) if not (names_a_level(p.name) or p.counts_rows)]
    with np.errstate(all="ignore"):
        ratios = {p: p.by_row / rate.by_row for p in (level, *rivals) if p}
    ratios = {p: ratio[np.isfinite(ratio)] for p, ratio in ratios.items()}
    below = [p for p in rivals if ratios[p].size and 0.5 < ratios[p].max() < 1.05]
    steps = ratios[level] if level else np.empty(0)
    in_step = steps.size > 2 and np.ptp(steps) <= 1e-9 * steps.max()
    if not rate.varies:
        cause = "is the same at every level"
    elif says(rate.name, "offered"):
        cause = "is named like the load that was offered"
    elif _is_called(rate, "rate") or (in_step and below):
        rivals = below or [p for p in rivals if names_a_throughput(p.name)]
        cause = "may be the rate that was offered, not the one achieved"
        if not rivals:
            return
    else:
        return
    if rivals:
        raise _choice(table, "throughput", f"{rate.name!r} {cause}", rivals[:5], rate)
    table.warnings.append(f"{table.path}: {rate.name!r} {cause}; check that it was measured.")
