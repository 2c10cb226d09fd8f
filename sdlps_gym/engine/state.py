"""The state of many queues: where it is kept, and the one way to copy a queue."""

import hashlib
from collections.abc import Hashable, Iterable
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.compiling.jit import at, inline, kernel
from sdlps_gym.engine.line import ring_place
from sdlps_gym.engine.memory import aligned_zeros, zero_slots
from sdlps_gym.engine.records import QUEUE, SLOT, Parts, Records, Slots, Supply, record
from sdlps_gym.engine.servers import SERVERS


class Arena:
    """An array of which many owners each have a stretch. No stretch starts at 0, which is none."""

    def __init__(self, dtype: DTypeLike, room: int = 0) -> None:
        self.array: Any = np.zeros(1 + room, dtype)
        self._used = 1

    def reserve(self, length: int) -> int:
        """The start of a new stretch. When the array is full, a longer one takes its place."""
        start, self._used = self._used, self._used + length
        if self._used > len(self.array):
            longer = np.zeros(max(self._used, len(self.array) * 3 // 2), self.array.dtype)
            longer[:start], self.array = self.array[:start], longer
        return start


class Tables(Arena):
    """The tables of distributions, schedules and costs."""

    def __init__(self) -> None:
        super().__init__(float)
        self._places: dict[Hashable, int] = {}

    def place(self, table: Floats, owner: Hashable = None) -> int:
        """Where the table starts. Equal tables are kept once.

        An ``owner``'s table takes the place of its last of that length, so redrawing takes no room.
        """
        name = hashlib.sha256(table.tobytes()).digest()
        if name not in self._places:
            key = name if owner is None else (owner, len(table))
            if key not in self._places:
                self._places[key] = self.reserve(len(table))
            self.array[self._places[key] :][: len(table)] = table
            return self._places[key]
        return self._places[name]


@cache
def layouts(kinds: frozenset[str]) -> tuple[np.dtype, np.dtype]:
    """``QUEUE`` and ``SLOT``, with the fields that these kinds of server add."""
    queue, slot = ({name: base[name] for name in base.names or ()} for base in (QUEUE, SLOT))
    for kind in sorted(kinds):  # In front, or numba would take the record for a plain one.
        queue, slot = SERVERS[kind].QUEUE_FIELDS | queue, SERVERS[kind].SLOT_FIELDS | slot
    return record(**queue), record(**slot)


class Queues:
    """The ``records`` and ``slots`` of some queues, whose rings are in ``lines``."""

    def __init__(self, count: int, places: int, kinds: Iterable[str], lines: Arena) -> None:
        self.kinds, self.lines = frozenset(kinds), lines
        queue, slot = layouts(self.kinds)
        self.records: Any = aligned_zeros((count,), queue)
        self.slots: Any = zero_slots(count, places, slot)
        self.ring_lengths = np.zeros(count, np.int64)
        self._ring_starts = np.zeros(count, np.int64)

    def like(self, count: int) -> "Queues":
        """Room for so many copies of these queues."""
        return Queues(count, self.slots.shape[1], self.kinds, self.lines)

    def allow(self, kinds: Iterable[str]) -> None:
        """Make room for the fields of these kinds of server too."""
        if not self.kinds.issuperset(kinds):
            self.kinds = self.kinds.union(kinds)
            wider = self.like(len(self.records))
            for old, new in ((self.records, wider.records), (self.slots, wider.slots)):
                new[list(old.dtype.names)] = old
            self.records, self.slots = wider.records, wider.slots

    def give_rings(self, rows: Ints, length: int) -> None:
        """Give each of these queues a ring of its own, unless it has one that is long enough."""
        short = rows[self.ring_lengths[rows] < length]
        first = self.lines.reserve(length * len(short))
        self._ring_starts[short] = first + length * np.arange(len(short))
        self.ring_lengths[short] = length
        self.records["line"][rows] = self._ring_starts[rows]


def as_bytes(records: NDArray[Any]) -> NDArray[Any]:
    """NumPy copies records field by field, and these at once."""
    return records.view(f"V{records.itemsize}")


@inline
def copy_queue(
    queues: Records,
    slots: Slots,
    supply: Supply,
    parts: Parts,
    i: int,
    copies: Records,
    copied_slots: Slots,
    j: int,
) -> None:
    """Make copy j the same as queue i. If that has a ring, the copy must have one of its own."""
    queue, ring = queues[i], copies[j].line
    copies[j] = queue
    for place in range(slots.shape[1]):
        copied_slots[j, place] = slots[i, place]
    if parts is not None and queue.line:
        copies[j].line = ring
        for ahead in range(queue.waiting - queue.returned):
            place = ring_place(queue, supply, ahead)
            parts.lines[at(ring + place)] = parts.lines[at(queue.line + place)]


@kernel
def copy_queues(
    queues: Records,
    slots: Slots,
    supplies: Records,
    parts: Parts,
    rows: Ints,
    copies: Records,
    copied_slots: Slots,
    places: Ints,
) -> None:
    """Copy these rows of the queues to those places among the copies."""
    for n in range(len(rows)):
        copy_queue(
            queues, slots, supplies[rows[n]], parts, rows[n], copies, copied_slots, places[n]
        )
