"""Whether a log's rows are requests at all, and which of its columns could be their sizes."""

import re
from collections import Counter
from http import HTTPStatus

import numpy as np

from sdlps_gym.errors import InputError
from sdlps_gym.readers.axes import names_a_level
from sdlps_gym.readers.bad_rows import MOST_BAD_SHARE
from sdlps_gym.readers.column import Column, Integers
from sdlps_gym.readers.headings import is_latency, says, work_unit
from sdlps_gym.readers.layout import HEAD_LINES, plain_name
from sdlps_gym.readers.profile import Profile
from sdlps_gym.readers.selection import ANY_VALUE, listed, where_option
from sdlps_gym.readers.table import Table
from sdlps_gym.readers.units import words_of

_FEWEST_INSTANTS = 10
_MOST_METRICS, _MOST_KINDS, _MOST_EVENTS = 200, 20, 8
_REQUEST_KEYS = ("id", "requestid", "reqid", "jobid", "taskid", "traceid", "queryid")
_STAMP = re.compile(r"1\d{9}(\d{3})*([.,]\d*)?$|.{0,12}\d{4}.{0,8}\d:\d\d")  # since 1970, or a date


def check_kinds(table: Table, ask: bool, skip_bad_rows: bool) -> None:
    """Refuse a log in which one column decides how many cells a row has, or which are times.

    Unless it may ``ask``, it only warns of kinds that can be read together, or skipped.
    """
    rows = [row for row in table.first_rows(HEAD_LINES) if row]
    # Under a header only the first time counts, since a request that failed may lack its end.
    most = 1 if table.has_header else None
    forms = [(len(row), *[n for n, c in enumerate(row) if _STAMP.match(c)][:most]) for row in rows]
    usual = max(Counter(forms).values(), default=0)
    few = max(MOST_BAD_SHARE * len(rows), 1)
    for column in range(len(table.names)) if len(rows) - usual > few else ():
        cells = ["".join(row[column : column + 1]) for row in rows]
        kinds = [kind for kind, _ in Counter(cells).most_common() if kind[:1].isalpha()]
        if table.is_selected(column) or not 1 < len(kinds) <= _MOST_KINDS:
            continue
        pairs = Counter(zip(cells, forms, strict=True))
        alike = sum(max(n for (cell, _), n in pairs.items() if cell == kind) for kind in kinds)
        if len(rows) - alike > (len(rows) - usual) / 10:
            continue
        label, ragged = table.label(column), len({form[0] for form in forms}) > 1
        likely = next((kind for kind in kinds if "req" in kind.lower()), kinds[0])
        pooled = "" if ragged else f", or all rows with {where_option(label, ANY_VALUE)}"
        message = (
            f"{table.path}: column {label!r} names several kinds of record, each with cells of its "
            f"own: {listed(kinds)}. Keep the requests, as with {where_option(label, likely)}"
            f"{pooled} (the key where in a scenario file)"
        )
        if ask or (ragged and not skip_bad_rows):
            raise InputError(message)
        table.warnings.append(f"{message}.")
        return


def check_metrics(table: Table, time: Profile, profiles: list[Profile]) -> None:
    """Refuse a table that has a row for each metric of a request."""
    instants = time.labels[1]
    numbers = [p for p in profiles if p.kind == "number" and p is not time]
    if not numbers or np.mean(np.bincount(instants)[instants] > 1) < 0.5:
        return
    valued = [p for p in numbers if {"value", "val"}.intersection(words_of(p.name))]
    texts = [p for p in profiles if p.kind == "text"]
    named = [p for p in texts if says(p.name, "metric")]
    if any(table.is_selected(p.index) for p in named):
        return
    for column in named or texts:
        names, labels = column.labels
        if table.is_selected(column.index) or not 1 < len(names) <= _MOST_METRICS:
            continue
        if (named and valued) or _in_lockstep(instants, labels):
            value = (valued or numbers)[0].by_row
            # A metric that is always 1 counts something, most likely the requests.
            ones = [name for n, name in enumerate(names) if (value[labels == n] == 1).all()]
            cause = "so the rows seem to be metrics, not requests"
            raise _several_rows(table, "instant", column, cause, (ones or names)[0])


def check_events(table: Table, profiles: list[Profile]) -> None:
    """Refuse a table in which a request's identifier has a row for each event, such as its end."""
    for key in (p for p in profiles if plain_name(p.name) in _REQUEST_KEYS):
        requests = key.labels[1]
        for column in (p for p in profiles if p.kind == "text" and not table.is_selected(p.index)):
            names, labels = column.labels
            distinct = np.unique(requests * len(names) + labels).size > 0.95 * labels.size
            several = np.mean(np.bincount(requests)[requests] > 1) > 0.8
            if distinct and several and 1 < len(names) <= _MOST_EVENTS < requests.max():
                cause = "so the rows seem to be events, not requests"
                raise _several_rows(table, repr(key.name), column, cause, names[0])


def _several_rows(table: Table, key: str, column: Profile, cause: str, best: str) -> InputError:
    label = table.label(column.index)
    return InputError(
        f"{table.path}: one {key} has a row for each of several values of {label!r}, {cause}. Keep "
        f"one row for each request, as with {where_option(label, best)}, or all rows with "
        f"{where_option(label, ANY_VALUE)} (the key where in a scenario file); the values are "
        + listed(column.labels[0])
    )


def _in_lockstep(instants: Integers, labels: Integers) -> bool:
    """Whether most rows have labels that occur exactly as often as another, at every instant."""
    if instants.max() < _FEWEST_INSTANTS:
        return False
    inside = instants != instants[-1]  # The sample may end within an instant.
    patterns = Counter(
        np.sort(instants[inside & (labels == label)]).tobytes() for label in np.unique(labels)
    )
    rows = max(len(key) // instants.itemsize * n * (n > 1) for key, n in patterns.items())
    return rows >= 0.6 * inside.sum()


def size_advice(table: Table, profiles: list[Profile]) -> tuple[list[str], list[str]]:
    """Of these columns, the labels of those that could give sizes, and of those of latencies."""
    numbers = [p for p in profiles if p.kind == "number" and not p.seconds_per_unit]
    latencies = [p for p in numbers if is_latency(p.name)]
    sizes = [p for p in numbers if p not in latencies and _could_be_sizes(p)]
    return [table.label(p.index) for p in sizes], [table.label(p.index) for p in latencies]


def takes_dashes(column: Column) -> bool:
    """Whether a size of "-" is zero in this column, as web servers write it."""
    return column.separator == " " or (work_unit(column.name) or [""])[0] == "bytes"


def _could_be_sizes(profile: Profile) -> bool:
    values = profile.values
    if not values.size or values.min() < 0 or not values.any():
        return False
    dashes = len(profile.column.shapes.get("-", ())) * takes_dashes(profile.column)
    if values.size + dashes < (1 - MOST_BAD_SHARE) * profile.by_row.size:
        return False
    if work_unit(profile.name):
        return True
    statuses = np.mean(np.isin(values, list(HTTPStatus))) > 0.9 and HTTPStatus.OK in values
    runs_on = values.size >= _FEWEST_INSTANTS and profile.is_ordered
    other = says(profile.name, "label", "failure") or names_a_level(profile.name)
    return profile.varies and not (statuses or runs_on or other or profile.counts_rows)
