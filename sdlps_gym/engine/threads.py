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

_EVENTS_PER_SPAN = 2048  # Fewer take about as long as it takes to wake a thread.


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
    work: Callable[[int, int], Result], count: int, events: float, threads: int | None
) -> list[Result]:
    """Call ``work(first, stop)`` on spans that cover ``range(count)``, in any order.

    As many threads take them in turn as ``events`` pay for, up to ``threads``. The caller's is one.
    """
    parts = min(count, int(events // _EVENTS_PER_SPAN))
    helpers = min(parts, threads or usable_cores()) - 1 if parts > 1 else 0
    if not helpers:
        return [work(0, count)]
    spans = deque(pairwise(count * part // parts for part in range(parts + 1)))
    results: list[Result] = []

    def take_spans() -> None:
        while span := _take(spans):
            results.append(work(*span))

    tasks: list[Future[None]] = []
    try:
        with suppress(RuntimeError):  # The interpreter is closing, and takes no more tasks.
            tasks.extend(_pool().submit(take_spans) for _ in range(helpers))
        take_spans()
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
