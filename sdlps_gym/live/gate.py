"""The gate: a bounded line, and slots that a policy hands out in order of arrival."""

import asyncio
import logging
import threading
import time
from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, Self

from sdlps_gym.live.brake import Brake
from sdlps_gym.live.control import NO_COMPLETION, make_control
from sdlps_gym.live.request_log import RequestLogWriter
from sdlps_gym.model.spec import FieldError, whole_number
from sdlps_gym.scenarios.catalog import ScenarioLike
from sdlps_gym.storage.files import PathLike

_NEW, _WAITING, _SERVING, _DONE = range(4)

_logger = logging.getLogger("sdlps_gym.live")


class Overloaded(Exception):
    """The line was full, or the wait for a slot timed out. The request was not started."""


class Counts(NamedTuple):
    """What has become of a gate's requests so far.

    Each request that no longer waits was ``admitted``, ``refused`` with ``Overloaded``, or
    ``abandoned`` by its caller. Each one admitted is in service, ``finished`` or ``failed``.
    """

    admitted: int
    refused: int
    abandoned: int
    finished: int
    failed: int


class Gate:
    """Admits requests in order of arrival, up to the level that a policy chooses.

    ``policy`` is anything that ``simulate`` takes, and is asked whenever a request comes or goes.
    ``scenario`` supplies the workload proxy and the unit of time. At most ``max_waiting`` requests
    wait, each for at most ``timeout`` seconds. ``log`` is a CSV file that gets a row for each
    request. ``clock`` gives the seconds that the policy sees.

    One gate serves any number of threads and event loops, in one process.
    """

    def __init__(
        self,
        policy: Any,
        *,
        scenario: ScenarioLike | None = None,
        max_waiting: int = 1000,
        timeout: float | None = None,
        log: PathLike | None = None,
        clock: Callable[[], float] = time.perf_counter,
    ) -> None:
        self._max_waiting = whole_number("max_waiting", max_waiting, 0)
        if timeout is not None and not (isinstance(timeout, Real) and float(timeout) >= 0):
            raise FieldError("timeout", f"must be None, or seconds from 0 up, not {timeout!r:.60}")
        self._timeout = None if timeout is None else min(timeout, threading.TIMEOUT_MAX)
        self._control, self._clock = make_control(policy, scenario), clock
        self._brake = Brake() if "completions" in getattr(policy, "features", ()) else None
        self._log = None if log is None else RequestLogWriter(log, clock(), _logger)
        # Reentrant, since the garbage collector may end a forgotten request at any moment.
        self._lock = threading.RLock()
        self._line: OrderedDict[Slot, None] = OrderedDict()
        self._level, self._serving, self._policy_failed = 1, 0, False
        self._counts = dict.fromkeys(Counts._fields, 0)
        self._last_event = clock()
        self._decide(self._last_event, 0, NO_COMPLETION)

    @property
    def level(self) -> int:
        """The present level. More requests may be in service, as none is preempted."""
        return self._level

    @property
    def in_service(self) -> int:
        """Z: the requests that hold a slot."""
        return self._serving

    @property
    def waiting(self) -> int:
        """Q: the requests in line."""
        return len(self._line)

    @property
    def counts(self) -> Counts:
        """What has become of the requests so far."""
        with self._lock:
            return Counts(**self._counts)

    def slot(self, size: float | None = None) -> "Slot":
        """One request's place, for ``with`` or ``async with``. ``size`` goes to the log only."""
        return Slot(self, size)

    def close(self) -> None:
        """Close the log. The gate itself holds nothing that needs closing, and goes on working."""
        with self._lock:
            if self._log:
                self._log.close()

    def _decide(self, now: float, waiting: int, latency: float) -> None:
        duration, self._last_event = now - self._last_event, now
        try:
            self._level = self._control(self._serving, waiting, duration, latency)
        except Exception:
            if not self._policy_failed:
                self._policy_failed = True
                _logger.exception(
                    "The policy failed, so the level stays at %d. This is logged only once.",
                    self._level,
                )
        if self._brake and self._level > self._brake.ceiling:
            self._level = int(self._brake.ceiling)

    def _admit_waiting(self, now: float) -> None:
        while self._line and self._serving < self._level:
            slot = self._line.popitem(last=False)[0]
            self._admit(slot, now)
            try:
                slot._wake()
            except RuntimeError:  # Its event loop has closed, so it will never run.
                self._end(slot, now, "failed")

    def _admit(self, slot: "Slot", now: float) -> None:
        slot._state, slot._admitted = _SERVING, now
        self._serving += 1
        self._counts["admitted"] += 1

    def _arrive(self, slot: "Slot", prepare_to_wait: Callable[[], Any]) -> Any:
        """Admit the request and return None, or put it in line and return what it must wait on."""
        with self._lock:
            if slot._state != _NEW:
                raise RuntimeError("a slot serves one request; call gate.slot() for each")
            now = slot._arrived = self._clock()
            line = self._line
            self._decide(now, len(line) + 1, NO_COMPLETION)
            if line:
                self._admit_waiting(now)
            if self._serving < self._level:
                self._admit(slot, now)
                return None
            signal = prepare_to_wait()
            slot._state, line[slot] = _WAITING, None
            if len(line) > self._max_waiting:
                self._leave(slot, "refused")
                raise Overloaded(f"the line is full: {self._max_waiting} requests wait")
            return signal

    def _end_wait(self, slot: "Slot") -> None:
        """After a wake-up or a time-out. If both came, the request has its slot and keeps it."""
        with self._lock:
            if slot._state == _WAITING:
                self._leave(slot, "refused")
                raise Overloaded(f"no slot came free within {self._timeout:g} s")

    def _leave(self, slot: "Slot", outcome: str) -> None:
        with self._lock:
            if slot._state == _WAITING or slot._state == _SERVING:
                now = self._clock()
                self._end(slot, now, outcome)
                if self._line:
                    self._admit_waiting(now)

    def _end(self, slot: "Slot", now: float, outcome: str) -> None:
        """Take a request out of service or out of the line, and tell the policy."""
        latency = NO_COMPLETION
        if slot._state == _WAITING:
            del self._line[slot]
            slot._admitted = now
            outcome = outcome if outcome == "refused" else "abandoned"
        else:
            self._serving -= 1
            if outcome == "finished":
                latency = now - slot._admitted
                if self._brake:
                    self._brake.finished()
            elif self._brake:
                self._brake.failed(slot._admitted, now, self._level)
        slot._state = _DONE
        self._counts[outcome] += 1
        self._decide(now, len(self._line), latency)
        if self._log:
            self._log.write(slot._arrived, slot._admitted, now, outcome, slot._size)


class Slot:
    """One request's place at a gate. Entering waits for its turn, or raises ``Overloaded``.

    Leaving gives the slot back. An exception or a cancellation makes the request a failure.
    """

    __slots__ = ("_admitted", "_arrived", "_gate", "_outcome", "_size", "_state", "_wake")
    _arrived: float
    _admitted: float
    _wake: Callable[[], Any]

    def __init__(self, gate: Gate, size: float | None) -> None:
        self._gate, self._size, self._state, self._outcome = gate, size, _NEW, "finished"

    def fail(self) -> None:
        """Count the request as failed when it ends, although it raises nothing."""
        self._outcome = "failed"

    def release(self) -> None:
        """Give the slot back now, before the block ends. A second call does nothing."""
        self._gate._leave(self, self._outcome)

    def __enter__(self) -> Self:
        gate = self._gate
        if (turn := gate._arrive(self, self._prepare_thread)) is not None:
            try:
                turn.acquire(timeout=-1 if gate._timeout is None else gate._timeout)
                gate._end_wait(self)
            except BaseException:
                gate._leave(self, "failed")
                raise
        return self

    async def __aenter__(self) -> Self:
        gate = self._gate
        if (turn := gate._arrive(self, self._prepare_task)) is not None:
            timer = None
            try:
                if gate._timeout is not None:
                    timer = turn.get_loop().call_later(gate._timeout, _resolve, turn)
                await turn
                gate._end_wait(self)
            except BaseException:
                gate._leave(self, "failed")  # If it had just been granted, the slot passes on.
                raise
            finally:
                if timer:
                    timer.cancel()
        return self

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        self._gate._leave(self, self._outcome if kind is None else "failed")

    async def __aexit__(self, kind: Any, error: Any, traceback: Any) -> None:
        self._gate._leave(self, self._outcome if kind is None else "failed")

    def _prepare_thread(self) -> "threading.Lock":
        turn = threading.Lock()
        turn.acquire()
        self._wake = turn.release
        return turn

    def _prepare_task(self) -> asyncio.Future[None]:
        turn = asyncio.get_running_loop().create_future()
        self._wake = partial(_wake_task, turn, threading.get_ident())
        return turn


def _wake_task(turn: asyncio.Future[None], thread: int) -> None:
    loop = turn.get_loop()
    if thread == threading.get_ident() and loop.is_running():
        _resolve(turn)
    else:
        loop.call_soon_threadsafe(_resolve, turn)


def _resolve(turn: asyncio.Future[None]) -> None:
    if not turn.done():
        turn.set_result(None)


def is_failure(status: int) -> bool:
    """Whether an HTTP status says that the server did not do the work."""
    return status >= 500 or status in (408, 429)
