"""Whether a log's rows are requests at all, and which of its columns could be their sizes."""

from collections import Counter
from http import HTTPStatus

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.errors import InputError
from sdlps_gym.readers.axes import names_a_level, names_a_throughput
from sdlps_gym.readers.column import Integers
from sdlps_gym.readers.headings import is_latency, says, work_unit
from sdlps_gym.readers.layout import plain_name
from sdlps_gym.readers.profile import Profile
from sdlps_gym.readers.selection import ANY_VALUE, listed, where_option
from sdlps_gym.readers.table import Table
from sdlps_gym.readers.units import words_of

_FEWEST_SAMPLES, _MOST_SAMPLES = 5, 50_000
_FEWEST_INSTANTS = 10
_MOST_METRICS, _MOST_EVENTS = 200, 8
_REQUEST_KEYS = ("id", "requestid", "reqid", "jobid", "taskid", "traceid", "queryid")
_JITTER = 0.05  # of the usual gap


def check_spacing(table: Table, times: Floats, profiles: list[Profile], sure: bool) -> None:
    """Warn of rows that come like samples. Refuse them if they report rates too, unless ``sure``.

    A busy log with a coarse clock has even steps too, but not the same number of rows at each.
    """
    instants, rows = np.unique(times[:_MOST_SAMPLES], return_counts=True)
    if instants.size < _FEWEST_SAMPLES:
        return
    gaps = np.diff(instants)
    gap = np.median(gaps)
    if min(np.mean(abs(gaps - gap) <= _JITTER * gap), np.mean(rows == np.median(rows))) < 0.75:
        return
    cause = f"{table.path}: the rows are evenly spaced, {gap:.4g} apart, as samples are"
    rates = [p for p in profiles if p.kind == "number" and p.varies and names_a_throughput(p.name)]
    if rates and not sure:
        raise InputError(
            f"{cause}, and {rates[0].name!r} is a rate. Give a load test's samples as --curve; if "
            "each row is one request, say so by naming the times with --time-column (the key "
            "time_column in a scenario file)"
        )
    table.warnings.append(
        f"{cause}. Each is taken for one request; if it sums up an interval, the scenario is wrong."
    )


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


def _could_be_sizes(profile: Profile) -> bool:
    values = profile.values
    if not values.size or values.min() < 0 or not values.any():
        return False
    if work_unit(profile.name):
        return True
    statuses = np.mean(np.isin(values, list(HTTPStatus))) > 0.9 and HTTPStatus.OK in values
    runs_on = values.size >= _FEWEST_INSTANTS and profile.is_ordered
    other = says(profile.name, "label", "failure") or names_a_level(profile.name)
    return profile.varies and not (statuses or runs_on or other or profile.counts_rows)
