"""Compilation with a disk cache that is never stale and never required."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np


@cache
def _folder_digest(folder: Path) -> str:
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:8]


def cached(compiler: Callable[..., Any], function: Any) -> Any:
    """Apply a numba decorator, with its cache on wherever there is a place to write one."""
    # numba notices edits to a function's own file only. Naming the cache after the whole folder
    # also catches edits to the neighbours that the function calls.
    function.__qualname__ += "_" + _folder_digest(Path(function.__code__.co_filename).parent)
    try:
        return compiler(cache=True)(function)
    except RuntimeError:
        return compiler()(function)


def jit(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """``numba.njit``, cached, without the GIL, and with IEEE division; bare or with options."""
    compiler = partial(numba.njit, **{"nogil": True, "error_model": "numpy"} | options)
    return cached(compiler, function) if function else partial(cached, compiler)


def kernel(function: Callable[..., Any]) -> Any:
    """For entry points that allocate nothing: counting references would double their cost."""
    compiled = jit(_nrt=False)(function)
    store = compiled._cache
    if hasattr(store, "_load_overload"):
        # Before it reads its cache numba loads its whole compiler, and scipy.linalg with it, which
        # is a third of the time to the first step. Code that allocates nothing needs none of that.
        def load(signature: Any, context: Any) -> Any:
            with suppress(OSError):
                return store._load_overload(signature, context)

        store.load_overload = load
    return compiled


inline = numba.njit(_nrt=False, error_model="numpy", forceinline=True)
"""For the pieces of kernels, which are cached as part of their callers."""

# Left unsaid, `forceinline` would be inherited from the caller.
outline = numba.njit(_nrt=False, error_model="numpy", forceinline=False)
"""For the pieces that are too large or too rare to copy into each caller."""

at = np.uintp
"""Marks an index that is never negative, which spares the code for counting from the end."""
