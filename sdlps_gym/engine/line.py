"""A line that can lose jobs: a ring in the pool, in order of arrival.

Jobs leave it at both ends and nowhere else. The longest waiting is at the front, and is also the
first to time out.
"""

from typing import Any

from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.jit import at, inline
from sdlps_gym.engine.records import Queue, Supply

_ENTRY = 3  # numbers for each job: its index, size and time of arrival


def ring_length(max_waiting: int) -> int:
    """The numbers that a line takes. An arrival joins it before any job is refused."""
    return _ENTRY * (max_waiting + 1)


@inline
def _entry(queue: Queue, supply: Supply, place: int) -> Any:
    """Where in the pool the job is that has ``place`` others in front of it."""
    turn = queue.head.index + place
    return at(queue.line + _ENTRY * (turn - (turn > supply.max_waiting) * (supply.max_waiting + 1)))


@inline
def join(queue: Queue, supply: Supply, pool: Floats, index: int, size: float) -> None:
    """Record a job that arrives now, behind those that ``waiting`` counts."""
    entry = _entry(queue, supply, queue.waiting)
    pool[entry], pool[entry + at(1)], pool[entry + at(2)] = index, size, queue.clock


@inline
def take(queue: Queue, supply: Supply, pool: Floats, latest: bool) -> tuple[int, float, float]:
    """Remove the latest job or else the longest waiting, and give its index, size and arrival."""
    queue.waiting -= 1
    entry = _entry(queue, supply, queue.waiting if latest else 0)
    front = queue.head.index + (not latest)
    # Starting afresh keeps a short line within the same few bytes.
    queue.head.index = front if queue.waiting > 0 and front <= supply.max_waiting else 0
    return int(pool[entry]), pool[entry + at(1)], pool[entry + at(2)]


@inline
def next_timeout(queue: Queue, supply: Supply, pool: Floats) -> float:
    """When the longest waiting job will leave."""
    return pool[_entry(queue, supply, 0) + at(2)] + supply.timeout
