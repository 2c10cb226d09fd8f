"""Whether each row of a log is a request, and not another record, a metric or a part of one."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from sdlps_gym.readers.bad_rows import MOST_BAD_SHARE
from sdlps_gym.readers.column import Integers
from sdlps_gym.readers.headings import says
from sdlps_gym.readers.layout import HEAD_LINES, plain_name
from sdlps_gym.readers.profile import Profile
from sdlps_gym.readers.questions import Option, QuestionError
from sdlps_gym.readers.selection import ANY_VALUE, listed, where
from sdlps_gym.readers.table import Table
from sdlps_gym.readers.units import words_of

EACH_ROW = "if each row is one request"
_FEWEST_INSTANTS, _FEWEST_IDS, _MOST_EVENTS = 10, 8, 8
_MOST_METRICS, _MOST_OFFERED = 200, 9
_SHARED = 1.25  # rows for each id
_CLOSE = 0.25  # of the distance between an id's rows if all were shuffled
_MOSTLY, _LONG_ID = 0.8, 1e5
_REQUEST_KEY = re.compile("(trace|request|req|job|task|query)(id)?|id")
_NO_ID = re.compile(r"[/ :]|\..*\.")  # a path, a phrase, a time or an address
_NAME = re.compile(r"[\[<(]?[^\W\d][^\s/]*")
_STAMP = re.compile(r"1\d{9}(\d{3})*([.,]\d*)?$|.{0,12}\d{4}.{0,8}\d:\d\d")  # since 1970, or a date


def check_kinds(table: Table, skip_bad_rows: bool) -> None:
    """Question a log in which a name decides how many cells a row has, or which are times."""
    rows = table.first_rows(HEAD_LINES)
    # Under a header only the first time counts, since a request that failed may lack its end.
    most = 1 if table.has_header else None
    forms = [(len(row), *[n for n, c in enumerate(row) if _STAMP.match(c)][:most]) for row in rows]
    sizes, few = Counter(forms), max(MOST_BAD_SHARE * len(rows), 1)
    if len(rows) - max(sizes.values(), default=0) <= few:
        return
    holders = defaultdict(set)
    for column in range(len(table.names)):
        names = {
            at: r[column] for at, r in enumerate(rows) if _NAME.fullmatch("".join(r[column:][:1]))
        }
        for at, name in names.items() if len(names) > _MOSTLY * len(rows) else ():
            holders[column, name].add(at)
    kinds: dict[tuple[int, str], set[int]] = {}
    for kind, own in sorted(holders.items(), key=lambda item: (-len(item[1]), item[0])):
        form, alike = Counter(forms[at] for at in own).most_common(1)[0]
        plain = alike >= max((1 - MOST_BAD_SHARE) * len(own), sizes[form] / 4) and alike > few
        if plain and not any(own <= wider for wider in kinds.values()):
            kinds[kind] = own
    if kinds and not any(table.is_selected(column) for column, _ in kinds):
        options = [where(table.label(column), cell) for column, cell in kinds]
        options.append(where(table.label(next(iter(kinds))[0]), ANY_VALUE, EACH_ROW))
        some = listed(name for _, name in kinds)
        cause = f"the rows are several kinds of record with cells of their own, such as {some}"
        unreadable = len({form[0] for form in forms}) > 1 and not skip_bad_rows
        _ask(table, cause, options, since=1 if unreadable else 4)


def check_metrics(table: Table, time: Profile, profiles: list[Profile], counted: bool) -> None:
    """Question a table that has a row for each metric of a request or a ``counted`` interval."""
    instants = time.labels[1]
    numbers = [p for p in profiles if p.kind == "number" and p is not time]
    if not numbers or np.mean(np.bincount(instants)[instants] > 1) < 0.5:
        return
    valued = any({"value", "val"}.intersection(words_of(p.name)) for p in numbers)
    texts = [p for p in profiles if p.kind == "text"]
    named = [p for p in texts if says(p.name, "metric")]
    for column in () if any(table.is_selected(p.index) for p in named) else named or texts:
        (names, labels), label = column.labels, table.label(column.index)
        if table.is_selected(column.index) or not 1 < len(names) <= _MOST_METRICS:
            continue
        if (named and valued) or _in_lockstep(instants, labels):
            options = [where(label, name) for name in names[:_MOST_OFFERED]]
            cause = f"an instant has a row for each value of {label!r}, such as {listed(names)}"
            cause += ", so the rows seem to be metrics, not requests"
            proviso = "if each counts other requests" if counted else EACH_ROW
            _ask(table, cause, [*options, where(label, ANY_VALUE, proviso)], since=1)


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


def check_ids(table: Table, time: Profile, unused: list[Profile]) -> None:
    """Question a table in which several rows share an id, as a request's spans or events do."""
    unused = [p for p in unused if not table.is_selected(p.index)]
    if keys := [p for p in unused if _is_shared_id(p, time)]:
        key = min(keys, key=lambda p: len(p.labels[0]))
        ids, label = key.labels[1], table.label(key.index)
        options = [where(table.label(p.index), cell) for p in unused for cell in _once_each(p, ids)]
        cause = f"{ids.size:,} rows share {ids.max() + 1:,} values of {label!r}, so they may be "
        cause += "spans or events, not requests"
        _ask(table, cause, [*options[:_MOST_OFFERED], where(label, ANY_VALUE, EACH_ROW)], since=4)


def _is_shared_id(column: Profile, time: Profile) -> bool:
    """The rows of a request lie close together in time. Those of a user or a route do not."""
    (names, labels), name = column.labels, plain_name(column.name)
    order = np.argsort(time.by_row, kind="stable")
    ids = labels[order][np.array([bool(cell.strip("-0")) for cell in names])[labels[order]]]
    counts, named = np.bincount(ids), bool(_REQUEST_KEY.fullmatch(name))
    distinct = np.count_nonzero(counts)
    if distinct < _FEWEST_IDS or ids.size < _SHARED * distinct:
        return False
    if named and ids.size <= _MOST_EVENTS * distinct and not _NO_ID.search(names[0]):
        return True
    if column.kind == "text":
        like_an_id = sum(not _NO_ID.search(cell) for cell in names) > _MOSTLY * len(names)
    else:  # Small numbers that stay a while are more often readings, such as a count of threads.
        long = column.is_whole and not column.seconds_per_unit and np.sum(column.values > _LONG_ID)
        like_an_id = bool(long > _MOSTLY * column.values.size)
    places = np.argsort(ids, kind="stable")
    gaps = (np.diff(places) * (counts[ids[places[1:]]] + 1))[np.diff(ids[places]) == 0]
    return bool(like_an_id or named or name.endswith("id")) and np.median(gaps) < _CLOSE * ids.size


def _once_each(column: Profile, ids: Integers) -> Iterator[str]:
    """The cells that about one row of each id has."""
    (names, labels), count = column.labels, ids.max() + 1
    for label in np.flatnonzero(np.bincount(labels) >= _MOSTLY * count):
        if np.unique(own := ids[labels == label]).size >= (1 - MOST_BAD_SHARE) * own.size:
            yield names[label]


def _ask(table: Table, cause: str, options: list[Option], since: int) -> None:
    question = f"{table.path}: {cause}; --where keeps some of the rows"
    table.doubt(QuestionError(question, options), "Each row is taken for one request.", since)
