"""A wide batch and memory: whether it fits, and whole cache lines fetched ahead of their use."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from sdlps_gym.compiling.jit import at, inline
from sdlps_gym.engine.records import BLOCK, LINE, QUEUE, Records, Slots
from sdlps_gym.errors import InputError

_AHEAD = 2  # queues
_QUEUE_BYTES, _DRAWING_BYTES, _FIRST_SLOTS = QUEUE.itemsize, 3 * LINE, 6
_CACHED, _WIDE = 512, 2048  # queues; up to the first, the nearest caches hold them all


@contextmanager
def room_for(what: str, size: float) -> Iterator[None]:
    """Refuse to make something of at least so many bytes, if memory is short."""
    known = hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names
    try:
        if known and size > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
            raise MemoryError  # The system might promise it, and kill the process later.
        yield
    except MemoryError:
        problem = f"need over {size / 1e9:,.1f} GB, which is more memory than this process can have"
        raise InputError(f"{what} {problem}") from None


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> NDArray[Any]:
    """``numpy.zeros``, beginning at the start of a cache line."""
    size = int(np.prod(shape)) * dtype.itemsize
    room = np.zeros(size + LINE, np.uint8)
    return room[-room.ctypes.data % LINE :][:size].view(dtype).reshape(shape)


def zero_slots(count: int, places: int, slot: np.dtype) -> NDArray[Any]:
    """A row of slots for each of ``count`` queues.

    A wide batch keeps each place's slots together, since most steps use only the first few places,
    and a processor that reads on through a row would fetch them all.
    """
    if count < _WIDE:
        return aligned_zeros((count, places), slot)
    # An odd number of lines between places keeps them out of each other's part of the cache.
    return aligned_zeros((places, count + 1 | 1), slot)[:, :count].T


@intrinsic
def _fetch(typing: Any, address: Any) -> Any:
    """Ask the processor for the line at this address. It may be any number: nothing is read."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, word = builder.inttoptr(arguments[0], ir.IntType(8).as_pointer()), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, word, word, word])
        prefetch = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
        to_write, nearest_cache, of_data = word(1), word(3), word(1)
        builder.call(prefetch, [pointer, to_write, nearest_cache, of_data])
        return context.get_dummy_value()

    return types.void(types.intp), generate


@inline
def fetch_ahead(queues: Records, slots: Slots, supplies: Records, i: int) -> None:
    """While queue i steps, fetch most of what the steps of later ones will touch."""
    if len(queues) <= _CACHED:
        return
    for offset in range(0, _QUEUE_BYTES, LINE):
        _fetch(queues.ctypes.data + (i + 2 * _AHEAD) * queues.strides[0] + offset)
    soon = min(i + _AHEAD, len(queues) - 1)  # This one's own record is here by now.
    for place in range(_FIRST_SLOTS):
        _fetch(slots.ctypes.data + soon * slots.strides[0] + place * slots.strides[1])
    queue = queues[at(soon)]
    head_draws = (queue.head.index == queue.head.drawn) & (queue.waiting >= BLOCK // 2)
    draws = head_draws | (queue.tail.index + 1 == queue.tail.drawn)
    for offset in range(0, _DRAWING_BYTES, LINE):  # Asking for the first again beats a branch.
        _fetch(supplies.ctypes.data + draws * soon * supplies.strides[0] + offset)
