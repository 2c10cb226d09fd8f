"""Scenarios, families and an environment's other arguments as data that JSON can hold."""

import inspect
import os
from collections.abc import Iterator, Mapping
from enum import Enum
from typing import Any, Self

import numpy as np

from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.spec import FieldError, suggest
from sdlps_gym.packages import is_ours
from sdlps_gym.scenarios.catalog import ScenarioLike, load_scenario
from sdlps_gym.scenarios.family import Family


class _Column(tuple[float, ...]):
    """Of a trace. Every Gymnasium wrapper copies the spec, and a long list would take seconds."""

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def as_plain(value: Any) -> Any:
    """The value as plain data. What cannot be, such as a user's function or family, stays as it is.

    One of our families becomes its class's name, under ``family``, and its arguments.
    """
    if isinstance(value, Scenario):
        fields = value.to_dict()
        for name, column in fields.get("trace", {}).items():
            fields["trace"][name] = _Column(column) if isinstance(column, list) else column
        return fields
    if isinstance(value, Family) and is_ours(type(value)):
        names = inspect.signature(type(value)).parameters
        if all(hasattr(value, name) for name in names):
            arguments = {name: getattr(value, name) for name in names}
            return {"family": type(value).__name__} | as_plain(arguments)
    if isinstance(value, Mapping):
        return {key: as_plain(each) for key, each in value.items()}
    if type(value) in (list, tuple):  # A batch's list may hold one scenario a thousand times.
        plain = {key: as_plain(each) for key, each in {id(each): each for each in value}.items()}
        return type(value)(plain[id(each)] for each in value)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.value if isinstance(value, Enum) else value


def _our_families(base: type[Family] = Family) -> Iterator[type[Family]]:
    for kind in filter(is_ours, base.__subclasses__()):
        yield kind
        yield from _our_families(kind)


def load_source(source: ScenarioLike | Family | Mapping[str, Any]) -> Scenario | Family:
    """``load_scenario``, which also takes a family, or what ``as_plain`` made of one."""
    if isinstance(source, Family):
        return source
    if not (isinstance(source, Mapping) and "family" in source):
        return load_scenario(source)
    families, arguments = {kind.__name__: kind for kind in _our_families()}, dict(source)
    if (name := str(arguments.pop("family"))) not in families:
        raise FieldError("scenario.family", f"{name!r:.60} is unknown; {suggest(name, families)}")
    try:
        inspect.signature(families[name]).bind(**arguments)
    except TypeError as error:
        raise FieldError("scenario", f"{name}: {error}") from None
    return families[name](**arguments)
