"""Flask and Django turn a view's exception into a 500. Their signals tell its slot what it was."""

import sys
from typing import Any

SLOT_KEY = "sdlps.slot"


def hear_frameworks() -> None:
    """Listen to those of the two that are loaded. Doing so again changes nothing."""
    if flask := sys.modules.get("flask"):
        flask.got_request_exception.connect(_from_flask)
    if django := sys.modules.get("django.core.signals"):
        django.got_request_exception.connect(_from_django)


def _from_flask(sender: Any, exception: BaseException, **others: Any) -> None:
    if slot := sys.modules["flask"].request.environ.get(SLOT_KEY):
        slot.fail(exception)


def _from_django(sender: Any, request: Any = None, **others: Any) -> None:
    given = getattr(request, "scope", None) or getattr(request, "environ", {})
    if slot := given.get(SLOT_KEY):
        slot.fail(sys.exception())
