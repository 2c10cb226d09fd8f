"""What ``sdlps fit`` shows when it stops: the cause, the table, and the readings that pass."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np
import typer

from sdlps_cli.console import printable
from sdlps_gym import InputError
from sdlps_gym.readers.advice import RefusalError
from sdlps_gym.readers.column import Column
from sdlps_gym.readers.profile import Profile
from sdlps_gym.readers.source import joined
from sdlps_gym.readers.table import Table

_BAD_INPUT = 2
_ROWS_JUDGED, _ROWS_SHOWN, _MOST_COLUMNS, _MOST_VALUES = 2000, 3, 60, 4
_WIDEST = {"cell": 24, "heading": 40}  # characters


@contextmanager
def showing_refusals() -> Iterator[None]:
    """Print a refusal over several lines of standard error, and exit as after any bad input."""
    try:
        yield
    except RefusalError as refusal:
        lines = [f"Error: {printable(refusal.cause)}", ""]
        with suppress(InputError):  # A file may be too damaged to show.
            lines += _columns(refusal.table) if refusal.table else []
        if refusal.readings:
            lines.append("Tried on the file, these options pass the checks:")
            lines += [*(f"  {printable(reading)}" for reading in refusal.readings), ""]
        typer.echo("\n".join([*lines, refusal.last_resort]), err=True)
        raise typer.Exit(_BAD_INPUT) from None


def _columns(table: Table) -> list[str]:
    """A line for each column, so that a wide table fits a terminal."""
    profiles = _profiles(table) or _profiles(table.anew())
    if not profiles:
        return []
    count = profiles[0].column.lines.size
    shown = [f"Row {n + 1}" for n in range(min(count, _ROWS_SHOWN))]
    rows = [
        ["Column", "Heading", *shown, f"In {'the first ' * (count >= _ROWS_JUDGED)}{count:,} rows"]
    ]
    for profile in profiles[:_MOST_COLUMNS]:
        heading = _cut(profile.name, "heading") if table.has_header else ""
        cells = map(_cut, profile.column.cells[:_ROWS_SHOWN])
        rows.append([str(profile.index + 1), heading, *cells, _nature(profile)])
    more = len(profiles) - _MOST_COLUMNS
    return [*_aligned(rows), *[f"  and {more:,} more columns"] * (more > 0), ""]


def _profiles(table: Table) -> list[Profile]:
    """The columns of the first rows that are kept, cut or filled to fit the table."""
    rows, profiles = table.first_rows(_ROWS_JUDGED), []
    for n, name in enumerate(table.names if rows else ()):
        cells = joined(["".join(row[n : n + 1]) for row in rows])[:-1]
        column = Column(table.path, ",", "row", [], name, cells, np.arange(len(rows)))
        profiles.append(Profile(n, column))
    return profiles


def _nature(profile: Profile) -> str:
    """What a column holds, and how that changes from row to row."""
    cells, labels = profile.labels
    kind = "whole numbers" if profile.is_whole else "numbers"
    kind = "times since 1970" if profile.seconds_per_unit else kind
    kind = {"text": "text", "date": "dates"}.get(profile.kind, kind)
    if len(cells) == 1:
        return f"{kind}; constant" if cells[0] else "empty"
    if len(cells) <= _MOST_VALUES < labels.size:
        return f"{kind}; repeats {len(cells)} values: {', '.join(repr(_cut(c)) for c in cells)}"
    trend = ""
    if profile.is_ordered:
        steps = np.sign(np.diff(profile.values))
        half = profile.values.size // 2
        rises = np.median(profile.values[half:]) >= np.median(profile.values[:half])
        trend = "mostly " * bool(steps.min() < 0 < steps.max()) + (
            "rises; " if rises else "falls; "
        )
    repeats = "repeats " * (len(cells) <= labels.size / 2)
    return f"{kind}; {trend}{repeats}{len(cells):,} values"


def _cut(text: str, kind: str = "cell") -> str:
    text = printable(text)
    return text if len(text) <= _WIDEST[kind] else f"{text[: _WIDEST[kind] - 3]}..."


def _aligned(rows: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield f"  {'  '.join(map(str.ljust, row, widths))}".rstrip()
