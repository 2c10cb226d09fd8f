"""How a thread, an asyncio task or a trio task waits for its turn, and is woken from anywhere.

``wait`` tells whether the waiter was woken before its seconds ran out. A wake-up that comes early
is kept for the next wait. ``wake`` raises ``RuntimeError`` if the waiter's event loop has closed.
"""

import asyncio
import contextvars
import math
import sys
import threading
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any


class ThreadTurn:
    """The turn of a thread."""

    now = staticmethod(time.monotonic)

    def __init__(self) -> None:
        self._asleep = threading.Lock()
        self._asleep.acquire()

    def wake(self) -> None:
        if self._asleep.locked():
            self._asleep.release()

    def wait(self, seconds: float) -> bool:
        return self._asleep.acquire(timeout=min(seconds, threading.TIMEOUT_MAX))


class AsyncioTurn:
    """The turn of an asyncio task."""

    def __init__(self) -> None:
        self._loop, self._thread = asyncio.get_running_loop(), threading.get_ident()
        self._woken: asyncio.Future[bool] = self._loop.create_future()
        self.now = self._loop.time

    def wake(self) -> None:
        if self._thread == threading.get_ident() and self._loop.is_running():
            self._settle(True)
        else:
            self._loop.call_soon_threadsafe(self._settle, True)

    def _settle(self, woken: bool) -> None:
        if not self._woken.done():
            self._woken.set_result(woken)

    async def wait(self, seconds: float) -> bool:
        timer = self._loop.call_later(seconds, self._settle, False) if seconds < math.inf else None
        try:
            woken = await self._woken
        finally:
            if timer:
                timer.cancel()
        self._woken = self._loop.create_future()
        return woken


class TrioTurn:
    """The turn of a trio task."""

    def __init__(self, trio: Any) -> None:
        self._trio, self._token, self.now = (
            trio,
            trio.lowlevel.current_trio_token(),
            trio.current_time,
        )
        self._woken = trio.Event()

    def wake(self) -> None:
        self._token.run_sync_soon(lambda: self._woken.set())

    async def wait(self, seconds: float) -> bool:
        with self._trio.move_on_after(seconds) as patience:
            await self._woken.wait()
        self._woken = self._trio.Event()
        return not patience.cancelled_caught


def in_asyncio() -> bool:
    """Whether the caller is an asyncio task."""
    try:
        return asyncio.current_task() is not None
    except RuntimeError:
        return False


def _running_trio() -> Any:
    if trio := sys.modules.get("trio"):
        with suppress(RuntimeError):
            trio.lowlevel.current_task()
            return trio
    raise RuntimeError("a gate can make only a task of asyncio or trio wait, or a thread")


def task_turn() -> AsyncioTurn | TrioTurn:
    """A turn for the calling task."""
    return AsyncioTurn() if in_asyncio() else TrioTurn(_running_trio())


def start_task(work: Callable[[], Coroutine[Any, Any, None]]) -> Callable[[], object]:
    """Run ``work``, which must not raise, beside the calling task. The result cancels it."""
    try:
        trio = _running_trio()
    except RuntimeError:
        return asyncio.create_task(work()).cancel
    scope = trio.CancelScope()

    async def scoped() -> None:
        with scope:
            await work()

    # A nursery around the application would turn its errors into groups.
    trio.lowlevel.spawn_system_task(scoped, context=contextvars.copy_context())
    return scope.cancel
