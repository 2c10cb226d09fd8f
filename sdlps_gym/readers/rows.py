"""Cutting the body of a table into cells, quickly where it is regular and carefully elsewhere."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, chain, islice
from operator import itemgetter

import numpy as np

from sdlps_gym.errors import InputError
from sdlps_gym.files import PathLike
from sdlps_gym.readers.column import Integers
from sdlps_gym.readers.layout import Layout, is_comment, split_rows

Piece = tuple[Integers, list[str]]
"""Some rows' line numbers, and for each chosen column their cells, each ended by a zero."""

_BLOCK = 1 << 16  # characters
_BATCH = 256  # rows; few enough to be freed before the garbage collector scans them


def blocks(text: str, skip: int = 0) -> Iterator[str]:
    """Whole lines of the text after the first ``skip``, a block at a time to save memory."""
    at = 0
    for _ in range(skip):
        at = text.find("\n", at) + 1 or len(text)
    while at < len(text):
        end = text.find("\n", at + _BLOCK) + 1 or len(text)
        yield text[at:end]
        at = end


def lines_of(parts: Iterable[str]) -> Iterator[str]:
    """The lines of these blocks, with their ends."""
    return chain.from_iterable(map(io.StringIO, parts))


def pieces(path: PathLike, text: str, layout: Layout, chosen: Sequence[int]) -> Iterator[Piece]:
    """The chosen columns of every row, leaving out blank rows and comments."""
    line, remaining = layout.start + 1, blocks(text, layout.start)
    for block in remaining:
        if piece := _regular(block, line, layout, chosen):
            yield piece
        else:
            # A quoted cell may run on into the next block, so after a quote all is read as one.
            parts = chain([block], remaining if '"' in block else ())
            for numbers, rows in batches(path, lines_of(parts), line, layout):
                cells = (map(str.strip, map(itemgetter(column), rows)) for column in chosen)
                yield numbers, ["\0".join(each) + "\0" for each in cells]
        line += block.count("\n")


def _regular(block: str, line: int, layout: Layout, chosen: Sequence[int]) -> Piece | None:
    """The piece of a block with one full row on each line; None for any other block."""
    if layout.separator == " " or is_comment(block) or "\n# " in block or block[-1] != "\n":
        return None
    data = np.frombuffer(block.encode(), np.uint8).copy()
    breaks = (data == ord("\n")) | (data == ord(layout.separator))
    ends, quotes = np.flatnonzero(breaks), np.flatnonzero(data == ord('"'))
    ends = ends[np.searchsorted(quotes, ends) % 2 == 0] if quotes.size else ends
    rows, width = block.count("\n"), layout.width
    if ends.size != rows * width or (data[ends[width - 1 :: width]] != ord("\n")).any():
        return None
    data[ends] = 0
    if quotes.size:
        opening, closing = quotes[::2], quotes[1::2]
        doubled = data[opening - 1] == ord('"')
        if data[opening - 1][~doubled].any() or not np.isin(data[closing + 1], (0, ord('"'))).all():
            return None
        data = np.delete(data, np.concatenate((opening[~doubled], closing)))
        ends = np.flatnonzero(data == 0)
    lengths = np.diff(ends, prepend=-1)
    cells = []
    for column in chosen:
        end, length = ends[column::width], lengths[column::width]
        edges = data[np.concatenate((end - length + 1, end - 1))]
        if ((edges <= ord(" ")) | (edges > ord("~"))).any():  # Empty, or perhaps to be stripped.
            return None
        wanted = np.repeat(np.arange(ends.size) % width == column, lengths)
        cells.append(data[wanted].tobytes().decode())
    return np.arange(line, line + rows), cells


def batches(
    path: PathLike, lines: Iterable[str], line: int, layout: Layout
) -> Iterator[tuple[Integers, list[list[str]]]]:
    """Rows, with the lines that they start on, from ``lines`` of which the first is ``line``."""
    reader = split_rows(("\n" if is_comment(each) else each for each in lines), layout.separator)
    while True:
        first, rows = line + reader.line_num, list[list[str]]()
        try:
            rows.extend(islice(reader, _BATCH))
        except csv.Error as error:
            raise InputError(
                f"{path}, line {_starts(rows, first)[-1]}: a quotation mark is unmatched, or a "
                f"cell is too long ({error})"
            ) from None
        if not rows:
            return
        numbers = np.arange(first, line + reader.line_num)
        if numbers.size != len(rows):
            numbers = np.array(_starts(rows, first)[:-1])
        if set(map(len, rows)) != {layout.width} or not all(map(str.strip, map("".join, rows))):
            kept = [n for n, row in enumerate(rows) if _has_data(path, numbers[n], row, layout)]
            numbers, rows = numbers[kept], [rows[n] for n in kept]
        if rows:
            yield numbers, rows


def _starts(rows: list[list[str]], first: int) -> list[int]:
    """The line on which each row starts, and the one after the last; a cell may hold newlines."""
    return list(accumulate((1 + "".join(row).count("\n") for row in rows), initial=first))


def _has_data(path: PathLike, line: int, row: list[str], layout: Layout) -> bool:
    if not "".join(row).strip():
        return False
    if len(row) < layout.width or "".join(row[layout.width :]).strip():
        commas = layout.separator == "," and len(row) > layout.width
        raise InputError(
            f"{path}, line {line}: has {len(row)} cell{'s' * (len(row) > 1)} where the table has "
            f"{layout.width}: {layout.separator.join(row)[:60]!r}"
            + ("; a number with a comma in it needs quotation marks" if commas else "")
        )
    return True
