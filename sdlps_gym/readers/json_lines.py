"""JSON Lines: an object on each line. The keys of inner objects are joined by points."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from sdlps_gym.errors import InputError
from sdlps_gym.readers.column import Integers
from sdlps_gym.readers.delimited import blocks, lines_of
from sdlps_gym.readers.layout import HEAD_LINES
from sdlps_gym.readers.source import Misfit, Opening, Piece, Source, joined

_DEEPEST = 5
# Numbers stay text, so that a time keeps more digits than a float has.
_decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode


class JsonLines(Source):
    """The columns are the keys in the first lines. A missing key or a null is an empty cell."""

    def __init__(self, opening: Opening, text: str) -> None:
        self._text = text
        self.most_rows = text.count("\n") + 1
        opening.check_rows(self.most_rows - HEAD_LINES)
        top = [line for line in islice(lines_of(blocks(text)), HEAD_LINES) if line.strip()]
        # One object on one long line is a JSON document, and is not worth parsing.
        objects = [row for row in map(_object, top) if row is not None] if len(top) > 1 else []
        if len(objects) <= len(top) / 2:
            raise InputError(
                f"{opening.path}: is JSON, but not JSON Lines, which has an object on each of its "
                "lines; save it as that, or as CSV"
            )
        self._keys = list(dict.fromkeys(keys for row in objects for keys in _leaves(row)))
        self.names = tuple(".".join(keys) for keys in self._keys)
        self.width = len(self.names)

    def pieces(self, chosen: Sequence[int], misfit: Misfit) -> Iterator[Piece]:
        line = 1
        for block in blocks(self._text):
            lines = block.removesuffix("\n").split("\n")
            numbers, rows = self._rows(lines, line, misfit)
            if rows:
                yield numbers, [_cells(rows, self._keys[column]) for column in chosen]
            line += len(lines)

    def _rows(self, lines: list[str], first: int, misfit: Misfit) -> tuple[Integers, list[Any]]:
        with contextlib.suppress(ValueError, RecursionError):
            rows = _decode(f"[{','.join(lines)}]")
            if len(rows) == len(lines) and set(map(type, rows)) == {dict}:
                return np.arange(first, first + len(rows)), rows
        found = {}
        for number, line in enumerate(lines, first):
            if (row := _object(line)) is not None:
                found[number] = row
            elif line.strip():
                misfit(number, f"{line[:60]!r} is not a whole JSON object", [])
        return np.array(list(found), np.int64), list(found.values())


def _object(line: str) -> dict[str, Any] | None:
    try:
        row = _decode(line.strip())
    except (ValueError, RecursionError):
        return None
    return row if isinstance(row, dict) else None


def _leaves(row: dict[str, Any], above: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    for key, value in row.items():
        if isinstance(value, dict) and len(above) < _DEEPEST:
            yield from _leaves(value, (*above, key))
        elif not isinstance(value, dict | list):
            yield (*above, key)


def _cells(rows: list[Any], keys: tuple[str, ...]) -> str:
    for key in keys:
        rows = [row.get(key) if type(row) is dict else None for row in rows]
    if set(map(type, rows)) != {str}:
        rows = [c if type(c) is str else "" if c is None else json.dumps(c) for c in rows]
    return joined(rows)
