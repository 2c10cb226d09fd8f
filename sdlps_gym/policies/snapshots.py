"""Snapshots of all that a policy could remember, to see whether deciding changes it.

They follow attributes, containers, closures, and the globals that the user's own code names.
"""

import copy
import inspect
import operator
import pickle
import random
import sys
import types
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sdlps_gym.model.spec import Spec
from sdlps_gym.packages import OUR_PACKAGES, package

_PLAIN = types.NoneType, int, float, complex, str, bytes, np.generic
_GENERATORS = random.Random, np.random.Generator, np.random.RandomState, np.random.BitGenerator
# These change as they work, and decide nothing by it.
_SCRATCH = (
    "logging",
    "numba",
    "torch.distributions",
    "stable_baselines3.common.distributions",
    "sb3_contrib.common.maskable.distributions",
)
_CARRIERS = "abc", "builtins", "collections", "functools", "types", *OUR_PACKAGES
_LINKS = {
    types.MethodType: ("__self__", "__func__"),
    types.BuiltinMethodType: ("__self__",),
    partial: ("func", "args", "keywords"),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget",),
}


class Part(NamedTuple):
    """One piece of state. ``rows`` is the length of an array or a list."""

    name: str
    value: Any
    rows: int | None = None
    is_generator: bool = False


Snapshot = dict[Any, Part]
_Children = Iterator[tuple[Any, Any]]


def snapshot(root: Any) -> Snapshot:
    """The parts that ``root`` can reach and the global generators, each under the path to it."""
    states = [random.getstate(), pickle.dumps(np.random.get_state())]  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        states.append(torch.get_rng_state().numpy().tobytes())
    parts: Snapshot = {"generators": Part("", states, is_generator=True)}
    for path, name, thing in _walk(root):
        with suppress(Exception):  # What cannot be read may still show in the policy's answers.
            parts[path] = _describe(name, thing)
    return parts


def changes(before: Snapshot, after: Snapshot, may_grow: bool = False) -> list[Part]:
    """The parts that differ. With ``may_grow``, a dictionary may gain entries, as a cache does."""
    return [
        part
        for path, part in after.items()
        if (part != before[path] if path in before else not may_grow)
    ]


@contextmanager
def restoring(root: Any) -> Iterator[None]:
    """Afterwards put back the user's variables, which a copy shares if they are not attributes."""
    undo: list[Callable[[], Any]] = []
    for _, _, thing in _walk(root, into_libraries=False):
        with suppress(Exception):
            undo += _undo(thing)
    try:
        yield
    finally:
        for step in undo:
            with suppress(Exception):
                step()


def _undo(thing: Any) -> Iterator[Callable[[], Any]]:
    if isinstance(thing, np.ndarray):
        yield partial(np.copyto, thing, thing.copy())
    elif isinstance(thing, list | deque | dict | set):
        yield partial(_refill, thing, copy.copy(thing))
    elif isinstance(thing, types.FunctionType) and not _is_library(thing.__module__):
        for cell in thing.__closure__ or ():
            yield partial(setattr, cell, "cell_contents", cell.cell_contents)
        names = _names(thing.__code__) & thing.__globals__.keys()
        yield partial(thing.__globals__.update, {name: thing.__globals__[name] for name in names})
        yield partial(_refill, vars(thing), dict(vars(thing)))
    elif isinstance(thing, type):
        for name, value in _attributes(thing):
            if not name.startswith("__") and isinstance(value, _PLAIN):
                yield partial(setattr, thing, name, value)
    elif isinstance(thing, types.SimpleNamespace) or not _is_library(
        thing.__name__ if isinstance(thing, types.ModuleType) else type(thing).__module__
    ):
        yield partial(_refill, vars(thing), dict(vars(thing)))


def _refill(container: Any, saved: Any) -> None:
    if isinstance(container, dict):  # Never emptied, since other threads may be reading it.
        for key in container.keys() - saved.keys():
            del container[key]
        for key, value in saved.items():
            container[key] = value
    elif list(map(id, container)) != list(map(id, saved)):
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(saved)


def _walk(root: Any, into_libraries: bool = True) -> Iterator[tuple[tuple[Any, ...], str, Any]]:
    """The path to each thing that ``root`` can reach, the last name on that path, and the thing."""
    visited: dict[int, Any] = {}
    pending: deque[tuple[tuple[Any, ...], str, Any]] = deque([((), "", root)])
    while pending:
        path, name, thing = entry = pending.popleft()
        kind = type(thing)
        if issubclass(kind, _PLAIN):
            yield entry
            continue
        scratch = str(kind.__module__).startswith(_SCRATCH) or issubclass(kind, Spec)
        if scratch or id(thing) in visited:
            continue
        visited[id(thing)] = thing
        yield entry
        if into_libraries or package(kind) in _CARRIERS or not _is_library(kind.__module__):
            with suppress(Exception):
                for key, child in _items(thing):
                    pending.append(((*path, "[]", key), name, child))
                for key, child in _attributes(thing):
                    pending.append(((*path, key), name if key.startswith("__") else key, child))


def _describe(name: str, thing: Any) -> Part:
    kind = type(thing)
    if issubclass(kind, _PLAIN):
        return Part(name, repr(thing))
    from_torch = any(package(base) == "torch" for base in kind.__mro__)
    if isinstance(thing, _GENERATORS):
        return Part(name, pickle.dumps(thing), is_generator=True)
    if from_torch and kind.__name__ == "Generator":
        return Part(name, thing.get_state().numpy().tobytes(), is_generator=True)
    if from_torch and hasattr(thing, "detach"):
        thing = thing.detach().cpu().double().numpy()
    if isinstance(thing, np.ndarray):
        return Part(name, zlib.crc32(thing.tobytes()), len(thing) if thing.ndim else None)
    if isinstance(thing, list | tuple | deque):
        numbers = [item for item in thing if isinstance(item, _PLAIN)]
        return Part(name, (len(thing), repr(numbers)), len(thing))
    if isinstance(thing, dict | type | types.ModuleType):
        return Part(name, None)
    if hasattr(thing, "__dict__"):
        return Part(name, (kind, *vars(thing)))
    return Part(name, (repr(thing), isinstance(thing, Iterator) and operator.length_hint(thing)))


def _items(thing: Any) -> _Children:
    if isinstance(thing, dict):
        yield from thing.items()
    elif isinstance(thing, list | tuple | deque):
        yield from ((i, item) for i, item in enumerate(thing) if not isinstance(item, _PLAIN))
    elif isinstance(thing, np.ndarray) and thing.dtype == object:
        yield from enumerate(thing.flat)


def _attributes(thing: Any) -> _Children:
    if isinstance(thing, types.ModuleType):
        return
    if isinstance(thing, type):
        if not _is_library(thing.__module__):
            yield "__bases__", thing.__bases__
            for key, value in vars(thing).items():
                if callable(value) or not key.startswith("__"):
                    yield key, value
        return
    if isinstance(thing, types.FunctionType):
        yield from _variables(thing)
    elif isinstance(thing, types.GeneratorType):
        yield from inspect.getgeneratorlocals(thing).items()
    yield from ((link, getattr(thing, link)) for link in _LINKS.get(type(thing), ()))
    yield "__class__", type(thing)
    yield from getattr(thing, "__dict__", {}).items()
    for base in type(thing).__mro__:
        for key, slot in vars(base).items() if "__slots__" in vars(base) else ():
            if isinstance(slot, types.MemberDescriptorType):
                yield key, getattr(thing, key, None)


def _variables(function: types.FunctionType) -> _Children:
    """A function's closure and defaults, and the globals and module attributes that it names."""
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The cell is empty.
            yield name, cell.cell_contents
    yield "__defaults__", (function.__defaults__, function.__kwdefaults__)
    if _is_library(function.__globals__.get("__name__")):
        return
    names = sorted(_names(function.__code__))
    for name in filter(function.__globals__.__contains__, names):
        yield name, (value := function.__globals__[name])
        if isinstance(value, types.ModuleType) and not _is_library(value.__name__):
            yield from ((f"{name}.{key}", vars(value)[key]) for key in names if key in vars(value))


def _names(code: types.CodeType) -> set[str]:
    inner = (_names(part) for part in code.co_consts if isinstance(part, types.CodeType))
    return set(code.co_names).union(*inner)


def _is_library(module: Any) -> bool:
    top, file = str(module).partition(".")[0], getattr(sys.modules.get(module), "__file__", "")
    installed = any(folder in str(file) for folder in ("site-packages", "dist-packages"))
    return installed or top in sys.stdlib_module_names or top in OUR_PACKAGES
