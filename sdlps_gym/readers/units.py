"""Units of time, and how headings name them."""

import re

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_SPELLINGS = {
    "ns": "nsec nanos nanosecond nanoseconds",
    "us": "\u03bcs usec micros microsecond microseconds",
    "ms": "msec millis millisecond milliseconds",
    "s": "sec secs second seconds",
    "min": "mins minute minutes",
    "h": "hr hour hours",
    "d": "day days",
}
_LETTERS = {"s": "s", "m": "min", "h": "h"}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in (unit, *words.split())}


def time_unit_named(word: str) -> str | None:
    """The key of ``SECONDS`` that this word means, if any."""
    return _UNITS.get(word.strip().casefold())


def duration(seconds: float) -> str:
    """A length of time in the unit that suits it."""
    unit = next((unit for unit in ("d", "h", "min") if seconds >= 2 * SECONDS[unit]), "s")
    return f"{seconds / SECONDS[unit]:.3g} {unit}"


def per_second(rate: float) -> str:
    """A rate to three digits or more, with no exponent if it is large."""
    return f"{rate:,.0f}/s" if rate >= 100 else f"{rate:.3g}/s"


def words_of(heading: str) -> list[str]:
    """The words of a heading such as ``sentBytes`` or ``sent_bytes``, in lower case."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading).casefold())


def time_unit_of(heading: str) -> str | None:
    """The unit that ends a heading such as ``time_ms``, ``timeMs`` or ``Time (ms)``."""
    words = words_of(heading)
    return time_unit_named(words[-1]) if words else None


def period_of(heading: str) -> str | None:
    """The unit of time in a heading such as ``requests/min``, ``jobs per hour`` or ``tps``."""
    period = re.search(r"(?:/|per)[\s_]*([^\W_]+)\W*$", heading, re.IGNORECASE)
    if period and (unit := time_unit_named(period[1])):
        return unit
    short = (re.fullmatch("[qrt]p([sm])", word) for word in words_of(heading))
    return next((_LETTERS[found[1]] for found in short if found), None)


def period_suggested(heading: str) -> str | None:
    """The unit longer than a second that a heading hints at, as ``nopm`` and ``hourly`` do."""
    for word in words_of(heading):
        if short := re.fullmatch(r"(?!graph)[a-z]{1,3}p([mh])c?", word):
            return _LETTERS[short[1]]
        if long := re.search("(min)ute|(h)our|^(d)a(y|ily)$", word):
            return long[1] or long[2] or long[3]
    found = re.search(r"(?:/|per)[\s_]*(?:(min|m)|hr?)(?![a-z])|[\W_](min)\W*$", heading, re.I)
    return None if found is None else "min" if found[1] or found[2] else "h"
