"""Compilation with a disk cache that is never stale and never required."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc

from sdlps_gym.engine.frozen import frozen_digest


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
            return (self._load_overload if quick else super().load_overload)(signature, context)
        except Exception:
            self.forget()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception:
            self.forget()  # The index is written first, and may now lead to older code.

    def forget(self) -> None:
        """Remove the index. Unlike ``flush``, this works on a full disk."""
        with suppress(OSError, AttributeError):
            Path(self._cache_file._index_path).unlink()


def _add_cache(compiled: Any, function: Any, options: dict[str, Any]) -> None:
    with suppress(RuntimeError, OSError):  # There may be no place to write one.
        compiled._cache = _OptionalCache(function, options)


def jit(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """``numba.njit``, cached, without the GIL, and with IEEE division; bare or with options."""
    if function is None:
        return partial(jit, **options)
    options = {"nogil": True, "error_model": "numpy"} | options
    compiled = numba.njit(**options)(function)
    _add_cache(compiled, function, options)
    return compiled


kernel = jit(_nrt=False)
"""For entry points that allocate nothing: counting references would double their cost."""


def callback(function: Callable[..., Any], arguments: Sequence[Any], *, cache: bool) -> Any:
    """The function as a C function of these types that returns an integer, compiled at once."""
    options = {"error_model": "numpy"}
    compiled = CFunc(function, (tuple(arguments), numba.int64), {}, options)
    if cache:
        _add_cache(compiled, function, options)
    compiled.compile()
    return compiled


inline = numba.njit(_nrt=False, error_model="numpy", forceinline=True)
"""For the pieces of kernels, which are cached as part of their callers."""

# Left unsaid, `forceinline` would be inherited from the caller.
outline = numba.njit(_nrt=False, error_model="numpy", forceinline=False)
"""For the pieces that are too large or too rare to copy into each caller."""

at = np.uintp
"""Marks an index that is never negative, which spares the code for counting from the end."""
