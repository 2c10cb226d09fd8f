"""Finding a log's arrival times: by what each column holds, and then by its heading."""

import re
from itertools import pairwise

import numpy as np

from sdlps_gym.readers.headings import says
from sdlps_gym.readers.profile import Profile, profiles_of
from sdlps_gym.readers.questions import Option, QuestionError
from sdlps_gym.readers.selection import listed
from sdlps_gym.readers.table import Table
from sdlps_gym.readers.times import epoch_unit
from sdlps_gym.readers.units import SECONDS, time_unit_of

TIME_NAMES = (
    *("arrival time", "arrival", "arrived", "arrived at", "timestamp", "datetime", "time"),
    *("start time", "start", "created at", "ts", "epoch", "t", "date"),
)
_DURATION_NAMES = ("time", "t")  # which may also name how long a request took
_SAMPLES = (2_000, 20_000, 200_000)  # rows
_FEWEST_ROWS = 10  # that say anything by their order
_UNEVEN = 0.25  # the distance from a uniform distribution
_DURATION = re.compile("latency|duration|response", re.IGNORECASE)


def sample_log(table: Table) -> list[Profile]:
    """The columns of the first rows: enough of them for the clock of a busy log to move."""
    for rows in _SAMPLES:
        profiles = profiles_of(table.sample(rows))
        stamps = [p for p in profiles if p.seconds_per_unit and not _is_day(p)]
        if not stamps or any(p.varies for p in stamps) or profiles[0].column.lines.size < rows:
            break
    return profiles


def time_column(table: Table, profiles: list[Profile], unit: str | None, default: str) -> Profile:
    """The column of arrival times. Numbers are in ``unit``, or their heading's, or ``default``."""

    def find(names: tuple[str, ...], among: list[Profile]) -> Profile | None:
        index = table.find(names, [profile.index for profile in among])
        return next((profile for profile in among if profile.index == index), None)

    def rivalry(among: list[Profile]) -> QuestionError:
        labels = listed(table.label(p.index) for p in among)
        return _which(table, profiles, f"the arrival times may be in any of {labels}")

    fractions = [b for a, b in pairwise(profiles) if a.varies and _fraction_digits(a, b)]
    profiles = [p for p in profiles if p not in fractions]
    stamps = list(filter(_is_stamp, profiles))
    stamps = [p for p in stamps if not _is_day(p)] or stamps
    relative = [p for p in profiles if not p.seconds_per_unit]
    rising = [p for p in relative if p.is_ordered]
    # Only a heading that may name a duration has to be borne out by its column.
    vague = [p for p in profiles if find(_DURATION_NAMES, [p])]
    named = find(TIME_NAMES, stamps + [p for p in relative if p in rising or p not in vague])

    day = find(("date",), [p for p in profiles if _is_day(p)])
    if day and (clock := find(("time",), profiles)) and clock not in stamps:
        if _is_time_of_day(clock):
            return day
        if named in (None, day, clock):
            raise _which(table, profiles, "has both a date and a time column, which do not join")
    if named and named.seconds_per_unit:
        return named
    stamps = [p for p in stamps if not _is_day(p)] if named else stamps
    if named and named.kind == "number":
        seconds = SECONDS[unit or time_unit_of(named.name) or default]
        rivals = [p for p in stamps if p.is_ordered or find(TIME_NAMES, [p])]
        if rivals and not any(_spans_agree(named, seconds, rival) for rival in rivals):
            raise rivalry([named, *rivals])
        return _unless_durations(table, named, profiles, vague=named in vague)
    if len(stamps) > 1:
        raise rivalry(stamps)
    if stamps:
        return stamps[0]

    named = named or find(TIME_NAMES, profiles)
    numbers = [p for p in profiles if p.kind != "text"]
    if len(numbers) > 1:
        numbers = [p for p in rising if _could_be_a_clock(p)]
    if named and (named.kind == "text" or named.seconds_per_unit):
        return named  # Reading it will say what is wrong with it.
    if named and numbers and numbers != [named]:
        raise rivalry([*numbers, named])
    if named or len(numbers) == 1:
        return _unless_durations(table, named or numbers[0], profiles, vague=True)
    raise _which(table, profiles, "no column is plainly that of the arrival times")


def _is_stamp(profile: Profile) -> bool:
    """Whether the column has dates or times since 1970, and not the same in every row."""
    label = profile.kind == "number" and says(profile.name, "label")
    constant = profile.values.size and not profile.varies
    return bool(profile.seconds_per_unit) and not label and not constant


def _is_day(profile: Profile) -> bool:
    """Whether the column has dates without a time of day."""
    return profile.kind == "date" and not re.search(r":|\dT", profile.column.joined, re.IGNORECASE)


def _is_time_of_day(profile: Profile) -> bool:
    return any(re.match("00?:00", shape) for shape in profile.column.shapes)


def _could_be_a_clock(profile: Profile) -> bool:
    distinct = np.unique(profile.values).size
    many = distinct >= max(profile.values.size / 2, _FEWEST_ROWS)
    return many and not profile.counts_rows and not says(profile.name, "label", "total")


def _spans_agree(numbers: Profile, seconds: float, stamps: Profile) -> bool:
    if not (numbers.values.size and stamps.values.size):
        return True
    span = np.ptp(stamps.values) * (stamps.seconds_per_unit or 1)
    return bool(abs(np.ptp(numbers.values) * seconds - span) <= 1 + 0.01 * span)


def _which(table: Table, profiles: list[Profile], cause: str) -> QuestionError:
    """The columns to try are those of times, and failing ordered ones, of numbers that rise."""
    stamps = [p for p in profiles if _is_stamp(p) or _fraction(table, p, profiles)]
    ordered = [p for p in stamps if p.is_ordered and not _is_day(p)]
    options = [Option("time_column", table.label(p.index)) for p in ordered or stamps]
    for p in () if ordered else profiles:
        if (
            p not in stamps
            and p.is_ordered
            and _could_be_a_clock(p)
            and not _DURATION.search(p.name)
        ):
            unit = "" if time_unit_of(p.name) else "unless it needs a --time-unit"
            options.append(Option("time_column", table.label(p.index), unit))
    return QuestionError(f"{table.path}: {cause}; --time-column chooses a column", options)


def _unless_durations(
    table: Table, profile: Profile, others: list[Profile], vague: bool
) -> Profile:
    """Shuffled arrival times still fill their span evenly, as durations and gaps do not."""
    values, numbers = np.sort(profile.values), f"the numbers in {profile.name!r}"
    if _DURATION.search(profile.name):
        raise _which(table, others, f"{numbers} are named like durations")
    if profile.is_ordered or values.size < _FEWEST_ROWS or not profile.varies:
        return profile
    span = values[-1] - values[0]
    unevenness = abs((values - values[0]) / span - np.linspace(0, 1, values.size)).max()
    unknown = table.has_header and table.find(TIME_NAMES, [profile.index]) is None
    if unknown or unevenness > _UNEVEN or (vague and values[0] > span / 10):
        raise _which(table, others, f"{numbers} do not rise, so they may be durations or gaps")
    table.warnings.append(
        f"{table.path}: {numbers} do not rise. They are taken for arrival "
        "times out of order; if they are durations, the scenario is wrong."
    )
    return profile


def heading_unit(table: Table, time: Profile) -> str | None:
    """The unit in the heading, unless the numbers are plainly times since 1970 in another."""
    headed = time_unit_of(time.name)
    shown = epoch_unit(time.values) if time.kind == "number" and time.values.size else None
    if not headed or not shown or headed == shown:
        return headed
    cause = f"{table.path}: {time.name!r} says {headed}, but has times since 1970 in {shown}"
    if SECONDS[headed] > SECONDS[shown]:
        table.notes.append(f"{cause}.")
        return None
    # A fine clock that counts from a machine's start passes through such numbers too.
    options = Option("time_unit", shown), Option("time_unit", headed)
    table.doubt(QuestionError(f"{cause}; --time-unit says which", options), "The heading is taken.")
    return headed


def check_one_second(table: Table, time: Profile, profiles: list[Profile], named: bool) -> None:
    """Question numbers that may be the fraction of a second since 1970 that never changes."""
    second = next((p for p in profiles if not p.varies and _fraction(table, p, profiles)), None)
    fine = time_unit_of(time.name) in ("ms", "us", "ns")
    known = fine or table.find(TIME_NAMES, [time.index]) is not None
    if second and (not named if time is second else not (known or time.seconds_per_unit)):
        question = QuestionError(
            f"{table.path}: all rows have the same second in {second.name!r}, so the numbers that "
            "rise may be its fraction; if they are times of their own, give --time-unit",
            [Option("time_column", table.label(second.index))],
        )
        table.doubt(question, f"The times are taken from {time.name!r}.", settled=named)


def rest_of_time(table: Table, time: Profile, profiles: list[Profile]) -> tuple[int, int] | None:
    """The column that completes ``time``, and its number of digits if it is a fraction, or else 0.

    It may hold the time of day, the zone, or the fraction of a second.
    """
    if _is_day(time):
        clocks = [p.index for p in profiles if p.kind == "text" and _is_time_of_day(p)]
        clock = table.find(["time"], clocks)
        return None if clock is None else (clock, 0)
    for after in profiles[time.index + 1 : time.index + 2] if time.kind == "date" else ():
        if re.fullmatch(r"[-+]\d{4}\]", after.column.cells[0]):
            return after.index, 0
    return _fraction(table, time, profiles)


def _fraction(table: Table, time: Profile, profiles: list[Profile]) -> tuple[int, int] | None:
    """Of the columns that may be the fraction of ``time``, the finest, and its digits."""
    near = [p for p in profiles if p.index == time.index + 1 or table.asks(since=4)]
    digits, index = max(((_fraction_digits(time, p), p.index) for p in near), default=(0, 0))
    return (index, digits) if digits else None


def _fraction_digits(time: Profile, after: Profile) -> int:
    """The digits of ``after``, if it counts the fraction of the whole seconds in ``time``; or 0."""
    if not (time.seconds_per_unit == 1 and time.is_whole and after.is_whole and after.varies):
        return 0
    if not time.varies:
        rises = after.is_ordered and _could_be_a_clock(after) and after.values.min() >= 0
        return next((n for n in (3, 6, 9) if rises and after.values.max() < 10**n), 0)
    # A fraction climbs through each second and starts again with the next; a counter does not.
    ticks, steps = np.diff(time.by_row), np.diff(after.by_row)
    within, across = steps[ticks == 0], steps[ticks == 1]
    if within.size < _FEWEST_ROWS or not across.size:
        return 0
    if np.mean(within >= 0) < 0.9 or np.mean(within > 0) < 0.1 or np.mean(across < 0) < 0.5:
        return 0
    return next((n for n in (3, 6, 9) if 10**n / 2 < after.values.max() < 10**n), 0)
