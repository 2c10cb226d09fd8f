"""Scenarios as TOML files, with any trace in a table beside them."""

import contextlib
import json
import re
import textwrap
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import Field

from sdlps_gym.errors import InputError
from sdlps_gym.files import (
    MEGABYTE,
    CodePageError,
    PathLike,
    check_format,
    read_text,
    refuse_existing,
    write_atomic,
)
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.server import MAX_LEVELS
from sdlps_gym.model.spec import FieldError, NonNegative, Positive
from sdlps_gym.model.trace import Trace
from sdlps_gym.readers.log import LogFormat, read_log
from sdlps_gym.readers.table import MAX_TABLE_ROWS
from sdlps_gym.readers.units import time_unit_named

FORMAT = "sdlps-scenario"
VERSION = 1
MAX_SCENARIO_BYTES = 64 * MEGABYTE

_KEYWORDS = ("distribution", "curve", "kind", "decimal", "date_order")
_SERVER_RATES = re.compile(r"^\[server\][^[]*?^rates *= *\[([^]]*)", re.IGNORECASE | re.MULTILINE)
_LIST = re.compile(r"^[ \t]*\w+ *= *\[([\d,\s]*)\]", re.MULTILINE)
_HINTS = {
    r"=[^#\"']*\d,\d": "numbers take a decimal point and no thousands mark",
    "[\u201c\u201d\u2018\u2019]": "use straight quotation marks",
    r'"[^"]*\\': "write a path with / or between single quotation marks",
    r"= *[^\W\d]": "text needs quotation marks",
    r"^[^=[]*$": "a line is key = value or a [table]; start a title or a comment with #",
}


class _TraceFile(LogFormat):
    """The ``[trace]`` table of a scenario file that names a log."""

    file: str
    verbatim: bool = False
    size_scale: Positive = 1.0
    holdout: NonNegative = Field(default=0.0, lt=1)


def read_scenario(path: PathLike) -> Scenario:
    """The scenario in a TOML file. Its name defaults to the file's, without the suffix."""
    content = _read_toml(path)
    try:
        fields = _normalise(content)
        if not fields:
            raise FieldError("", "is empty; `sdlps scenarios NAME` prints a scenario to start from")
        check_format(path, fields.pop("format", FORMAT), fields.pop("version", 1), FORMAT, VERSION)
        trace = fields.get("trace")
        if isinstance(trace, dict) and "times" not in trace:
            fields["trace"] = _read_trace(trace, Path(path).parent, fields.get("time_unit", ""))
        name = Path(path).stem.encode(errors="replace").decode()
        return Scenario.from_dict({"name": name} | fields)
    except FieldError as error:
        raise InputError(f"{path}: {error}") from None


def _read_toml(path: PathLike) -> dict[str, Any]:
    try:
        return _parse(path, read_text(path, max_bytes=MAX_SCENARIO_BYTES))
    except CodePageError:
        # The code page does not matter if only comments depend on it.
        with contextlib.suppress(InputError):
            content = _parse(path, read_text(path, max_bytes=MAX_SCENARIO_BYTES, code_page=True))
            if json.dumps(content, ensure_ascii=False, default=str).isascii():
                return content
        raise


def _parse(path: PathLike, text: str) -> dict[str, Any]:
    _check_lists(path, text)
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            # Text copied from a web page brings no-break spaces.
            text = text.replace("\u00a0", " ")
            return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        place = re.fullmatch(r"(.*) \(at line (\d+), column \d+\)", str(error))
        if place is None:
            raise InputError(f"{path}: is not valid TOML: {error}") from None
        line = text.split("\n")[int(place[2]) - 1].strip()[:80]
        hints = (hint for sign, hint in _HINTS.items() if re.search(sign, line))
        cause = place[1] if place[1].startswith("Cannot") else next(hints, place[1])
        raise InputError(f"{path}, line {place[2]}: {line!r} is not valid TOML: {cause}") from None


def _check_lists(path: PathLike, text: str) -> None:
    """Refuse lists that would be slow to parse only to be refused, or be parsed into nonsense."""
    rates = _SERVER_RATES.search(text)
    if rates and re.sub("#.*", "", rates[1]).count(",") > MAX_LEVELS:
        raise InputError(f"{path}: server.rates: has more than the limit of {MAX_LEVELS} entries")
    for numbers in _LIST.finditer(text):
        commas = [item.strip(",").count(",") for item in numbers[1].split()]
        if commas.count(1) > 1 and max(commas) == 1:
            line = text.count("\n", 0, numbers.start()) + 1
            raise InputError(
                f"{path}, line {line}: [{numbers[1].strip()[:40]}] seems to have decimal commas; "
                "write decimal points, and a space after each comma between numbers"
            )


def _normalise(table: dict[str, Any], parent: str = "") -> dict[str, Any]:
    """The table with its keys and keywords in their standard spelling."""
    fields: dict[str, Any] = {}
    for written, value in table.items():
        key = _standard(written, "_")
        if key in fields:
            raise FieldError(parent + key, "is given twice, in different spellings")
        if isinstance(value, dict) and parent.count(".") < 2:
            value = _normalise(value, f"{parent}{key}.")
        elif isinstance(value, str) and key in _KEYWORDS:
            value = _standard(value, "-")
        fields[key] = value
    return fields


def _standard(word: str, joiner: str) -> str:
    return re.sub(r"[-_\s]+", joiner, unicodedata.normalize("NFKC", word).strip().lower())


def _read_trace(table: dict[str, Any], folder: Path, time_unit: Any) -> Trace:
    try:
        source = _TraceFile(**table)
        if source.verbatim and source.time_unit:
            raise FieldError("time_unit", "does not apply to verbatim times")
        file = folder / source.file
        if not file.exists():  # The path may have been written on Windows.
            file = folder / source.file.replace("\\", "/")
        unit = None if source.verbatim else time_unit_named(str(time_unit)) or "s"
        log = read_log(file, source, unit)
        sizes = None if log.sizes is None else log.sizes * source.size_scale
        return Trace(times=log.times, sizes=sizes, holdout=source.holdout)
    except FieldError as error:
        raise FieldError(f"trace.{error.path}", error.problem) from None


def trace_path(path: PathLike) -> Path:
    """Where ``write_scenario`` puts the trace of the scenario file ``path``."""
    return Path(path).parent / f"{Path(path).stem}.trace.csv"


def scenario_text(scenario: Scenario, trace_file: str, comment: str = "") -> str:
    """The scenario as TOML under a ``comment``. A trace is referred to as ``trace_file``."""
    fields = {"format": FORMAT, "version": VERSION, "name": scenario.name} | scenario.to_dict()
    if scenario.trace is not None:
        fields["trace"] = {"file": trace_file, "verbatim": True, "holdout": scenario.trace.holdout}
    # tomli-w gives each number of a list a line of its own.
    text = re.sub(r"(?m)= \[\n((?: +\S+,\n)+)\]$", _fold_list, tomli_w.dumps(fields))
    remarks = [
        line
        for paragraph in comment.splitlines()
        for line in textwrap.wrap("".join(filter(str.isprintable, paragraph)), 98)
    ]
    return "".join(f"# {line}\n" for line in remarks) + "\n" * bool(remarks) + text


def _fold_list(match: re.Match[str]) -> str:
    numbers = " ".join(match[1].split())
    if len(numbers) < 80:
        return f"= [{numbers.rstrip(',')}]"
    lines = textwrap.wrap(numbers, 96, break_on_hyphens=False)
    return "= [\n" + "".join(f"    {line}\n" for line in lines) + "]"


def write_scenario(
    scenario: Scenario, path: PathLike, *, overwrite: bool = False, comment: str = ""
) -> None:
    """Write a file that reads back as an equal scenario. A trace goes in ``NAME.trace.csv``."""
    refuse_existing(path, overwrite)
    text = scenario_text(scenario, trace_path(path).name, comment)
    trace = scenario.trace
    if len(text.encode()) > MAX_SCENARIO_BYTES or (trace and trace.times.size > MAX_TABLE_ROWS):
        raise InputError(
            f"{path}: the scenario is beyond the limit of {MAX_SCENARIO_BYTES // MEGABYTE} MB, or "
            f"its trace beyond that of {MAX_TABLE_ROWS:,} rows, so it could not be read back"
        )
    if trace is not None:
        lines = ["time", *map(repr, trace.times.tolist())]  # repr keeps every bit.
        if trace.sizes is not None:
            sizes = ["size", *map(repr, trace.sizes.tolist())]
            lines = list(map(",".join, zip(lines, sizes, strict=True)))
        write_atomic(trace_path(path), "\n".join(lines) + "\n", overwrite=overwrite)
    write_atomic(path, text, overwrite=overwrite)
