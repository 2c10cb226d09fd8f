"""Using numba's internals where they are as we know them, and its public API where not.

The results are the same either way. Without `pieces.py` compiling takes about twice as long, and
without `cache.py` each process compiles for itself.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from types import ModuleType
from typing import NamedTuple

import numba
import numpy as np

from sdlps_gym.compiling import public

TESTED = "0.68.1"
"""The version of numba that the tests run on. Any other is tried out once, at the first import."""

_PIECES, _CACHE = "sdlps_gym.compiling.pieces", "sdlps_gym.compiling.cache"


class Choice(NamedTuple):
    """``pieces`` or ``public``, and what gives their functions a cache."""

    compiler: ModuleType
    add_cache: public.AddCache


def _trial(compiler: ModuleType, add_cache: public.AddCache) -> None:
    """Compile and run a function of every kind, and then again from any cache. Raise if wrong."""
    options = {"_nrt": False, "error_model": "numpy"}
    scaled = compiler.make_piece(lambda x, factor: x * factor, options | {"forceinline": True})

    def first_doubled(values: np.ndarray) -> int:
        return scaled(values[0], 2)

    def tripled(x: int) -> int:
        return scaled(x, 3)

    for _ in range(2):
        values, entry = np.array([7]), compiler.make_entry_point(first_doubled, options, add_cache)
        callback = compiler.make_callback(
            tripled, [numba.int64], {"error_model": "numpy"}, add_cache
        )
        found = compiler.pick_version(entry, [values])(values), entry(values), callback.ctypes(7)
        if found != (14, 14, 21):
            raise ArithmeticError(f"a trial gave {found}")


@contextmanager
def _or_else(outlook: str) -> Iterator[None]:
    """Turn any failure into a warning of what follows from it."""
    try:
        yield
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        warnings.warn(
            f"numba {numba.__version__} differs inside from what sdlps-gym knows ({cause:.200}). "
            f"Results are the same, but {outlook}. Installing numba {TESTED} avoids that.",
            stacklevel=1,
        )


def choose() -> Choice:
    """The quickest way to compile that works, and the cache if that works."""
    compiler: ModuleType = public
    add_cache = public.no_cache
    note, trusted = None, numba.__version__ == TESTED
    with suppress(Exception):  # A fault of the cache is reported below.
        if not trusted:
            note = import_module(_CACHE).note_file(_trial)
            trusted = note.exists()

    with _or_else("compiling takes longer"):
        pieces = import_module(_PIECES)
        if not trusted:
            _trial(pieces, public.no_cache)
        compiler = pieces
    with _or_else("every process compiles for itself"):
        cache = import_module(_CACHE)
        if not trusted:
            _trial(compiler, cache.add_cache)
        add_cache = cache.add_cache
        if note and not trusted and compiler is not public:
            with suppress(OSError):
                note.touch()
    return Choice(compiler, add_cache)
