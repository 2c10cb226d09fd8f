"""A stand-in server that shares its speed exactly as the model says, in real time.

Usage: sdlps live scripts/stand_in.py:request --policy static

Any gap between measured and predicted times on it is the fault of the tools, not of the model.
"""

import asyncio
import heapq
import random
from collections.abc import Callable
from functools import partial


def hump(jobs: int) -> float:
    """Requests a second with so many in service: 150 for one, and at most 359, for seven."""
    return 150 * jobs / (1 + 0.2 * (jobs - 1) + 0.017 * jobs * (jobs - 1))


class SharedServer:
    """Processor sharing at the speed ``curve(jobs)``, by default with exponential sizes."""

    def __init__(
        self, curve: Callable[[int], float] = hump, size: Callable[[], float] | None = None
    ) -> None:
        self._curve, self._size = curve, size or partial(random.Random(0).expovariate, 1)
        self._jobs: list[tuple[float, int, asyncio.Future[None]]] = []
        self._service = self._updated = 0.0  # what each job in service has had, and as of when
        self._timer: asyncio.TimerHandle | None = None

    async def request(self) -> None:
        """Return once this request has had its work."""
        loop = asyncio.get_running_loop()
        self._advance(loop)
        done = loop.create_future()
        heapq.heappush(self._jobs, (self._service + self._size(), id(done), done))
        self._advance(loop)
        await done

    def _advance(self, loop: asyncio.AbstractEventLoop, due: float = 0.0) -> None:
        """Serve up to the present, and wake again when the next job is due."""
        now = max(loop.time(), due)
        if self._timer:
            self._timer.cancel()
        while self._jobs:
            share = self._curve(len(self._jobs)) / len(self._jobs)
            due = self._updated + (self._jobs[0][0] - self._service) / share
            if due > now:
                self._service += (now - self._updated) * share
                self._timer = loop.call_at(due, self._advance, loop, due)
                break
            self._updated, (self._service, _, done) = due, heapq.heappop(self._jobs)
            if not done.cancelled():
                done.set_result(None)
        self._updated = now


request = SharedServer().request
