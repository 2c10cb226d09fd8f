"""The four ways to compile, by numba's public API alone. ``pieces.py`` has quicker ones."""

from collections.abc import Callable, Sequence
from typing import Any

import numba

Function = Callable[..., Any]
Options = dict[str, Any]
AddCache = Callable[[Any, Function, Options], None]
"""Gives a disk cache to what was made of this function with these options."""


def no_cache(compiled: Any, function: Function, options: Options) -> None:
    """Leave it without one. numba's own can go stale, and can mix up two signatures."""


def _public(options: Options) -> Options:
    return {name: value for name, value in options.items() if not name.startswith("_")}


def make_entry_point(function: Function, options: Options, add_cache: AddCache) -> Any:
    """A function for Python to call."""
    compiled = numba.njit(**_public(options))(function)
    add_cache(compiled, function, _public(options))
    return compiled


def make_piece(function: Function, options: Options) -> Any:
    """A function for compiled code to call."""
    return numba.njit(**_public(options))(function)


def make_callback(function: Function, types: Sequence[Any], options: Options, add: AddCache) -> Any:
    """A C function of these types that returns an integer. It is compiled before any cache."""
    return numba.cfunc(numba.int64(*types), **options)(function)


def pick_version(compiled: Any, arguments: Sequence[Any]) -> Function:
    """What to call with arguments of just these types."""
    return compiled
