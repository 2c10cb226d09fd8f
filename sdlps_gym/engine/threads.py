"""Sharing a step of a wide batch among threads.

They are Python's own, running kernels that hold no lock. numba's threads would not survive a fork.
"""

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from itertools import pairwise
from typing import TypeVar

Result = TypeVar("Result")

_EVENTS_PER_THREAD = 4096  # With fewer, waking it costs more than it saves.
_SPANS_PER_THREAD = 2


def usable_cores() -> int:
    """The cores on which this process may run."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "sdlps")


if hasattr(os, "register_at_fork"):  # A child has the pool, but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def share_out(
    work: Callable[[int, int], Result],
    count: int,
    events: float,
    threads: int | None,
    backwards: bool = False,
) -> list[Result]:
    """Call ``work(first, stop)`` on spans that cover ``range(count)``, in any order.

    There are as many threads as ``events`` pay for, up to ``threads``, and the caller's is one.
    Each takes its own spans, and then any that others have not begun. Going ``backwards``, a span
    runs down from ``first`` to just above ``stop``.
    """
    if events >= 2 * _EVENTS_PER_THREAD:
        paid_for = min(count // _SPANS_PER_THREAD, int(events // _EVENTS_PER_THREAD))
        if (shares := min(paid_for, threads or usable_cores())) > 1:
            return _on_threads(work, count, shares, backwards)
    return [work(count - 1, -1) if backwards else work(0, count)]


def _on_threads(
    work: Callable[[int, int], Result], count: int, shares: int, backwards: bool
) -> list[Result]:
    parts = shares * _SPANS_PER_THREAD
    spans = list(pairwise(count * part // parts for part in range(parts + 1)))
    if backwards:
        spans = [(stop - 1, first - 1) for first, stop in spans]
    owned = [
        deque(spans[first : first + _SPANS_PER_THREAD][:: -1 if backwards else 1])
        for first in range(0, parts, _SPANS_PER_THREAD)
    ]
    results: list[Result] = []

    def take_spans(share: int) -> None:
        for waiting in owned[share:] + owned[:share]:
            while span := _take(waiting):
                results.append(work(*span))

    tasks: list[Future[None]] = []
    try:
        with suppress(RuntimeError):  # The interpreter is closing, and takes no more tasks.
            tasks.extend(_pool().submit(take_spans, share) for share in range(1, shares))
        take_spans(0)
    finally:  # Even after Ctrl-C, no thread may still be at work when the next step begins.
        for task in tasks:
            if not task.cancel():
                task.result()
    return results


def _take(spans: deque[tuple[int, int]]) -> tuple[int, int] | None:
    try:
        return spans.popleft()
    except IndexError:
        return None
