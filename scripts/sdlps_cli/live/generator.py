"""The load generator: requests alone, at a fixed level, or at planned times through a gate."""

import asyncio
import gc
import math
from collections.abc import Coroutine, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeVar

from sdlps_cli.live.event_loop import LoadLoop
from sdlps_cli.live.results import Block
from sdlps_cli.live.targets import Target
from sdlps_gym import InputError
from sdlps_gym.live import Gate, Overloaded, Slot

MOST_REQUESTS = 1_000_000  # in one hold or block
WARM_UP = 0.15  # before a hold or a block, as a share of its length
LONGEST_TAIL = 0.5  # after a block, as a share of its length
SATURATED = 0.85  # of the generator's time
_MOST_LONE, _FEWEST_LONE, _HOPELESS = 2000, 3, 5

Result = TypeVar("Result")


def tail(seconds: float, deadline: float | None) -> float:
    """How long after a block of so many seconds its requests may still be admitted."""
    return min(LONGEST_TAIL * seconds, deadline or math.inf)


class Hold(NamedTuple):
    """Requests per second at one level. ``busy`` is the share of its time that the load took."""

    level: int
    throughput: float
    finished: int
    errors: int
    busy: float


@dataclass
class _Tally:
    finished: int = 0
    failed: int = 0
    unfinished: int = 0
    refused: int = 0
    late: int = 0
    seconds: float = 0.0
    levels: int = 0
    lateness: float = 0.0


class Generator:
    """Sends requests to a target, each for at most ``timeout`` seconds. Use it in ``with``.

    No request is in flight between calls of its methods.
    """

    def __init__(self, target: Target, timeout: float) -> None:
        self.target, self._timeout, self._last_error = target, timeout, ""
        self._loop = LoadLoop()
        self._runner = asyncio.Runner(loop_factory=lambda: self._loop)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        with self._runner:
            self._runner.run(self.target.close())

    def now(self) -> float:
        """The generator's clock, in seconds."""
        return self._loop.time()

    def failure(self, failed: int, sent: int) -> InputError:
        """The error for a target that mostly fails."""
        return InputError(
            f"target: {self.target.name} failed {failed} of {sent} requests: {self._last_error}"
        )

    def _run(self, load: Coroutine[Any, Any, Result], seed: int | None = None) -> Result:
        self.target.prepare(seed)
        gc.freeze()  # A sweep of all that is loaded would stall the load for many requests' time.
        try:
            return self._runner.run(load)
        finally:
            gc.unfreeze()

    async def _succeeds(self, slot: Slot | None = None) -> bool:
        try:
            async with asyncio.timeout(self._timeout) as limit:
                await self.target.request()
        except Exception as error:
            late = f"no answer came within {self._timeout:g} s"
            self._last_error = late if limit.expired() else f"{type(error).__name__}: {error}"
            if slot:
                slot.fail(error)
            return False
        return True

    def lone(self, seconds: float) -> list[tuple[float, float]]:
        """The start and the duration of successful requests, made one at a time."""
        return self._run(self._lone(seconds))

    async def _lone(self, seconds: float) -> list[tuple[float, float]]:
        clock, times, failed = self._loop.time, [], 0
        await self._succeeds()  # The first request pays for connections and caches.
        start = clock()
        for sent in range(1, _MOST_LONE + 1):
            await asyncio.sleep(0)
            began = clock()
            if await self._succeeds():
                times.append((began - start, clock() - began))
            else:
                failed += 1
            over = clock() - start >= seconds and (sent >= _FEWEST_LONE or not times)
            if over or failed == sent == _HOPELESS:
                break
        if failed > len(times):
            raise self.failure(failed, sent)
        return times

    def hold(self, level: int, seconds: float) -> Hold:
        """Keep ``level`` requests in flight, and measure those that start within ``seconds``.

        The level is kept until they have all ended, and Little's law gives the throughput. A count
        of completions would flatter a high level, at which the large requests outlast the count.
        """
        return self._run(self._hold(level, seconds))

    async def _hold(self, level: int, seconds: float) -> Hold:
        clock, tally = self._loop.time, _Tally()
        began, busy = clock(), self._loop.busy_time()
        start, end = began + WARM_UP * seconds, began + (1 + WARM_UP) * seconds
        measuring, sent = level, 0

        async def request() -> bool:
            nonlocal sent
            sent += 1
            await asyncio.sleep(0)  # A target that never waits must not shut out the others.
            return await self._succeeds()

        async def worker() -> None:
            nonlocal measuring
            while clock() < start and sent < WARM_UP * MOST_REQUESTS:
                await request()
            first = clock()
            while True:
                succeeded = await request()
                tally.finished += succeeded
                tally.failed += not succeeded
                if clock() >= end or sent >= MOST_REQUESTS:
                    break
            tally.seconds += clock() - first
            measuring -= 1
            while measuring and sent < MOST_REQUESTS:
                await request()

        async with asyncio.TaskGroup() as workers:
            for _ in range(level):
                workers.create_task(worker())
        share = (self._loop.busy_time() - busy) / (clock() - began)
        throughput = level * tally.finished / tally.seconds
        return Hold(level, throughput, tally.finished, tally.failed, share)

    def send(
        self,
        gate: Gate,
        times: Sequence[float],
        seconds: float,
        seed: int,
        deadline: float | None = None,
    ) -> Block:
        """Let requests arrive at these ``times`` from now, whether or not earlier ones have ended.

        Those in the warm-up or after the end are not measured. Any that still wait when the tail is
        over are dropped, and count with the time that they have had.
        """
        return self._run(self._send(gate, times, seconds, deadline), seed)

    async def _send(
        self, gate: Gate, times: Sequence[float], seconds: float, deadline: float | None
    ) -> Block:
        clock, tally = self._loop.time, _Tally()
        waiting: set[Any] = set()
        start, busy, end = clock(), self._loop.busy_time(), (1 + WARM_UP) * seconds

        async def request(planned: float, tally: _Tally) -> None:
            tally.lateness += clock() - planned
            try:
                async with gate.slot() as slot:
                    waiting.discard(asyncio.current_task())
                    tally.levels += gate.level
                    if not await self._succeeds(slot):
                        tally.failed += 1
                        return
                tally.finished += 1
                tally.late += clock() - planned > (deadline or math.inf)
            except Overloaded:
                waiting.discard(asyncio.current_task())
                tally.refused += 1
                return
            except asyncio.CancelledError:
                tally.unfinished += 1
            tally.seconds += clock() - planned

        def drop_waiting() -> None:
            for task in waiting:
                task.cancel()

        async with asyncio.TaskGroup() as requests:
            for offset in times:
                if (pause := start + offset - clock()) > 0:
                    await asyncio.sleep(pause)
                counted = tally if WARM_UP * seconds <= offset < end else _Tally()
                waiting.add(requests.create_task(request(start + offset, counted)))
            await asyncio.sleep(0)
            cut_off = self._loop.call_at(start + end + tail(seconds, deadline), drop_waiting)
        cut_off.cancel()
        admitted = tally.finished + tally.failed
        return Block(
            finished=tally.finished,
            failed=tally.failed,
            unfinished=tally.unfinished,
            refused=tally.refused,
            late=tally.late,
            seconds=tally.seconds,
            mean_level=tally.levels / max(admitted, 1),
            lateness=tally.lateness / max(admitted + tally.unfinished + tally.refused, 1),
            busy=(self._loop.busy_time() - busy) / (clock() - start),
        )
