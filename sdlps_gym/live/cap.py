"""A bound on the level that time always lifts."""

import math
from enum import Enum

from sdlps_gym.model.server import MAX_LEVELS

NEAR = 1 / 8  # of a level


class Hold(Enum):
    """What becomes of a cap when the gate is about to refuse a request."""

    DOUBTFUL = "it goes: only a cap that has proved right may cost a request"
    PROVEN = "its rest ends: the server may as well refuse that request"
    DRAINING = "it rises, if it has admitted nobody for a step: those in service are not leaving"
    FIRM = "nothing: a try of a higher level costs a pause"


class Cap:
    """A bound that rests for a time, and then rises by 1, 2, 4, ... until it is gone.

    Its rest ends early once enough requests have finished, but never waits for them.
    """

    def __init__(self) -> None:
        self.level = self.rises_at = math.inf
        self.cut_to, self.cut_at = 0, -math.inf
        self.rested = 0.0  # seconds, the last time
        self._requests, self._rise, self._step, self._hold = 0.0, 0, 0.0, Hold.FIRM

    @property
    def rests(self) -> bool:
        """Whether it is where it was last cut to."""
        return self.level < math.inf and not self._rise

    def is_near(self, level: int) -> bool:
        """Whether its last cut was to about this level."""
        return self.cut_to > 0 and abs(level - self.cut_to) <= NEAR * self.cut_to + 1

    def is_at(self, crowd: int) -> bool:
        """Whether it has yet to go since a cut to about this crowd."""
        return crowd > 0 and self.level < math.inf and self.is_near(crowd)

    def cut(
        self, level: int, now: float, hold: Hold, *, rest: float, requests: float, step: float
    ) -> None:
        """Stay at this level for ``rest`` seconds or ``requests``, and then rise at each step."""
        self.level = self.cut_to = level
        self.cut_at, self.rises_at = now, now + max(rest, step)
        self._requests, self._rise, self._step, self._hold = requests, 0, step, hold

    def finished(self, now: float) -> None:
        """A request has finished."""
        self._requests -= 1
        if self._requests <= 0 and self.rests:
            self.rises_at = min(self.rises_at, now)

    def give_way(self, admitted: float, now: float) -> None:
        """The gate is about to refuse a request, and last ``admitted`` one at that time."""
        if self._hold is Hold.DOUBTFUL:
            self.remove()
        elif self._hold is Hold.PROVEN and self.rests:
            self.rises_at = min(self.rises_at, max(self.cut_at + self._step, now))
        elif self._hold is Hold.DRAINING and self.level < math.inf and now > admitted + self._step:
            self.rises_at = min(self.rises_at, now)

    def lift(self, now: float, serving: int) -> None:
        """Make the rises that are due. Each leaves room for a request beside those in service."""
        while self.rises_at <= now:
            if not self._rise:
                self.rested = self.rises_at - self.cut_at
            self._rise = 2 * self._rise or 1
            self.level = max(self.level, serving) + self._rise
            self.rises_at += self._step
            if self.level > MAX_LEVELS:
                self.remove()

    def remove(self) -> None:
        """Bound nothing."""
        self.level = self.rises_at = math.inf
