"""The decorators that compile our functions."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from sdlps_gym.compiling.choice import choose
from sdlps_gym.compiling.public import Function, no_cache

_compiler, _add_cache = choose()
_IEEE_DIVISION = {"error_model": "numpy"}


def jit(function: Function | None = None, **options: Any) -> Any:
    """``numba.njit``, cached, without the GIL, and with IEEE division; bare or with options."""
    if function is None:
        return partial(jit, **options)
    return _compiler.make_entry_point(
        function, {"nogil": True} | _IEEE_DIVISION | options, _add_cache
    )


kernel = jit(_nrt=False)
"""For entry points that allocate nothing: counting references would double their cost."""


def version_for(compiled: Any, arguments: Sequence[Any]) -> Function:
    """An entry point for arguments of just these types, which it may then take on trust."""
    return _compiler.pick_version(compiled, arguments)


def callback(function: Function, arguments: Sequence[Any], *, cache: bool) -> Any:
    """The function as a C function of these types that returns an integer, compiled at once."""
    add_cache = _add_cache if cache else no_cache
    return _compiler.make_callback(function, arguments, dict(_IEEE_DIVISION), add_cache)


def piece(**options: Any) -> Callable[[Function], Any]:
    """A decorator with these options of ``numba.njit``. A piece allocates nothing."""
    return partial(_compiler.make_piece, options={"_nrt": False} | _IEEE_DIVISION | options)


inline = piece(forceinline=True)
"""For the pieces of kernels, which are cached as part of their callers."""

# Left unsaid, `forceinline` would be inherited from the caller.
outline = piece(forceinline=False)
"""For the pieces that are too large or too rare to copy into each caller."""

at = np.uintp
"""Marks an index that is never negative, which spares the code for counting from the end."""
