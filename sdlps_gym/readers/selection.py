"""``--where COLUMN=VALUE``: keeping the rows of one configuration or one kind."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator

from sdlps_gym.readers.column import Column
from sdlps_gym.readers.layout import plain_name
from sdlps_gym.readers.profile import Profile
from sdlps_gym.readers.questions import Option

ANY_VALUE = "*"
_MOST_LISTED = 20
_RANGE = re.compile(r"(?=.*\d)(-?\d+(?:\.\d+)?)?\.\.(-?\d+(?:\.\d+)?)?")


def _pairs(given: Any) -> Any:
    """(column, value) pairs from ``COLUMN=VALUE``, a list of those, or a table of values."""
    if isinstance(given, Mapping):
        listed = {key: v if isinstance(v, list | tuple) else [v] for key, v in given.items()}
        return [(str(key), str(value)) for key, values in listed.items() for value in values]
    pairs = []
    for condition in given if isinstance(given, list | tuple) else [given]:
        column, equals, value = str(condition).partition("=")
        if not equals or not column.strip():
            raise ValueError(f"must be COLUMN=VALUE, not {condition!r:.60}")
        pairs.append((column.strip(), value.strip()))
    return pairs


Where = Annotated[tuple[tuple[str, str], ...], BeforeValidator(_pairs)]


def where(column: str, value: str, proviso: str = "") -> Option:
    """The option that keeps the rows with this value."""
    return Option("where", f"{column}={value}", proviso)


def listed(values: Iterable[str]) -> str:
    """The first few distinct values, for a message."""
    distinct = list(dict.fromkeys(values))
    more = " and more" * (len(distinct) > _MOST_LISTED)
    return ", ".join(repr(value[:60]) for value in distinct[:_MOST_LISTED]) + more


@dataclass
class Condition:
    """A column must hold one of ``values``, which may be ranges. ``seen`` are some that it has."""

    values: list[str] = field(default_factory=list)
    seen: dict[str, None] = field(default_factory=dict)
    _met: set[str] = field(default_factory=set)

    def holds(self, column: Column) -> NDArray[np.bool_]:
        """Which cells meet the condition."""
        profile = Profile(0, column) if any(map(_RANGE.fullmatch, self.values)) else None
        distinct = self._see(column.cells)
        meanings = np.array([distinct[cell] for cell in column.cells], object)
        keep = np.full(meanings.size, ANY_VALUE in self.values)
        for value in self.values:
            hits = meanings == _meaning(value)
            if profile and (ends := _RANGE.fullmatch(value)):
                low, high = float(ends[1] or "-inf"), float(ends[2] or "inf")
                hits |= (profile.by_row >= low) & (profile.by_row <= high)
            self._met.update([value] * bool(hits.any()))
            keep |= hits
        return keep

    def may_hold(self, cell: str) -> bool:
        """Whether a cell that may be cut short, or missing, could have met the condition."""
        start = self._see([cell])[cell]
        wide = ANY_VALUE in self.values or any(map(_RANGE.fullmatch, self.values))
        return wide or any(_meaning(value).startswith(start) for value in self.values)

    def _see(self, cells: list[str]) -> dict[str, str]:
        meanings = {cell: _meaning(cell) for cell in dict.fromkeys(cells)}
        if len(self.seen) <= _MOST_LISTED:
            self.seen |= dict.fromkeys(meanings)
        return meanings

    @property
    def pools(self) -> bool:
        """Whether the user has asked for several values together."""
        return len(self.values) > 1 or ANY_VALUE in self.values

    def misspelt(self) -> list[str]:
        """Cells seen that differ from a wanted word only in letter case or punctuation."""
        words = set(filter(str.isalpha, map(plain_name, self.values)))
        wanted = set(map(_meaning, self.values))
        return [c for c in self.seen if plain_name(c) in words and _meaning(c) not in wanted]

    def unmet(self) -> list[str]:
        """The values that no cell has had so far."""
        return [value for value in self.values if value != ANY_VALUE and value not in self._met]


def _meaning(cell: str) -> str:
    """A cell without what saving may change: runs of spaces, the case of TRUE, 8.0 for 8."""
    if cell.lower() in ("true", "false"):
        return cell.lower()
    whole, point, fraction = cell.partition(".")
    if point and whole.lstrip("-").isdecimal() and not fraction.strip("0"):
        return whole
    return " ".join(cell.split())
