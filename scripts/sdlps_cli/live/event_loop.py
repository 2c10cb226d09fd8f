"""An event loop for making load: it wakes on time, and knows how much of its time is spare."""

import asyncio
import select
import selectors
import time
from typing import Any

_SELECT_LIMIT = 1024  # `select` takes no descriptor beyond this


class _Selector(selectors.DefaultSelector):
    idle = 0.0

    def select(self, timeout: float | None = None) -> Any:
        if timeout == 0:
            return super().select(0)
        started = time.monotonic()
        if hasattr(self, "fileno") and self.fileno() < _SELECT_LIMIT:
            # epoll rounds a wait up to whole milliseconds, which would make every arrival late.
            select.select([self], [], [], timeout)
            timeout = 0
        events = super().select(timeout)
        self.idle += time.monotonic() - started
        return events


class LoadLoop(asyncio.SelectorEventLoop):
    """The load generator's loop."""

    def __init__(self) -> None:
        self._waits = _Selector()
        super().__init__(self._waits)

    def busy_time(self) -> float:
        """A clock that stands still while the loop has nothing to do."""
        return self.time() - self._waits.idle
