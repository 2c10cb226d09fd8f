"""The ways in which a request can end, and which of them a status or an error shows."""

from enum import IntEnum


class Overloaded(Exception):
    """The line was full, or the wait for a slot timed out. The request was not started."""


class Outcome(IntEnum):
    """How a request in service ended. If it shows several, the highest counts."""

    FINISHED = 0
    FAILED = 1  # for reasons of its own
    CANCELLED = 2  # perhaps by a time-out around its slot
    TOO_SLOW = 3
    TOO_MANY = 4


_OVERLOAD = {
    408: Outcome.TOO_SLOW,
    429: Outcome.TOO_MANY,
    503: Outcome.TOO_MANY,
    504: Outcome.TOO_SLOW,
}


def of_status(status: int) -> Outcome:
    """What an HTTP status says of the work."""
    return _OVERLOAD.get(status, Outcome.FAILED if status >= 500 else Outcome.FINISHED)


def of_error(error: BaseException | None) -> Outcome:
    """What an error says of it. Libraries share no class for a time-out, but they share a name."""
    if isinstance(error, BaseExceptionGroup):
        return max(map(of_error, error.exceptions))
    if isinstance(error, Overloaded):  # from another gate, further in
        return Outcome.TOO_MANY
    names = " ".join(kind.__name__ for kind in type(error).__mro__)
    if "Timeout" in names or "TooSlow" in names:
        return Outcome.TOO_SLOW
    if "Cancelled" in names:
        return Outcome.CANCELLED
    try:
        status = getattr(error, "status_code", None) or error.response.status_code  # type: ignore[union-attr]
        return _OVERLOAD.get(status, Outcome.FAILED)
    except Exception:  # Whatever a stranger's attribute raises, the slot must come back.
        return Outcome.FAILED
