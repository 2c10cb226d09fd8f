"""A ceiling on the level of a policy that learns from completions, for when there are none."""

import math

_FEWEST_FAILURES = 8
_RISE = 0.1  # levels for each request that finishes


class Brake:
    """Halves the ``ceiling`` when a whole level's worth of requests fail in a row.

    If every request times out, a limiter has nothing to learn from, and stays where it is. Under
    the ceiling some finish again, and each of those lifts it a little.
    """

    def __init__(self) -> None:
        self.ceiling, self._failures, self._since = math.inf, 0, -math.inf

    def finished(self) -> None:
        """A request has finished."""
        self._failures = 0
        self.ceiling += _RISE

    def failed(self, admitted: float, now: float, level: int) -> None:
        """A request has failed. One from before the last cut says nothing of the present level."""
        self._failures += admitted >= self._since
        if self._failures >= max(level, _FEWEST_FAILURES):
            self.ceiling, self._failures, self._since = max(level // 2, 1), 0, now
