"""The kinds of server, a module each, and the one place that chooses among them.

A kind has these names. ``shared.py`` is the example to follow.

- ``QUEUE_FIELDS`` and ``SLOT_FIELDS``: what it adds to those records.
- ``load(queue, slots, scenario)``: fill in its settings, from Python.
- ``clear(queue, slots)``: forget the last episode.
- ``has_room(queue, slots, supply, parts)``: whether the next job in line can be admitted now.
- ``admit(queue, slots, supply, parts, index, size, arrived)``: put that job into service.
- ``advance(queue, slots, supply, parts, most, tie)``: serve until its own next event, or else for
  the time ``most``. Gives that event or ``NONE``, the time, and the mean speed. An event within
  ``tie`` after ``most`` happens at ``most``.
- ``release(queue, slots)``: after an event of its own, let go of any job that leaves service.
- ``remaining(queue, slots, place)``, ``speed(queue, slots)`` and ``memory(queue, slots, supply,
  parts)``: what can be observed.
"""

from collections.abc import Callable
from typing import Any

from sdlps_gym.compiling.jit import inline
from sdlps_gym.engine.records import Parts, Queue, Slots, Supply
from sdlps_gym.engine.servers import on_entry, shared, tokens

SERVERS: dict[str, Any] = {"shared": shared, "on-entry": on_entry, "tokens": tokens}
"""By a scenario's ``server.kind``. A queue's ``kind`` is its place here, counted from 0."""

Function = Callable[..., None]


def for_each_kind(build: Callable[[Any], Function]) -> Any:
    """Compile ``build(server)`` for each kind in use, and call that of a queue's own.

    The function's first arguments are a queue, its slots, its supply and the batch's parts.
    """
    for_shared, for_on_entry, for_tokens = (
        _piece(build(server), build, name) for name, server in SERVERS.items()
    )

    # numba leaves out a branch only for an argument that is None, hence the two functions.
    def among(queue: Queue, rest: Any, is_shared: Any, is_on_entry: Any, is_tokens: Any) -> None:
        if is_on_entry is not None and queue.kind == 1:
            for_on_entry(queue, *rest)
        elif is_tokens is not None and queue.kind == 2:
            for_tokens(queue, *rest)
        elif is_shared is not None:
            for_shared(queue, *rest)

    for_any = _piece(among, build, "any")

    def chosen(queue: Queue, slots: Slots, supply: Supply, parts: Parts, *rest: Any) -> None:
        if parts is None:
            for_shared(queue, slots, supply, parts, *rest)
        else:
            for_any(queue, (slots, supply, parts, *rest), *parts.kinds)

    chosen.__doc__ = build.__doc__
    return _piece(chosen, build, "any")


def _piece(function: Callable[..., Any], build: Callable[..., Any], label: object) -> Any:
    """Compiled under a name of its own, since machine code is linked by name."""
    function.__qualname__ = f"{build.__name__}.{function.__name__}.{label}"
    return inline(function)
