"""Names for the floats behind a rule's three pointers, declared once as a class.

A rule that annotates an argument with such a class gets a record in place of the bare pointer.
"""

from functools import cache
from typing import Annotated, Any, TypeAlias, get_args, get_type_hints

import numpy as np

from sdlps_gym.arrays import Floats

_ENDLESS = 1 << 24

Rest: TypeAlias = Annotated[Floats, _ENDLESS]
"""A last field that holds all the remaining floats. Its ``len`` means nothing."""


class Fields:
    """Each annotation is a field, in order, after those of the base classes.

    A field is a float, another such class, ``Rest``, or an array with its shape, such as
    ``Annotated[Floats, 4]`` or ``Annotated[Sequence[Other], 3]``.
    """

    @classmethod
    def _field_types(cls) -> dict[str, Any]:
        return get_type_hints(cls, include_extras=True)


def _stored_as(kind: Any) -> Any:
    if shape := getattr(kind, "__metadata__", None):
        element = get_args(kind.__origin__)[-1]
        return _stored_as(element), shape[0]
    return layout(kind) if has_fields(kind) else float


def has_fields(kind: Any) -> bool:
    """Whether this annotation is a class of fields."""
    return isinstance(kind, type) and Fields in kind.__mro__


@cache
def layout(kind: Any) -> np.dtype:
    """A class of fields as a NumPy record type."""
    return np.dtype([(name, _stored_as(t)) for name, t in kind._field_types().items()], align=True)


def pack(kind: type, **values: Any) -> Floats:
    """The floats of a record with these values, and zero elsewhere."""
    record, parts = layout(kind), []
    for name in record.names or ():
        size = record[name].itemsize // 8
        value = np.ravel(values.pop(name, () if size == _ENDLESS else 0.0))
        parts.append(value if size == _ENDLESS else np.broadcast_to(value, size))
    if values:
        raise TypeError(f"{kind.__name__} has no field {next(iter(values))!r}")
    return np.concatenate(parts, dtype=float)


def unpack(kind: type, floats: Floats) -> Any:
    """A view of the floats as one record, whose ``Rest`` has its true length."""
    record = layout(kind)
    types = {name: record[name] for name in record.names or ()}
    last = next(reversed(types))
    if types[last].shape == (_ENDLESS,):
        types[last] = np.dtype((float, (len(floats) - record.itemsize // 8 + _ENDLESS,)))
    return floats.view(np.dtype(list(types.items()))).view(np.recarray)[0]


class Seen(Fields):
    """The columns that every observation begins with."""

    serving: float
    waiting: float
    proxy: float


class SeenCompletions(Seen):
    """An observation whose first feature is ``completions`` or ``last_event``."""

    duration: float
    latency: float  # of the job that left; negative after an arrival


class SeenLastEvent(SeenCompletions):
    """An observation whose first feature is ``last_event``."""

    size: float  # of the job that left; negative after an arrival


class SeenSpeed(Seen):
    """An observation whose first feature is ``speed``."""

    speed: float
