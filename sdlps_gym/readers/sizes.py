"""The sizes of a log's requests, and the columns that could give them."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from http import HTTPStatus

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.errors import InputError
from sdlps_gym.readers.axes import names_a_level
from sdlps_gym.readers.column import Column
from sdlps_gym.readers.headings import is_latency, says, work_unit
from sdlps_gym.readers.numbers import DecimalMark, read_numbers
from sdlps_gym.readers.profile import Profile

SIZE_NAMES = ("size", "work")
_FEWEST_ROWS = 10  # that say anything by their order


def read_sizes(column: Column, decimal: DecimalMark | None) -> Floats:
    """The work that each row brings."""
    of_bytes = column.separator == " " or (work_unit(column.name) or [""])[0] == "bytes"
    if "-" in column.shapes and of_bytes:
        column.notes.append(
            f"{column.path}: '-' in {column.name!r} is read as no bytes, as web servers write it, "
            f"in {column.shapes['-'].size:,} of the rows."
        )
        column = replace(column, joined="\0".join("0" if c == "-" else c for c in column.cells))
    sizes = read_numbers(column, decimal)
    column.require(sizes >= 0, "is negative")
    return sizes


def could_be_sizes(numbers: Profile) -> bool:
    """Whether these are worth trying as sizes, being no latencies, codes or counters."""
    values, name = numbers.values, numbers.name
    statuses = HTTPStatus.OK in values and np.mean(np.isin(values, list(HTTPStatus))) > 0.9
    runs_on = numbers.counts_rows or (values.size >= _FEWEST_ROWS and numbers.is_ordered)
    other = statuses or runs_on or says(name, "label", "failure") or names_a_level(name)
    return not is_latency(name) and bool(work_unit(name) or (numbers.varies and not other))


def mean_sizes(
    columns: Iterable[tuple[str, Column]], decimal: DecimalMark | None
) -> dict[str, float]:
    """By label, the mean of each of these columns that does read as sizes."""
    means = {}
    for label, column in columns:
        with suppress(InputError):
            means[label] = float(read_sizes(replace(column, notes=[]), decimal).mean())
    return {label: mean for label, mean in means.items() if mean}
