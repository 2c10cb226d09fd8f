"""Tables of levels as small JSON or CSV files.

Both hold rules (in_service, waiting_from, level): with that many jobs in service, the level holds
from that queue length up to the next rule's. A level that seldom changes so takes few rows.
"""

import csv
import io
import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.errors import InputError
from sdlps_gym.model.server import MAX_LEVELS
from sdlps_gym.policies.kinds import TablePolicy
from sdlps_gym.readers.numbers import read_numbers
from sdlps_gym.readers.table import Table
from sdlps_gym.storage.files import (
    MEGABYTE,
    PathLike,
    check_format,
    read_versioned_json,
    spreadsheet_safe,
    write_atomic,
)

FORMAT = "sdlps-policy"
VERSION = 1
MAX_POLICY_BYTES = 64 * MEGABYTE
MAX_POLICY_STATES = 50_000_000

_COLUMNS = ["in_service", "waiting_from", "level"]


def write_policy(table: TablePolicy, path: PathLike, *, overwrite: bool = False) -> None:
    """Write the table as JSON or CSV, according to the suffix of ``path``."""
    write = {".json": _json_text, ".csv": _csv_text}.get(Path(path).suffix.lower())
    if write is None:
        raise InputError(f"{path}: a policy file's name must end in .json or .csv")
    serving, waiting = np.nonzero(np.diff(table.levels, prepend=-1))
    text = write(np.column_stack((serving, waiting, table.levels[serving, waiting])), table.note)
    if len(text) > MAX_POLICY_BYTES or len(table.levels) * (waiting.max() + 1) > MAX_POLICY_STATES:
        raise InputError(
            f"{path}: the table is beyond the limit of {MAX_POLICY_BYTES // MEGABYTE} MB or "
            f"{MAX_POLICY_STATES:,} states, so it could not be read back"
        )
    write_atomic(path, text, overwrite=overwrite)


def _json_text(rules: NDArray[np.int64], note: str) -> str:
    header = {"format": FORMAT, "version": VERSION, "note": note, "columns": _COLUMNS}
    fields = [f'  "{key}": {json.dumps(value)},\n' for key, value in header.items()]
    # One line for each number in service reads better than one for each number.
    groups = np.split(rules, np.flatnonzero(rules[:, 1] == 0)[1:])
    lines = ",\n".join(f"    {json.dumps(group.tolist())[1:-1]}" for group in groups)
    return "{\n" + "".join(fields) + f'  "rules": [\n{lines}\n  ]\n}}\n'


def _csv_text(rules: NDArray[np.int64], note: str) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["format", "version", *_COLUMNS, "note"])
    notes = [spreadsheet_safe(" ".join(note.split()))] + [""] * (len(rules) - 1)
    writer.writerows(
        [FORMAT, VERSION, *rule, note] for rule, note in zip(rules.tolist(), notes, strict=True)
    )
    return text.getvalue()


def read_policy(path: PathLike) -> TablePolicy:
    """The table in a file that ``write_policy`` or ``sdlps export`` wrote."""
    return _read_json(path) if Path(path).suffix.lower() == ".json" else _read_csv(path)


def _read_json(path: PathLike) -> TablePolicy:
    content = read_versioned_json(path, FORMAT, VERSION, max_bytes=MAX_POLICY_BYTES)
    rules, note = content.get("rules"), content.get("note", "")
    if content.get("columns") != _COLUMNS:
        raise InputError(f"{path}: columns: must be {json.dumps(_COLUMNS)}")
    if not isinstance(rules, list) or not rules or not isinstance(note, str):
        raise InputError(f"{path}: needs a list of rules, and any note must be text")
    for index, rule in enumerate(rules):
        triple = isinstance(rule, list) and len(rule) == len(_COLUMNS)
        if not triple or not all(type(n) in (int, float) and abs(n) < 1e18 for n in rule):
            raise InputError(f"{path}: rules[{index}]: must be three numbers, not {rule!r:.60}")
    return _expand(np.array(rules, dtype=float), note, path, lambda row: f": rules[{row}]")


def _read_csv(path: PathLike) -> TablePolicy:
    table = Table(
        path, ("format", "version", *_COLUMNS), max_bytes=MAX_POLICY_BYTES, code_page=False
    )
    if table.find(["format"]) is None:
        raise InputError(f"{path}: is not a file of format {FORMAT!r}: it has no format column")
    # The version is checked first, since a later one may have other columns.
    names, versions = table.columns(table.pick("format"), table.pick("version"))
    for name, version in dict.fromkeys(zip(names.cells, read_numbers(versions), strict=True)):
        check_format(path, name, float(version), FORMAT, VERSION)
    columns = table.columns(*map(table.pick, _COLUMNS))
    noted = table.find(["note"])
    note = "" if noted is None else max(table.columns(noted)[0].cells, key=len)
    if spreadsheet_safe(note[1:]) == note:
        note = note[1:]
    rules = np.column_stack([read_numbers(column) for column in columns])
    return _expand(rules, note, path, lambda row: f", line {columns[0].lines[row]}")


def _expand(
    rules: NDArray[np.float64], note: str, path: PathLike, place: Callable[[int], str]
) -> TablePolicy:
    """The table that the rules describe. ``place`` says where a rule stands in the file."""

    def refuse(bad: NDArray[np.bool_], problem: str) -> None:
        if bad.any():
            raise InputError(f"{path}{place(int(bad.argmax()))}: {problem}")

    for name, values in zip(_COLUMNS, rules.T, strict=True):
        refuse((values < 0) | (values % 1 != 0), f"{name} must be a whole number from 0")
    serving, waiting, level = rules.T
    refuse(serving > MAX_LEVELS, f"in_service is above the limit of {MAX_LEVELS} levels")
    rows = int(serving.max()) + 1
    refuse(
        waiting + 1 > MAX_POLICY_STATES / rows,
        f"waiting_from takes the table beyond the limit of {MAX_POLICY_STATES:,} states",
    )
    missing = np.setdiff1d(np.arange(max(rows, 2)), serving[waiting == 0])
    if missing.size:
        raise InputError(f"{path}: has no rule for in_service {missing[0]:g} and waiting_from 0")
    refuse(level >= rows, f"level is above {rows - 1}, the highest in_service that has a rule")

    width = int(waiting.max()) + 1
    starts, first = np.unique((serving * width + waiting).astype(np.int64), return_index=True)
    refuse(~np.isin(np.arange(len(rules)), first), "repeats an earlier in_service and waiting_from")
    levels = np.repeat(level[first].astype(np.int64), np.diff(starts, append=rows * width))
    return TablePolicy(levels.reshape(rows, width), note)
