"""The base of every validated description: frozen, closed to unknown keys, one error at a time."""

import difflib
import math
import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Annotated, Any, Literal, Self, get_args, get_origin

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from sdlps_gym.errors import InputError

SMALLEST, LARGEST = 1e-20, 1e20
"""The range of rates, sizes and times. It keeps their products finite, in float32 too."""


def not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {value}")
    return value


def _not_huge(value: float) -> float:
    if value > LARGEST:
        raise ValueError(f"must be at most {LARGEST:g}, not {value:g}")
    return value


def _not_tiny(value: float) -> float:
    if value < SMALLEST:
        raise ValueError(f"must be at least {SMALLEST:g}, not {value:g}")
    return value


Number = Annotated[float, BeforeValidator(not_a_flag)]
Positive = Annotated[Number, Field(gt=0), AfterValidator(_not_tiny), AfterValidator(_not_huge)]
NonNegative = Annotated[Number, Field(ge=0), AfterValidator(_not_huge)]
Count = Annotated[int, BeforeValidator(not_a_flag), Field(ge=1)]


class FieldError(InputError):
    """A bad value at a dotted path such as ``arrivals.rate``."""

    def __init__(self, path: str, problem: str) -> None:
        super().__init__(path, problem)
        self.path, self.problem = path, problem

    def __str__(self) -> str:
        return f"{self.path}: {self.problem}" if self.path else self.problem


def suggest(name: object, valid: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest valid one, or else all of them."""
    names = list(valid)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    return f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(names)}"


def whole_number(name: str, value: Any, least: int, most: float = np.inf) -> int:
    """``value`` as an int, or an error that names it."""
    whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
    if not whole or not least <= value <= most:
        span = f"of at least {least}" if most == np.inf else f"from {least} to {most}"
        raise FieldError(name, f"must be a whole number {span}, not {value!r}")
    return int(value)


def require_number(name: str, value: Any, *, positive: bool) -> None:
    """Refuse anything but a finite number that is positive, or else not negative."""
    finite = isinstance(value, Real) and math.isfinite(value)
    if not finite or value < 0 or (positive and value == 0):
        bound = "above 0" if positive else "of at least 0"
        raise FieldError(name, f"must be a finite number {bound}, not {value!r:.60}")


def path_keys(path: str) -> list[str]:
    """The keys along a dotted path. An entry of a list is ``name[0]`` or ``name.0``."""
    return re.sub(r"\[(\d+)\]", r".\1", path).split(".")


def with_changes(fields: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of nested ``fields`` with the values at these dotted paths changed."""
    changed = dict(fields)
    for path, value in changes.items():
        changed = _with_value(changed, "", path_keys(path), value, path)
    return changed


def _with_value(holder: Any, name: str, keys: list[str], value: Any, path: str) -> Any:
    if not keys:
        return value
    key, *rest = keys
    if isinstance(holder, dict):
        return holder | {key: _with_value(holder.get(key, {}), key, rest, value, path)}
    if not isinstance(holder, list | tuple) or not key.isdecimal():
        raise FieldError(path, f"{name} has no keys of its own")
    if int(key) >= len(holder):
        raise FieldError(path, f"{name} has {len(holder)} entries, counted from 0")
    entries = list(holder)
    entries[int(key)] = _with_value(entries[int(key)], f"{name}[{key}]", rest, value, path)
    return entries


class Spec(BaseModel):
    """An immutable description whose constructor raises one ``InputError`` naming the field."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    def __init__(self, /, **fields: Any) -> None:
        known = type(self).model_fields
        for key in fields:
            if key not in known:
                raise FieldError(key, f"unknown key; {suggest(key, known)}")
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise self._explain(error.errors()[0]) from None

    def __setstate__(self, state: dict[Any, Any]) -> None:
        # A pickle from an earlier release lacks the fields that have been added since.
        fields, stored = type(self).model_fields, state["__dict__"]
        added = {name: field.default for name, field in fields.items() if name not in stored}
        super().__setstate__(state | {"__dict__": stored | added})

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """Build from nested dictionaries, as a file holds them."""
        return cls(**fields)

    @classmethod
    def _explain(cls, error: Mapping[str, Any]) -> FieldError:
        steps = (f"[{step}]" if isinstance(step, int) else f".{step}" for step in error["loc"])
        path = "".join(steps).lstrip(".")
        cause = error.get("ctx", {}).get("error")
        if isinstance(cause, FieldError):
            return FieldError(f"{path}.{cause.path}".strip("."), cause.problem)
        if cause is not None:
            return FieldError(path, str(cause))
        if error["type"] == "missing":
            return FieldError(path, "is required")
        given = error["input"]
        if error["type"] == "model_type":
            return FieldError(path, f"must be a table of keys and values, not {given!r:.60}")
        annotation = cls.model_fields[error["loc"][0]].annotation
        if get_origin(annotation) is Literal and isinstance(given, str):
            return FieldError(path, f"{given!r} is unknown; {suggest(given, get_args(annotation))}")
        problem = error["msg"].replace("Input should", "must").replace("tuple", "list")
        return FieldError(path, f"{problem}, not {given!r:.60}")

    def _takes(self, what: str, among: Iterable[str], needs: Iterable[str], may: str = "") -> None:
        """Of the keys ``among``, this variant has all it ``needs``, and no other but ``may``."""
        for key in among:
            given = getattr(self, key) is not None
            if key in needs and not given:
                raise FieldError(key, f"is required for {what}")
            if given and key not in needs and key != may:
                raise FieldError(key, f"does not apply to {what}")
