"""The records of jobs as a file: CSV, or Parquet."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from sdlps_gym import InputError
from sdlps_gym.storage.files import refuse_existing, write_atomic

Columns = Mapping[str, NDArray[Any]]

_ROWS_AT_ONCE = 1 << 16


def check_destination(path: Path, overwrite: bool) -> None:
    """Fail now if writing records there later would."""
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"{path}: the name of a file of records must end in .csv or .parquet")
    refuse_existing(path, overwrite)
    if path.suffix.lower() == ".parquet":
        _parquet({})


def write_records(columns: Columns, path: Path, overwrite: bool) -> None:
    """Write a row for each job. In CSV, a time that never came is an empty cell."""
    content = _csv(columns) if path.suffix.lower() == ".csv" else _parquet(columns)
    write_atomic(path, content, overwrite=overwrite)


def _csv(columns: Columns) -> bytes:
    parts = [",".join(columns).encode() + b"\n"]
    for first in range(0, len(columns["arrived"]), _ROWS_AT_ONCE):
        cells = (
            map(str, each[first : first + _ROWS_AT_ONCE].tolist()) for each in columns.values()
        )
        lines = "\n".join(map(",".join, zip(*cells, strict=True)))
        parts.append(lines.replace("nan", "").encode() + b"\n")
    return b"".join(parts)


def _parquet(columns: Columns) -> bytes:
    try:
        import pyarrow  # type: ignore[import-untyped]
        import pyarrow.parquet  # type: ignore[import-untyped]
    except ModuleNotFoundError as error:
        raise InputError(f"--records: {error}") from None
    content = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(dict(columns)), content)
    return content.getvalue()
