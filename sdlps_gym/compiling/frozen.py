"""All that compiling a function freezes into its machine code, as a hash."""

import hashlib
import inspect
from collections.abc import Iterator
from enum import EnumType
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np


def frozen_digest(function: FunctionType, options: Any) -> str:
    """A hash of the function's code, and of every constant and function that it names in turn."""
    parts = [repr(options), *_describe(function, (), set())]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()


def _describe(thing: Any, names: tuple[str, ...], seen: set[int]) -> Iterator[str]:
    """``names`` are those in the code that mentions the thing: its attributes are among them."""
    if isinstance(thing, ModuleType):
        yield thing.__name__
        for name in () if _is_library(thing) else names:
            if name in vars(thing):
                yield from _describe(vars(thing)[name], tuple(n for n in names if n != name), seen)
    elif isinstance(thing, FunctionType):
        yield thing.__qualname__
        if id(thing) not in seen and not _is_library(inspect.getmodule(thing)):
            seen.add(id(thing))
            yield from _describe_function(thing, seen)
    elif inner := getattr(thing, "py_func", None) or getattr(thing, "_defn", None):
        # One of numba's compiled functions, or an intrinsic.
        yield repr(getattr(thing, "targetoptions", None))
        yield from _describe(inner, names, seen)
    elif isinstance(thing, tuple):
        for each in thing:
            yield from _describe(each, names, seen)
    elif isinstance(thing, np.ndarray):
        yield f"{thing.dtype} {thing.shape} {hashlib.sha256(thing.tobytes()).hexdigest()}"
    else:
        yield repr(list(thing) if isinstance(thing, EnumType) else thing)


def _describe_function(function: FunctionType, seen: set[int]) -> Iterator[str]:
    codes = list(_codes(function.__code__))
    names = tuple(dict.fromkeys(name for code in codes for name in code.co_names))
    for code in codes:
        constants = [each for each in code.co_consts if not isinstance(each, CodeType)]
        yield f"{code.co_code.hex()} {code.co_names} {constants}"
    named = (function.__globals__[name] for name in names if name in function.__globals__)
    enclosed = (cell.cell_contents for cell in function.__closure__ or ())
    yield from _describe((*named, *enclosed, *(function.__defaults__ or ())), names, seen)


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _is_library(module: ModuleType | None) -> bool:
    """Whether numba supplies its own code for this module's names."""
    return getattr(module, "__name__", "").partition(".")[0] in (
        "numba",
        "llvmlite",
        "numpy",
        "math",
    )
