"""Compilation with a disk cache that is never stale and never required."""

import multiprocessing
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache, NullCache
from numba.core.ccallback import CFunc

from sdlps_gym.compiling.frozen import frozen_digest
from sdlps_gym.compiling.pieces import QuickCompiler, piece


@cache
def _announce(outlook: str) -> None:
    """Explain the wait, if someone is watching. Of a pool of workers, the first speaks for all."""
    speaks = multiprocessing.current_process().name.rpartition("-")[2] in ("MainProcess", "1")
    with suppress(OSError, ValueError):  # The stream may be closed.
        if speaks and sys.__stderr__ and sys.__stderr__.isatty():
            print(f"sdlps-gym is compiling its code, for some seconds. {outlook}", file=sys.stderr)


class _OptionalCache(FunctionCache):
    """numba's cache, in which whatever cannot be read or written counts as a miss."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        super().__init__(function)
        self._function, self._options = function, options

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        # numba notices edits to a function's own file only, and not to what it uses from others.
        return *super()._index_key(signature, codegen), frozen_digest(self._function, self._options)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Before it reads its cache numba loads its whole compiler, and scipy.linalg with it, which
        # is a third of the time to the first step. Code that allocates nothing needs none of that.
        quick = self._options.get("_nrt") is False and hasattr(self, "_load_overload")
        try:
            found = (self._load_overload if quick else super().load_overload)(signature, context)
        except Exception:
            self.forget()
            found = None
        if found is None:
            _announce("This happens once: later runs reuse it.")
        return found

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:
            self.forget()  # The index is written first, and may now lead to older code.

    def forget(self) -> None:
        """Remove the index. Unlike ``flush``, this works on a full disk."""
        with suppress(OSError, AttributeError):
            Path(self._cache_file._index_path).unlink()


class _NoCache(NullCache):
    """Stands in where there is no place to write one."""

    def load_overload(self, signature: Any, context: Any) -> None:
        _announce(
            "To have this happen only once, set NUMBA_CACHE_DIR to a folder that it can write."
        )


def _add_cache(compiled: Any, function: Any, options: dict[str, Any]) -> None:
    try:
        compiled._cache = _OptionalCache(function, options)
    except (RuntimeError, OSError):
        compiled._cache = _NoCache()


def jit(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """``numba.njit``, cached, without the GIL, and with IEEE division; bare or with options."""
    if function is None:
        return partial(jit, **options)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True} | options
    compiled = numba.njit(**options, pipeline_class=QuickCompiler)(function)
    _add_cache(compiled, function, options)
    return compiled


kernel = jit(_nrt=False)
"""For entry points that allocate nothing: counting references would double their cost."""


def callback(function: Callable[..., Any], arguments: Sequence[Any], *, cache: bool) -> Any:
    """The function as a C function of these types that returns an integer, compiled at once."""
    options = {"error_model": "numpy"}
    compiled = CFunc(function, (tuple(arguments), numba.int64), {}, options, QuickCompiler)
    if cache:
        _add_cache(compiled, function, options)
    compiled.compile()
    return compiled


inline = piece(forceinline=True)
"""For the pieces of kernels, which are cached as part of their callers."""

# Left unsaid, `forceinline` would be inherited from the caller.
outline = piece(forceinline=False)
"""For the pieces that are too large or too rare to copy into each caller."""

at = np.uintp
"""Marks an index that is never negative, which spares the code for counting from the end."""
