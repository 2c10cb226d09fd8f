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
    """The unit of time in a heading such as ``requests/min``, ``jobs per hour`` or ``tpm``."""
    if re.search(r"\b[qrt]pm\b", heading, re.IGNORECASE):
        return "min"
    period = re.search(r"(?:/|per)[\s_]*([^\W_]+)\W*$", heading, re.IGNORECASE)
    return time_unit_named(period[1]) if period else None
