"""A server behind a line, in virtual time, that shows a limiter each event as a gate does."""

import ctypes
import heapq
import math
from collections import deque

import numpy as np
import pytest

_RULE = ctypes.PYFUNCTYPE(ctypes.c_int64, *[ctypes.c_void_p] * 3)


def known_miss(request, reason):
    """Mark the running test as one whose bound the limiter misses, until it no longer does."""
    request.applymarker(pytest.mark.xfail(reason=reason, strict=True, raises=AssertionError))


def healthy(serving):
    """A service that waits on I/O: each job has the same speed, however many there are."""
    return 1.0


def thrashing(peak):
    """Each job's speed on a server that does one unit of work in unit time, at level ``peak``."""

    def cost(n):
        return 1 + (n - 1) * (0.15 + 0.85 * n / peak**2)

    return lambda serving: cost(peak) / peak / cost(serving)


class History:
    """``times`` has each job's arrival and time in the system, which is infinite if it was lost."""

    def __init__(self, limiter, pace, max_waiting=10**6, timeout=math.inf, newest=False):
        self.policy, self.pace, self.newest = limiter.policy(), pace, newest
        self.max_waiting, self.timeout = max_waiting, timeout
        self.memory, self.seen = self.policy.memory.copy(), np.zeros(5)
        self._rule = _RULE(self.policy.rule.address)
        self._pointers = [a.ctypes.data for a in (self.policy.settings, self.memory, self.seen)]
        self.now = self._last = self._served = 0.0
        self.serving, self.line, self.times, self.watch = [], deque(), [], lambda: None
        self._tell()

    def belief(self):
        return self.policy.belief((self.memory,))

    def arrive(self, size, fails=False):
        self.line.append((self.now, size, fails))
        self._tell()
        if len(self.line) > self.max_waiting:
            self._lose(self.line.popleft() if self.newest else self.line.pop())

    def offer(self, rate, jobs, draw, rng, failing=0.0):
        """Poisson arrivals, with sizes from ``draw``."""
        for _ in range(int(jobs)):
            self.wait(rng.expovariate(rate))
            self.arrive(draw(), rng.random() < failing)

    def batch(self, jobs, draw, gap=0.0):
        for _ in range(jobs):
            self.wait(gap)
            self.arrive(draw())

    def wait(self, duration=math.inf):
        """Let time pass; by default, until the system is empty."""
        end = self.now + duration
        while self.serving:
            pace = self.pace(len(self.serving))
            finish = self.now + max(self.serving[0][0] - self._served, 0) / pace
            expiry = self.line[0][0] + self.timeout if self.line else math.inf
            due = min(finish, expiry, end)
            self._served, self.now = self._served + (due - self.now) * pace, due
            if due == finish:
                self.finish(0)
            elif due == expiry:
                self._lose(self.line.popleft())
            else:
                return
        self.now = end if end < math.inf else self.now

    def stay(self, size):
        """How far the clock of service moves while a job that enters now is served."""
        return size

    def finish(self, place):
        """End the job at this place in the heap, now."""
        self.serving[place] = (-math.inf, *self.serving[place][1:])
        if place:
            heapq.heapify(self.serving)
        _, arrived, admitted, fails = heapq.heappop(self.serving)
        self.times.append((arrived, math.inf if fails else self.now - arrived))
        self._tell(-1 if fails else self.now - admitted)

    def times_since(self, start):
        return np.array([time for arrived, time in self.times if arrived > start])

    def _lose(self, job):
        self.times.append((job[0], math.inf))
        self._tell()

    def _tell(self, latency=-1):
        self.seen[:] = len(self.serving), len(self.line), 0, self.now - self._last, latency
        self._last, self.level = self.now, self._rule(*self._pointers)
        self.watch()
        while self.line and len(self.serving) < self.level:
            arrived, size, fails = self.line.pop() if self.newest else self.line.popleft()
            heapq.heappush(self.serving, (self._served + self.stay(size), arrived, self.now, fails))
