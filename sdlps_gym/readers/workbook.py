"""Excel workbooks (xlsx), through calamine."""

import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from itertools import islice
from typing import Any

import numpy as np

from sdlps_gym.errors import InputError
from sdlps_gym.readers.layout import HEAD_LINES, Layout, find_layout, rows_of_totals
from sdlps_gym.readers.selection import listed
from sdlps_gym.readers.source import Misfit, Opening, Piece, Source, joined
from sdlps_gym.storage.files import too_large

_KIND = "a workbook"
_BATCH = 256  # rows
_CELL_BYTES = 32  # of memory, for each cell of a sheet's rectangle, even an empty one
_CORNER = re.compile(rb'<(?:\w+:)?dimension ref="(?:\w+:)?([A-Z]+)(\d+)"')
_ERROR_CELL = re.compile(rb'(<(?:\w+:)?c\s[^>]*\bt=)"e"')


class MissingSheetError(InputError):
    """A workbook has no sheet of the name that was asked for."""


class Workbook(Source):
    """The sheet that holds the table. Formulas give the values that they were saved with."""

    place = "row"

    def __init__(self, opening: Opening, data: bytes) -> None:
        data = _checked(opening, data)
        calamine = opening.library("python_calamine", _KIND)
        try:
            book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
            sheets = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
        except calamine.CalamineError as error:
            raise InputError(f"{opening.path}: is {_KIND} that cannot be read: {error}") from None
        layouts = {
            name: layout
            for name, sheet in sheets.items()
            if (layout := find_layout(_head(sheet), opening.expected))
        }
        name = _choose_sheet(opening, list(sheets), layouts)
        self._sheet, layout = sheets[name], layouts[name]
        # The first line of a head declares its separator.
        self._start, self.names, self.width = layout.start - 1, layout.names, layout.width
        self.most_rows = self._sheet.end[0] + 1 - self._start
        opening.check_rows(self.most_rows)
        self.notes = [f"{opening.path}: sheet {name!r} is read, from row {self._start + 1}."]

    def narrow(self, wanted: Callable[[list[str]], bool]) -> None:
        self.width = self.width if self.names else self._sheet.width

    def pieces(self, chosen: Sequence[int], misfit: Misfit) -> Iterator[Piece]:
        remaining, first = islice(self._sheet.iter_rows(), self._start, None), self._start + 1
        tail: list[tuple[int, Any]] = []  # the last rows' numbers and first cells
        while rows := list(islice(remaining, _BATCH)):
            kept = [n for n, row in enumerate(rows) if row.count("") < len(row)]
            if kept:
                columns = ([rows[n][column] for n in kept] for column in chosen)
                yield first + np.array(kept), [joined(_texts(cells)) for cells in columns]
                tail = [*tail[-_BATCH:], *((first + n, rows[n][0]) for n in kept)]
            first += len(rows)
        if tail and (count := rows_of_totals([f"{label}," for _, label in tail])):
            self.totals = [number for number, _ in tail[-count:]]


def _checked(opening: Opening, data: bytes) -> bytes:
    """The archive, if it is a workbook within the limit. Only then is it unpacked."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            sheets = [n for n in archive.namelist() if re.fullmatch(r"xl/worksheets/.*\.xml", n)]
            if not sheets:
                raise InputError(f"{opening.path}: is a ZIP archive, not an xlsx file; unpack it")
            size, cells = sum(member.file_size for member in archive.infolist()), 0
            for sheet in sheets:
                with archive.open(sheet) as file:
                    if corner := _CORNER.search(file.read(4096)):
                        letters = enumerate(reversed(corner[1]))
                        cells += int(corner[2]) * sum((c - 64) * 26**n for n, c in letters)
            if max(size, cells * _CELL_BYTES) > opening.max_bytes:
                raise too_large(opening.path, opening.max_bytes, unpacked=True)
            errors = any(b't="e"' in archive.read(sheet) for sheet in sheets)
            return _with_errors_as_text(archive) if errors else data
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError):
        raise InputError(f"{opening.path}: is a damaged workbook or ZIP archive") from None


def _with_errors_as_text(archive: zipfile.ZipFile) -> bytes:
    """Calamine gives an error such as #N/A as an empty cell, and a row of them would vanish."""
    with zipfile.ZipFile(data := io.BytesIO(), "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            copy.writestr(name, _ERROR_CELL.sub(rb'\1"str"', archive.read(name)))
    return data.getvalue()


def _head(sheet: Any) -> list[str]:
    """The top of a sheet as lines of delimited text."""
    rows = islice(sheet.iter_rows(), HEAD_LINES) if sheet.start else ()
    plain = ([" ".join(c.replace('"', "'").split()) for c in _texts(row)] for row in rows)
    return ["sep=\t", *("\t".join(row) + "\t" for row in plain)]


def _choose_sheet(opening: Opening, names: list[str], layouts: dict[str, Layout]) -> str:
    if opening.sheet in layouts:
        return opening.sheet
    sheets = f"its sheets are {listed(names)}"
    if opening.sheet in names:
        raise InputError(f"{opening.path}: sheet {opening.sheet!r} has no table; {sheets}")
    if opening.sheet is not None:
        raise MissingSheetError(f"{opening.path}: has no sheet {opening.sheet!r}; {sheets}")
    if not layouts:
        raise InputError(f"{opening.path}: has no rows of numbers or times")
    known = [name for name, layout in layouts.items() if layout.has_any(opening.expected)]
    if len(known or layouts) == 1:
        return next(iter(known or layouts))
    raise InputError(
        f"{opening.path}: choose a sheet with --sheet; those with tables are {listed(layouts)}"
    )


def _texts(cells: Sequence[Any]) -> list[str]:
    kinds = set(map(type, cells))
    if kinds == {datetime}:
        return list(map(datetime.isoformat, cells))
    # A workbook has no integers, but 8 must read as it looks.
    return [repr(c).removesuffix(".0") if type(c) is float else str(c) for c in cells]
