"""Parquet files, through pyarrow."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from sdlps_gym.errors import InputError
from sdlps_gym.readers.source import Misfit, Opening, Piece, Source, joined
from sdlps_gym.storage.files import too_large

_KIND = "a Parquet file"
_BATCH = 4096  # rows


class Parquet(Source):
    """The columns that hold one value in each row; lists and other nested ones are left out."""

    place = "row"

    def __init__(self, opening: Opening, data: bytes) -> None:
        self._opening, self._arrow = opening, opening.library("pyarrow", _KIND)
        self._compute = opening.library("pyarrow.compute", _KIND)
        parquet = opening.library("pyarrow.parquet", _KIND)
        with self._reading():
            file = parquet.ParquetFile(self._arrow.BufferReader(data))
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            self.most_rows = file.metadata.num_rows
            opening.check_rows(self.most_rows)
            if sum(group.total_byte_size for group in groups) > opening.max_bytes:
                raise too_large(opening.path, opening.max_bytes, unpacked=True)
            self._fields = [f for f in file.schema_arrow if not self._arrow.types.is_nested(f.type)]
            # Repeated text stays a dictionary until its unpacked size is known.
            texts = [field.name for field in self._fields]
            self._file = parquet.ParquetFile(self._arrow.BufferReader(data), read_dictionary=texts)
        self.names = tuple(map(self._heading, self._fields))
        self.width = len(self.names)

    def _heading(self, field: Any) -> str:
        lasts = self._arrow.types.is_duration(field.type)
        return f"{field.name} ({field.type.unit})" if lasts else field.name

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (self._arrow.ArrowException, OSError, KeyError, UnicodeError) as error:
            problem = f"is {_KIND} that cannot be read: {str(error)[:200]}"
            raise InputError(f"{self._opening.path}: {problem}") from None

    def pieces(self, chosen: Sequence[int], misfit: Misfit) -> Iterator[Piece]:
        names, row, size = [self._fields[column].name for column in chosen], 1, 0
        with self._reading():
            for batch in self._file.iter_batches(_BATCH, columns=names, use_threads=False):
                columns = [batch.column(name) for name in names]
                size += sum(map(self._unpacked_size, columns))
                if size > self._opening.max_bytes:
                    raise too_large(self._opening.path, self._opening.max_bytes, unpacked=True)
                if batch.num_rows:
                    yield np.arange(row, row + batch.num_rows), list(map(self._cells, columns))
                row += batch.num_rows

    def _unpacked_size(self, column: Any) -> int:
        if not self._arrow.types.is_dictionary(column.type):
            return column.nbytes
        lengths = self._compute.binary_length(column.dictionary)
        return lengths.take(column.indices).sum().as_py() or 0

    def _cells(self, column: Any) -> str:
        if self._arrow.types.is_timestamp(column.type):
            # The stored time is UTC, and writing it in its zone would need a database of zones.
            column = column.cast(self._arrow.timestamp(column.type.unit))
        try:
            column = column.cast(self._arrow.string())
        except (self._arrow.ArrowInvalid, self._arrow.ArrowNotImplementedError):
            return "?\0" * len(column)  # Bytes that are no text, such as an identifier.
        return joined(column.fill_null("").to_pylist())
