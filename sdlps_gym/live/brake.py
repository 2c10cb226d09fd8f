"""A cap on the level of a policy that learns from completions, for overload that brings none."""

import math

from sdlps_gym.model.server import MAX_LEVELS

_FEWEST_TIME_OUTS = 8
_FASTEST_RISE = 2.0  # levels for each request that finishes
_BACK_OFF = 4
_LONGEST_ROUNDS, _LONGEST_REQUESTS = 10, 100  # of a rest; the greater counts
_NEAR = 1 / 8  # of a wall
_USUAL_MEMORY = 32  # requests


class Brake:
    """Lowers the ``cap`` when requests show overload, and lifts it again as they finish.

    The *wall* is the level that the latest spell of overload was first cut to. The cap climbs back
    to it at once, rests there, and then tries above it, faster and faster. Each try that meets the
    same wall makes the next rest longer. So a server with a limit refuses few requests, while one
    that was only down for a time gets its old level back within a few requests' time.
    """

    def __init__(self) -> None:
        self.cap, self._cut_at = math.inf, -math.inf
        self._wall, self._rest = 0, 1.0  # A rest is counted in finished requests.
        self._tried_wall, self._last_rest = 0, 1.0  # before this spell; 0 if the cap was not above
        self._finished = self._time_outs = 0  # since this spell began; and in a row
        self._lag = 0.0  # requests that finish while a refusal is on its way
        self._usual = math.inf  # seconds in service

    def finished(self, latency: float) -> None:
        """A request has finished."""
        self._time_outs, self._finished = 0, self._finished + 1
        usual = self._usual
        self._usual = usual + (latency - usual) / _USUAL_MEMORY if usual < math.inf else latency
        if self.cap > MAX_LEVELS:
            self.cap = math.inf
        elif self.cap < self._wall:
            self.cap = min(self.cap + _FASTEST_RISE, self._wall)
        elif self._finished >= self._rest:
            rise = (self.cap - self._wall + 1) / max(min(self._rest, self._wall), 2 * self._lag)
            self.cap += min(rise, _FASTEST_RISE)

    def is_overdue(self, latency: float) -> bool:
        """Whether a request has been in service for longer than those that finish."""
        return latency > self._usual

    def too_many(self, others: int, admitted: float, now: float) -> None:
        """The server has refused a request that found ``others`` in service."""
        level = max(others, 1)
        if not self._wall or (self._finished and admitted >= self._cut_at):
            self._begin_spell(level, now)
        elif admitted < self._cut_at:  # The first to come back may have counted those like it.
            self._wall = min(self._wall, level)
        else:
            self._cut_at = now
        self.cap, tried = min(self.cap, level), self._tried_wall
        same_wall = 0 < tried * (1 - _NEAR) <= others and self._wall <= tried * (1 + _NEAR) + 1
        rest = self._last_rest * _BACK_OFF if same_wall else self._last_rest / _BACK_OFF
        # If the cap rose faster than refusals come back, many would be sent to be refused.
        rounds = 1.0 if self.is_overdue(now - admitted) else (now - admitted) / (self._usual or 1)
        self._lag = rounds * self._wall
        self._set_rest(max(rest, _BACK_OFF * self._lag))

    def too_slow(self, others: int, admitted: float, now: float) -> None:
        """A request that found ``others`` in service has timed out.

        One alone may just have been large, and while others finish the policy can judge for itself.
        So it takes a run of them, none from before the last cut, to halve the number in service.
        """
        self._time_outs += admitted >= self._cut_at
        if self._time_outs >= max(others + 1, _FEWEST_TIME_OUTS):
            level = max(int(min(others + 1, self.cap)) // 2, 1)
            if self._finished or not self._wall:
                again = self._wall and self._finished < _BACK_OFF * self._longest_rest()
                self._begin_spell(level, now)
                self._set_rest(self._last_rest * _BACK_OFF if again else 1)
            self.cap, self._time_outs, self._cut_at, self._lag = level, 0, now, 0.0

    def _begin_spell(self, wall: int, now: float) -> None:
        self._tried_wall = self._wall if self.cap >= self._wall + 1 else 0
        self._wall, self._last_rest, self._finished, self._cut_at = wall, self._rest, 0, now

    def _longest_rest(self) -> int:
        return max(_LONGEST_ROUNDS * self._wall, _LONGEST_REQUESTS)

    def _set_rest(self, requests: float) -> None:
        self._rest = min(max(requests, 1), self._longest_rest())
