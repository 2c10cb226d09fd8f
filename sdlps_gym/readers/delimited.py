"""Delimited text, cut into cells quickly where it is regular and carefully elsewhere."""

import contextlib
import csv
import io
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, count, islice
from operator import itemgetter

import numpy as np

from sdlps_gym.errors import InputError
from sdlps_gym.readers.column import Integers
from sdlps_gym.readers.layout import (
    HEAD_LINES,
    Layout,
    escaped_row,
    filled_width,
    find_layout,
    head_rows,
    is_comment,
    is_value,
    rows_of_totals,
    split_rows,
    without_emphasis,
)
from sdlps_gym.readers.source import Misfit, Opening, Piece, Source
from sdlps_gym.readers.widening import evened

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


def _top(opening: Opening, text: str) -> tuple[list[str], Layout]:
    """The first lines, and the layout that they show."""
    top = islice(lines_of(blocks(text)), HEAD_LINES)
    head = [line[: csv.field_size_limit()].rstrip("\n") for line in top]
    layout = find_layout(head, opening.expected)
    if layout is None:
        problem = "has no rows of numbers or times" if text.strip() else "is empty"
        raise InputError(f"{opening.path}: {problem}")
    return head, layout


class Delimited(Source):
    """Text in any common encoding, under an optional title and header."""

    def __init__(self, opening: Opening, text: str) -> None:
        self.most_rows = text.count("\n") + 1
        opening.check_rows(self.most_rows - HEAD_LINES)
        text = without_emphasis(text)
        head, layout = _top(opening, text)
        text, changes = evened(text, head, layout) if opening.may_widen else (text, [])
        if changes:
            head, layout = _top(opening, text)
        self._text, self._head = text, head
        self._start, self.separator, self.names = layout.start, layout.separator, layout.names
        self.width = self._fewest = layout.width  # A row's cells after the fewest may be missing.
        self._known = layout.has_any(opening.expected)
        self.notes = notes = list[str]()
        if sum(bool(line.strip()) for line in head[: layout.start]) > bool(layout.names):
            notes.append(f"{opening.path}: the data start at line {layout.start + 1}.")
        if changes:
            notes.append(
                f"{opening.path}: the number of fields changes at line {changes[0]}. The columns "
                f"are those of the {'header' if layout.names else 'shortest rows'}."
            )
        if "\n# " in text:
            notes.append(f"{opening.path}: lines that start with '# ' are comments.")
        tail = text[-_BLOCK:]
        filled = tail.rstrip(" \n,;\t")
        last = self.most_rows - tail.count("\n", len(filled))
        self.totals = range(last + 1 - rows_of_totals(filled.split("\n")), last + 1)

    def narrow(self, wanted: Callable[[list[str]], bool]) -> None:
        head = head_rows(self._head[self._start :], self.separator)
        rows = [row for _, row in head if wanted(row)]
        # What seemed to be a header may be one more kind of record, which has no numbers.
        if rows and (not self.names or (not self._known and all(map(self._problem, rows)))):
            sizes = Counter((filled_width(row), len(row)) for row in rows)
            self.names, (self._fewest, self.width) = (), sizes.most_common(1)[0][0]

    def pieces(self, chosen: Sequence[int], misfit: Misfit) -> Iterator[Piece]:
        line, remaining = self._start + 1, blocks(self._text, self._start)
        top = self._batches(lines_of(blocks(self._text, self._start)), line, misfit)
        for numbers, rows in islice(top, 1):
            if not any(map(is_value, rows[0])):
                advice = "delete the line, or if it gives units, put each in brackets"
                misfit(int(numbers[0]), f"has no number or time; {advice}", rows[0])
        for block in remaining:
            if piece := _regular(block, line, self.separator, self.width, chosen):
                yield piece
            else:
                # A quoted cell may run on into the next block, so after a quote all is read as one.
                parts = chain([block], remaining if '"' in block else ())
                for numbers, rows in self._batches(lines_of(parts), line, misfit):
                    cells = (map(str.strip, map(itemgetter(column), rows)) for column in chosen)
                    yield numbers, ["\0".join(each) + "\0" for each in cells]
            line += block.count("\n")

    def _batches(
        self, lines: Iterator[str], line: int, misfit: Misfit
    ) -> Iterator[tuple[Integers, list[list[str]]]]:
        """Rows and the lines that they start on, from ``lines`` of which the first is ``line``."""
        lines = ("\n" if is_comment(each) else each for each in lines)
        while batch := list(islice(lines, _BATCH)):
            rows: list[list[str]] = []
            with contextlib.suppress(csv.Error):
                rows = list(split_rows(batch, self.separator))
            if len(rows) != len(batch):
                rows = []
            if set(map(len, rows)) == {self.width} and all(map(str.strip, map("".join, rows))):
                yield np.arange(line, line + len(rows)), rows
            elif found := dict(self._one_by_one(batch, rows, lines, line, misfit)):
                yield np.array(list(found)), list(found.values())
            line += len(batch)

    def _one_by_one(
        self, batch: list[str], cut: list[list[str]], rest: Iterator[str], line: int, misfit: Misfit
    ) -> Iterator[tuple[int, list[str]]]:
        """The rows of an irregular batch, which is ``cut`` already if each line is one row.

        A row that runs past the batch's end adds to it from the ``rest``. A bad row costs only its
        first line, so that an open quotation mark cannot take good rows with it.
        """

        def onward(first: int) -> Iterator[str]:
            for at in count(first):
                batch.extend(islice(rest, at == len(batch)))
                if at == len(batch):
                    return
                yield batch[at]

        at = 0
        while at < len(batch):
            try:
                if cut:
                    row, used = cut[at], 1
                else:
                    reader = split_rows(onward(at), self.separator)
                    row, used = next(reader), reader.line_num
                problem = self._problem(row)
            except csv.Error as error:
                row = batch[at].split(self.separator)
                problem = f"a quotation mark is unmatched, or a cell is too long ({error})"
            if problem:
                cells, row, used = row, escaped_row(batch[at], self.separator) or [], 1
                if not row or self._problem(row):
                    misfit(line + at, problem, [cell.strip() for cell in cells])
                    row = []
            if "".join(row).strip():
                yield line + at, row + [""] * (self.width - len(row))
            at += used

    def _problem(self, row: list[str]) -> str | None:
        fits = len(row) >= self._fewest and not "".join(row[self.width :]).strip()
        if fits or not "".join(row).strip():
            return None
        commas = self.separator == "," and len(row) > self.width
        return (
            f"has {len(row)} cell{'s' * (len(row) > 1)} where the table has {self.width}: "
            f"{self.separator.join(row)[:60]!r}"
            + ("; a number with a comma in it needs quotation marks" if commas else "")
        )


def _regular(block: str, line: int, mark: str, width: int, chosen: Sequence[int]) -> Piece | None:
    """The piece of a block with one full row on each line; None for any other block."""
    if mark == " " or is_comment(block) or "\n# " in block or block[-1] != "\n":
        return None
    data = np.frombuffer(block.encode(), np.uint8).copy()
    breaks = (data == ord("\n")) | (data == ord(mark))
    ends, quotes = np.flatnonzero(breaks), np.flatnonzero(data == ord('"'))
    ends = ends[np.searchsorted(quotes, ends) % 2 == 0] if quotes.size else ends
    rows = block.count("\n")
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
