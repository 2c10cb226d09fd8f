"""The gate: a bounded line, and slots that a policy hands out."""

import logging
import math
import os
import threading
import time
import weakref
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import Any, Literal

from sdlps_gym.live.brake import Brake, Refusal, TimeOut
from sdlps_gym.live.control import NO_COMPLETION, make_control
from sdlps_gym.live.evidence import KEPT
from sdlps_gym.live.outcomes import Judge, Outcome, Overloaded, OverloadTest
from sdlps_gym.live.request_log import RequestLogWriter
from sdlps_gym.live.slot import DONE, NEW, SERVING, WAITING, Slot
from sdlps_gym.live.snapshot import Counts, Snapshot
from sdlps_gym.model.spec import FieldError, suggest, whole_number
from sdlps_gym.policies.resolving import declared
from sdlps_gym.scenarios.catalog import ScenarioLike, load_scenario
from sdlps_gym.storage.files import PathLike

_ORDERS = "oldest", "newest"
_RECENT = 100  # requests

_logger = logging.getLogger("sdlps_gym.live")
_gates: "weakref.WeakSet[Gate]" = weakref.WeakSet()


def _after_fork() -> None:
    for gate in _gates:
        gate._forget_requests()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def _checked_timeout(timeout: Any) -> float:
    if not (isinstance(timeout, Real) and float(timeout) >= 0):
        raise FieldError("timeout", f"must be None, or seconds from 0 up, not {timeout!r:.60}")
    return float(timeout)


class Gate:
    """A concurrency limiter for real requests: a semaphore whose size, or *level*, a policy sets.

    ``policy`` is anything that ``simulate`` takes, and is asked whenever a request comes or goes.
    ``scenario`` supplies the workload proxy and the unit of time. ``log`` is a CSV file that gets a
    row for each request. ``clock`` gives the seconds that the policy sees.

    At most ``max_waiting`` requests wait, each for at most ``timeout`` seconds. With the ``order``
    ``"oldest"`` (FIFO), the longest waiting is admitted first, and a full queue refuses the latest.
    With ``"newest"`` (LIFO), the latest is admitted first, and a full queue refuses the longest
    waiting.

    ``is_overload`` is given each exception, and each HTTP response as an ``Answer``. It returns
    True for a sign of overload, False for none, or None to leave that to the usual rules.

    One gate serves any number of threads and event loops, of asyncio or trio, in one process.
    """

    def __init__(
        self,
        policy: Any,
        *,
        scenario: ScenarioLike | None = None,
        max_waiting: int = 1000,
        timeout: float | None = None,
        order: Literal["oldest", "newest"] = "oldest",
        is_overload: OverloadTest | None = None,
        log: PathLike | None = None,
        clock: Callable[[], float] = time.perf_counter,
    ) -> None:
        self._max_waiting = whole_number("max_waiting", max_waiting, 0)
        self._timeout = math.inf if timeout is None else _checked_timeout(timeout)
        if order not in _ORDERS:
            raise FieldError("order", f"{order!r:.60} is unknown; {suggest(order, _ORDERS)}")
        self._newest_first, self._clock = order == "newest", clock
        self._judge = Judge(is_overload, _logger)
        scenario = None if scenario is None else load_scenario(scenario)
        known = declared(policy, scenario)
        self._control, self._state = make_control(known, scenario)
        self._belief = getattr(policy, "belief", None)
        self._brake = Brake() if "completions" in known.features else None
        self._highest = getattr(policy, "max_level", 0)  # that stuck requests may raise it to
        if scenario:
            self._highest = min(self._highest or scenario.max_level, scenario.max_level)
        self._log = None if log is None else RequestLogWriter(log, clock(), _logger)
        # Reentrant, since the garbage collector may end a forgotten request at any moment.
        self._lock = threading.RLock()
        self._line: OrderedDict[Slot, None] = OrderedDict()
        self._chosen = self._level = 1
        self._serving, self._policy_failed, self._capped = 0, False, False
        self._resumes: float | None = None  # the end of a pause
        self._idle: dict[Slot, float] = {}  # slots that wait for a client, and when each is lost
        # The gate has no timer, so one request in line watches for the next time that matters.
        self._alarm = math.inf
        self._watcher: Slot | None = None
        self._stuck = self._stuck_before = 0  # in service; and the first number that is not
        self._inherited = 0  # requests that were admitted before a fork
        self._counts = dict.fromkeys(Counts._fields, 0)
        self._timed_out = self._overloaded = 0
        self._total_wait = self._recent_wait = 0.0
        self._last_event = self._last_admission = clock()
        self._decide(self._last_event, 0, NO_COMPLETION)
        _gates.add(self)

    @property
    def level(self) -> int:
        """The current concurrency limit. More requests may be in service, as none is preempted."""
        if self._alarm < math.inf:
            with self._lock:
                self._admit_waiting(self._clock())
        return self._level

    @property
    def in_service(self) -> int:
        """Z: the number of requests that hold a slot."""
        return self._serving

    @property
    def waiting(self) -> int:
        """Q: the number of requests that wait for a slot."""
        return len(self._line)

    @property
    def timeout(self) -> float:
        """The longest wait in seconds, unless a request names its own. It may be infinite."""
        return self._timeout

    @property
    def counts(self) -> Counts:
        """What has become of the requests so far."""
        with self._lock:
            return Counts(**self._counts)

    def snapshot(self) -> Snapshot:
        """The gate's metrics at one instant. Taking them is no slower with a long queue."""
        with self._lock:
            self._admit_waiting(now := self._clock())
            oldest, state = next(iter(self._line), None), self._state()
            seen = Snapshot(
                level=self._level,
                in_service=self._serving,
                waiting=len(self._line),
                counts=self.counts,
                timed_out=self._timed_out,
                overloaded=self._overloaded,
                total_wait=self._total_wait,
                recent_wait=self._recent_wait,
                longest_wait=now - oldest._arrived if oldest else 0.0,
                cap=self._level if self._level < self._chosen else None,
                pause=0.0 if self._resumes is None else max(self._resumes - now, 0.0),
                belief=None,
            )
        return seen._replace(belief=self._belief(state)) if callable(self._belief) else seen

    def slot(self, size: float | None = None, *, timeout: float | None = None) -> Slot:
        """A ``Slot`` (a permit) for one request, to enter with ``with`` or ``async with``.

        ``timeout`` is its longest wait in seconds, in place of the gate's. ``size`` goes to the log
        only.
        """
        return Slot(self, size, None if timeout is None else _checked_timeout(timeout))

    def close(self) -> None:
        """Close the log. The gate itself holds nothing that needs closing, and goes on working."""
        with self._lock:
            if self._log:
                self._log.close()

    def _decide(self, now: float, waiting: int, latency: float) -> None:
        duration, self._last_event = now - self._last_event, now
        try:
            self._chosen = self._control(self._serving, waiting, duration, latency)
        except Exception:
            if not self._policy_failed:
                self._policy_failed = True
                _logger.exception(
                    "The policy failed, so the level stays at %d. This is logged only once.",
                    self._level,
                )
        if self._stuck or self._capped:
            self._set_level()
        else:
            self._level = self._chosen

    def _set_level(self) -> None:
        level, cap = self._chosen, self._brake.cap if self._brake else math.inf
        self._capped = cap < math.inf
        if self._stuck:
            level = max(min(level + self._stuck, self._highest), level)
        self._level = int(cap) if level > cap else level

    def _arrive(self, slot: Slot, make_turn: Callable[[], Any]) -> bool:
        """Admit the request, or put it in line and return True."""
        with self._lock:
            if slot._state != NEW:
                raise RuntimeError("a slot serves one request; call gate.slot() for each")
            now = slot._arrived = self._clock()
            line = self._line
            if now >= self._alarm:
                self._admit_waiting(now)
            self._decide(now, len(line) + 1, NO_COMPLETION)
            if not line and self._serving < self._level and self._resumes is None:
                self._admit(slot, now)
                return False
            if slot._timeout is None:
                slot._timeout = self._timeout
            slot._turn = make_turn()
            slot._deadline = slot._turn.now() + slot._timeout
            slot._state, slot._refusal, line[slot] = WAITING, "", None
            self._admit_waiting(now)
            if len(line) > self._max_waiting:
                self._make_room(now)
            if len(line) > self._max_waiting:
                last = next(iter(line)) if self._newest_first else slot
                self._send_away(
                    last, now, "refused", f"the line is full: {len(line) - 1} requests wait"
                )
            return True

    def _next_wait(self, slot: Slot, woken: bool) -> float | None:
        """The seconds for which a request should now wait, or None once it has been admitted.

        If both its time-out and its turn came, it has its slot and keeps it.
        """
        with self._lock:
            if slot._state == WAITING and not woken and slot._alarm is None:
                self._make_room(self._clock())
            if slot._state == WAITING and not woken:
                if slot._alarm is None:
                    self._timed_out += 1
                    why = f"no slot came free within {slot._timeout:g} s"
                    self._send_away(slot, self._clock(), "refused", why)
                elif slot._alarm == self._alarm:
                    self._ring(self._clock())
                    self._admit_waiting(self._clock())
            if slot._refusal:
                raise Overloaded(slot._refusal)
            if slot._state != WAITING:
                return None
            patience = slot._deadline - slot._turn.now()
            watch = self._alarm - self._clock() if slot is self._watcher else math.inf
            slot._alarm = self._alarm if watch < patience else None
            return max(min(patience, watch), 0.0)

    def _make_room(self, now: float) -> None:
        """Before a request is refused, see that a learner's level has not outlived its reasons."""
        if brake := self._brake:
            if brake.is_stuck(self._last_admission, now):
                self._stuck, self._stuck_before = self._serving, self._counts["admitted"]
            brake.give_way(self._last_admission, now)
            self._set_level()
            self._set_alarm(brake.rises_at)
            self._admit_waiting(now)

    def _pause(self, seconds: float) -> None:
        with self._lock:
            self._pause_until((now := self._clock()) + seconds)
            self._admit_waiting(now)

    def _pause_until(self, end: float) -> None:
        if self._resumes is None or self._resumes < end:
            self._resumes = end
            self._set_alarm(end)

    def _free_at(self, slot: Slot, when: float | None) -> None:
        """Take this slot back at that time, as done; or with None, no longer."""
        with self._lock:
            if when is None:
                self._idle.pop(slot, None)
            elif slot._state == SERVING and slot._number >= self._inherited:
                self._idle[slot] = when
                if when < self._alarm:
                    self._set_alarm(when)
                    self._admit_waiting(self._clock())

    def _set_alarm(self, when: float) -> None:
        if when < self._alarm:
            self._alarm, self._watcher = when, None

    def _ring(self, now: float) -> None:
        """Do what is due. The watcher's word counts, even if the gate's own clock is behind."""
        due, self._alarm = max(now, self._alarm), math.inf
        if self._resumes is not None and self._resumes <= due:
            self._resumes = None
        for slot, when in list(self._idle.items()):
            if when <= due and slot._state == SERVING:
                self._end(slot, now)
        if brake := self._brake:
            brake.lift(due, self._serving)
            self._set_level()
            self._set_alarm(brake.rises_at)
        self._set_alarm(min(self._idle.values(), default=math.inf))
        if self._resumes is not None:
            self._set_alarm(self._resumes)

    def _admit_waiting(self, now: float) -> None:
        if now >= self._alarm:
            self._ring(now)
        line = self._line
        while line:
            if self._serving < self._level and self._resumes is None:
                slot = line.popitem(last=self._newest_first)[0]
                self._admit(slot, now)
            elif self._alarm < math.inf and self._watcher not in line:  # It will be admitted last.
                slot = self._watcher = next(iter(line) if self._newest_first else reversed(line))
            else:
                return
            try:
                slot._turn.wake()
            except RuntimeError:  # Its event loop has closed, so it will never run.
                slot.fail()
                self._end(slot, now)

    def _admit(self, slot: Slot, now: float) -> None:
        slot._state, counts = SERVING, self._counts
        slot._admitted = self._last_admission = now
        number = slot._number = counts["admitted"]
        others = slot._others = self._serving
        counts["admitted"], self._serving = number + 1, others + 1
        if self._brake:
            self._brake.crowds[number % KEPT] = others
        wait = now - slot._arrived
        self._total_wait += wait
        self._recent_wait += (wait - self._recent_wait) / _RECENT

    def _withdraw(self, slot: Slot) -> None:
        """Take a request out of the line, if that is where it is."""
        with self._lock:
            if slot._state == WAITING:
                self._send_away(slot, self._clock(), "abandoned", "the request was given up")

    def _send_away(self, slot: Slot, now: float, result: str, why: str) -> None:
        slot._refusal = why
        self._end(slot, now, result)
        with suppress(RuntimeError):
            slot._turn.wake()
        self._admit_waiting(now)

    def _leave(self, slot: Slot) -> None:
        with self._lock:
            if slot._state != SERVING:
                self._withdraw(slot)
            elif slot._number >= self._inherited:
                now = self._clock()
                self._end(slot, now)
                if self._line:
                    self._admit_waiting(now)

    def _end(self, slot: Slot, now: float, result: str = "abandoned") -> None:
        """Take a request out of service, or out of the line with this result. Tell the policy."""
        latency, served, slot._state = NO_COMPLETION, slot._state == SERVING, DONE
        if not served:
            del self._line[slot]
            slot._admitted = now
        elif slot._outcome:
            self._serving, result = self._serving - 1, "failed"
            self._heed_failure(slot, now)
        else:
            self._serving, result, latency = self._serving - 1, "finished", now - slot._admitted
            if self._brake:
                self._brake.finished(latency, now)
        if self._stuck and served and slot._number < self._stuck_before:
            self._stuck -= 1
        if self._idle:
            self._idle.pop(slot, None)
        if self._capped and self._brake:
            self._set_alarm(self._brake.rises_at)
        self._counts[result] += 1
        self._decide(now, len(self._line), latency)
        if self._log:
            self._log.write(slot._arrived, slot._admitted, now, result, slot._size)

    def _heed_failure(self, slot: Slot, now: float) -> None:
        outcome, brake, stray = slot._outcome, self._brake, False
        if outcome == Outcome.CANCELLED and brake and brake.is_overdue(now - slot._admitted):
            outcome = Outcome.TOO_SLOW
        self._overloaded += outcome >= Outcome.TOO_SLOW
        if brake and outcome == Outcome.TOO_SLOW:
            crowd = max(slot._others, self._serving) + 1
            finished, cancelled = self._counts["finished"], slot._outcome == Outcome.CANCELLED
            brake.too_slow(TimeOut(slot._admitted, now, crowd, finished, cancelled))
        elif brake and outcome == Outcome.TOO_MANY:
            refusal = Refusal(
                number=slot._number,
                admitted=slot._admitted,
                now=now,
                admissions=self._counts["admitted"],
                serving=self._serving,
                full_at=self._level if self._line else math.inf,
                paused=0.0 if self._resumes is None else max(self._resumes - now, 0.0),
                asked=slot._asked,
            )
            stray = brake.too_many(refusal)
        self._set_level()
        if slot._asked and not stray:
            self._pause_until(now + slot._asked)

    def _forget_requests(self) -> None:
        """A forked child has none of its parent's threads, so their requests would never end."""
        self._lock = threading.RLock()
        for slot in self._line:
            slot._state, slot._refusal = DONE, "the process was forked"
        self._counts["abandoned"] += len(self._line)
        self._counts["failed"] += self._serving
        self._line.clear()
        self._idle.clear()
        self._serving, self._stuck, self._inherited = 0, 0, self._counts["admitted"]
