"""A random generator for each queue of a batch, with no Python object for any that needs none.

A seed gives the jobs that ``numpy.random.default_rng(seed)`` picks, and making that generator takes
as long as a thousand steps. So its two algorithms, ``SeedSequence`` and O'Neill's PCG64, run here
on whole arrays. A number of 128 bits is a pair of arrays: the high half, and the low half.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import permutations, product
from typing import Any

import numpy as np

from sdlps_gym.arrays import Ints

_POOL = 4  # words of 32 bits, into which a seed is mixed
_TIMES_HIGH, _TIMES_LOW = 0x2360ED051FC65DA4, 0x4385DF649FCCF645
_LOW = 2**32 - 1
_FEW = 32  # generators, which are quicker to make one by one


def _hasher(constant: int, factor: int) -> Callable[[Any], Any]:
    """A hash of 32-bit words that changes with each use."""

    def hashed(words: Any) -> Any:
        nonlocal constant
        words = words ^ constant
        constant = constant * factor & _LOW
        words *= constant
        return words ^ words >> 16

    return hashed


def _mixed(into: Any, other: Any) -> Any:
    words = into * 0xCA01F9DD - other * 0x4973F715
    return words ^ words >> 16


def _scrambled(seeds: Sequence[int]) -> Any:
    """Four rows, with ``SeedSequence(seed).generate_state(4, uint64)`` in each column."""
    width = max(_POOL, -(-max(seeds).bit_length() // 32))
    packed = b"".join([seed.to_bytes(4 * width, "little") for seed in seeds])
    words = np.frombuffer(packed, "<u4").reshape(-1, width).T.copy()
    hashed = _hasher(0x43B0D7E5, 0x931E8875)
    pool = [hashed(row) for row in words[:_POOL]]
    for source, target in permutations(range(_POOL), 2):
        pool[target] = _mixed(pool[target], hashed(pool[source]))
    for source, target in product(range(_POOL, width), range(_POOL)):
        reaches = words[source:].any(axis=0)  # A shorter seed has no such word.
        pool[target] = np.where(reaches, _mixed(pool[target], hashed(words[source])), pool[target])
    hashed = _hasher(0x8B51F9DD, 0x58F38DED)
    halves = np.array([hashed(row) for row in pool * 2], np.uint64)
    return halves[::2] | halves[1::2] << 32


def _sum(high: Any, low: Any, other_high: Any, other_low: Any) -> tuple[Any, Any]:
    total = low + other_low
    return high + other_high + (total < low), total


def _next_state(high: Any, low: Any, *increment: Any) -> tuple[Any, Any]:
    top, bottom, times_top, times_bottom = low >> 32, low & _LOW, *divmod(_TIMES_LOW, 2**32)
    middle = top * times_bottom + (bottom * times_bottom >> 32)
    carry = top * times_top + (middle >> 32) + (bottom * times_top + (middle & _LOW) >> 32)
    return _sum(high * _TIMES_LOW + low * _TIMES_HIGH + carry, low * _TIMES_LOW, *increment)


def _first_states(seeds: Sequence[int]) -> Any:
    """Four rows: the halves of each generator's state, and of its increment."""
    start_high, start_low, high, low = _scrambled(seeds)
    increment = high << 1 | low >> 63, low << 1 | 1
    state = _next_state(*_sum(*increment, start_high, start_low), *increment)
    return np.array([*state, *increment])


def draw_key(generator: np.random.Generator) -> int:
    """The number that names an episode's jobs."""
    return int(generator.integers(2**63))


def in_turn(seeds: Sequence[int]) -> Iterator[np.random.Generator]:
    """``default_rng`` of each seed. A generator is good only until the next is taken."""
    if len(seeds) < _FEW:
        yield from map(np.random.default_rng, seeds)
        return
    generator = np.random.default_rng(0)
    settings: Any = generator.bit_generator.state
    for high, low, increment_high, increment_low in _first_states(seeds).T.tolist():
        settings["state"] = {"state": high << 64 | low, "inc": increment_high << 64 | increment_low}
        generator.bit_generator.state = settings
        yield generator


class Streams:
    """The generators of ``count`` queues."""

    def __init__(self, count: int) -> None:
        self._seeds, self._drawn = np.zeros(count, object), np.zeros(count, int)
        self._states = np.zeros((4, count), np.uint64)
        self._made: dict[int, np.random.Generator] = {}

    def seed(self, rows: Ints, seeds: Sequence[int]) -> None:
        """Start these queues' generators again."""
        self._seeds[rows], self._drawn[rows] = np.array(seeds, object), 0
        self._states[:, rows] = _first_states(seeds)
        for i in rows.tolist() if self._made else ():
            self._made.pop(i, None)

    def generator(self, i: int) -> np.random.Generator:
        """Queue i's generator itself, for draws other than keys."""
        if i not in self._made:
            bits = np.random.PCG64(self._seeds[i])
            self._made[i] = np.random.Generator(bits.advance(int(self._drawn[i])))
        return self._made[i]

    def keys(self, rows: Ints) -> Ints:
        """``draw_key`` of each of these queues' generators."""
        high, low = self._states[:2, rows] = _next_state(*self._states[:, rows])
        self._drawn[rows] += 1
        folded, turn = high ^ low, high >> 58
        keys = ((folded >> turn | folded << (-turn & 63)) >> 1).astype(np.int64)
        for place, i in enumerate(rows.tolist() if self._made else ()):
            if i in self._made:
                keys[place] = draw_key(self._made[i])
        return keys
