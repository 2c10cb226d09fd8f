"""The ways in which a request can end, and which of them a status or an error shows."""

import logging
from collections.abc import Callable, Mapping
from enum import IntEnum
from typing import Any, NamedTuple

from sdlps_gym.model.spec import FieldError


class Overloaded(Exception):
    """The gate's queue was full, or the wait for a slot timed out. The request was not started."""


class Answer(NamedTuple):
    """The start of an HTTP response, as a gate's ``is_overload`` sees it.

    Attributes:
        status_code: Its status.
        headers: Its headers, by their names in lower case.
    """

    status_code: int
    headers: Mapping[str, str]


class Outcome(IntEnum):
    """How a request in service ended. If it shows several, the highest counts."""

    FINISHED = 0
    FAILED = 1  # for reasons of its own
    CANCELLED = 2  # perhaps by a time-out around its slot
    TOO_SLOW = 3
    TOO_MANY = 4


OverloadTest = Callable[[Any], bool | None]

_SLOW, _MANY = Outcome.TOO_SLOW, Outcome.TOO_MANY
_STATUSES = {408: _SLOW, 429: _MANY, 502: _MANY, 503: _MANY, 504: _SLOW, 529: _MANY}
# Libraries share no classes for these errors, but they share parts of the names.
_NAMES = {
    **dict.fromkeys(("Timeout", "TooSlow"), _SLOW),
    "Cancelled": Outcome.CANCELLED,
    **dict.fromkeys(("ConnectionError", "NetworkError", "RemoteProtocolError"), _MANY),
}
# A statement's time-out, a lock's, and too many connections: for PostgreSQL, and for MySQL.
_SQL_STATES = {"57014": _SLOW, "55P03": _SLOW, "53300": _MANY}
_MYSQL_CODES = {3024: _SLOW, 1205: _SLOW, 1040: _MANY}
_MOST_CAUSES = 4


def of_status(status: int) -> Outcome:
    """What an HTTP status says of the work."""
    return _STATUSES.get(status, Outcome.FAILED if status >= 500 else Outcome.FINISHED)


def of_error(error: BaseException | None, causes: int = _MOST_CAUSES) -> Outcome:
    """What an error says of it. One that says nothing itself is judged by the error it wraps."""
    if isinstance(error, BaseExceptionGroup):
        return max(map(of_error, error.exceptions))
    if isinstance(error, Overloaded):  # from another gate, further in
        return _MANY
    names = " ".join(kind.__name__ for kind in type(error).__mro__)
    for part, outcome in _NAMES.items():
        if part in names:
            return outcome
    try:
        for holder in (error, getattr(error, "response", None)):
            status = getattr(holder, "status_code", None) or getattr(holder, "status", None)
            if isinstance(status, int) and 300 <= status < 600:
                return of_status(status)
        state = getattr(error, "sqlstate", None) or getattr(error, "pgcode", None)
        if state in _SQL_STATES:
            return _SQL_STATES[state]
        if error and "OperationalError" in names and error.args and error.args[0] in _MYSQL_CODES:
            return _MYSQL_CODES[error.args[0]]
        cause = getattr(error, "__cause__", None) or getattr(error, "reason", None)
        if causes and isinstance(cause, Exception):
            return max(of_error(cause, causes - 1), Outcome.FAILED)
    except Exception:  # Whatever a stranger's attribute raises, the slot must come back.
        pass
    return Outcome.FAILED


class Judge:
    """The usual signs of overload, as a user's ``is_overload`` amends them."""

    def __init__(self, is_overload: OverloadTest | None, logger: logging.Logger) -> None:
        if not (is_overload is None or callable(is_overload)):
            raise FieldError("is_overload", f"must be a function or None, not {is_overload!r:.60}")
        self._is_overload, self._logger, self._failed = is_overload, logger, False

    def answer(self, status: int, headers: Mapping[str, str]) -> Outcome:
        """What the start of a response shows."""
        return self._amended(of_status(status), Answer(status, headers))

    def error(self, error: BaseException | None) -> Outcome:
        """What an error shows."""
        usual = of_error(error)
        return self._amended(usual, error) if isinstance(error, Exception) else usual

    def _amended(self, usual: Outcome, seen: Answer | Exception) -> Outcome:
        try:
            if self._is_overload is None or (said := self._is_overload(seen)) is None:
                return usual
            return (_SLOW if usual == _SLOW else _MANY) if said else min(usual, Outcome.FAILED)
        except Exception:
            if not self._failed:
                self._failed = True
                self._logger.exception(
                    "is_overload failed, so the usual signs count. This is logged only once."
                )
            return usual
