"""Scenarios as TOML files, with any trace in a table beside them."""

import re
import textwrap
import warnings
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import Field

from sdlps_gym.errors import InputError
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.server import MAX_LEVELS
from sdlps_gym.model.spec import FieldError, NonNegative, Positive
from sdlps_gym.model.trace import Trace
from sdlps_gym.readers.advice import RefusalError
from sdlps_gym.readers.log import LogFormat, open_log, read_log
from sdlps_gym.readers.table import MAX_TABLE_ROWS
from sdlps_gym.readers.units import time_unit_named
from sdlps_gym.storage.files import MEGABYTE, PathLike, check_format, refuse_existing, write_atomic
from sdlps_gym.storage.toml_file import read_toml, standard_keys

FORMAT = "sdlps-scenario"
VERSION = 5
MAX_SCENARIO_BYTES = 64 * MEGABYTE

_KEYWORDS = ("distribution", "curve", "kind", "decimal", "date_order", "order")
_SERVER_RATES = re.compile(r"^\[server\][^[]*?^rates *= *\[([^]]*)", re.IGNORECASE | re.MULTILINE)


class _TraceFile(LogFormat):
    """The ``[trace]`` table of a scenario file that names a log."""

    file: str
    verbatim: bool = False
    size_scale: Positive = 1.0
    holdout: NonNegative = Field(default=0.0, lt=1)


def read_scenario(path: PathLike) -> Scenario:
    """The scenario in a TOML file. Its name defaults to the file's, without the suffix."""
    content = read_toml(path, max_bytes=MAX_SCENARIO_BYTES, check=_check_rates)
    try:
        fields = standard_keys(content, _KEYWORDS, verbatim=("where",))
        if not fields:
            raise FieldError("", "is empty; `sdlps scenarios NAME` prints a scenario to start from")
        version = fields.pop("version", 1)
        check_format(path, fields.pop("format", FORMAT), version, FORMAT, VERSION)
        trace = fields.get("trace")
        if isinstance(trace, dict) and "times" not in trace:
            unit = fields.get("time_unit", "")
            fields["trace"] = _read_trace(trace, Path(path).parent, unit, version)
        name = Path(path).stem.encode(errors="replace").decode()
        return Scenario.from_dict({"name": name} | fields)
    except FieldError as error:
        raise InputError(f"{path}: {error}") from None


def _check_rates(path: PathLike, text: str) -> None:
    """Refuse a list that would be slow to parse only to be refused."""
    rates = _SERVER_RATES.search(text)
    if rates and re.sub("#.*", "", rates[1]).count(",") > MAX_LEVELS:
        raise InputError(f"{path}: server.rates: has more than the limit of {MAX_LEVELS} entries")


def _read_trace(table: dict[str, Any], folder: Path, time_unit: Any, version: int) -> Trace:
    try:
        source = _TraceFile(**table)
        if source.verbatim and source.time_unit:
            raise FieldError("time_unit", "does not apply to verbatim times")
        file = folder / source.file
        if not file.exists():  # The path may have been written on Windows.
            file = folder / source.file.replace("\\", "/")
        unit = None if source.verbatim else time_unit_named(str(time_unit)) or "s"
        # Files of earlier versions must open, so their logs get warnings in place of questions.
        log = read_log(open_log(file, source, version), source, unit)
        for warning in log.warnings:
            warnings.warn(warning, stacklevel=2)
        sizes = None if log.sizes is None else log.sizes * source.size_scale
        return Trace(times=log.times, sizes=sizes, prompts=log.prompts, holdout=source.holdout)
    except FieldError as error:
        raise FieldError(f"trace.{error.path}", error.problem) from None
    except RefusalError as error:
        keys = "Under [trace] an option is a key, such as count_column for --count-column."
        raise InputError(f"{error} {keys}") from None


def trace_path(path: PathLike) -> Path:
    """Where ``write_scenario`` puts the trace of the scenario file ``path``."""
    return Path(path).parent / f"{Path(path).stem}.trace.csv"


def scenario_text(scenario: Scenario, trace_file: str, comment: str = "") -> str:
    """The scenario as TOML under a ``comment``. A trace is referred to as ``trace_file``."""
    content = scenario.to_dict()
    # The oldest version that can hold the scenario, so that older releases read what they can.
    version = 4 if scenario.can_miss else 2 if scenario.server.schedule else 1
    logs_prompts = scenario.trace is not None and scenario.trace.prompts is not None
    if "cost" in content or logs_prompts or not scenario.shares_service:
        version = 5
    fields: dict[str, Any] = {"format": FORMAT, "version": version, "name": scenario.name} | content
    if scenario.trace is not None:
        fields["trace"] = {"file": trace_file, "verbatim": True, "holdout": scenario.trace.holdout}
        if logs_prompts:
            fields["trace"] |= {"prompt_column": "prompt"}
    # tomli-w gives each number of a list a line of its own.
    text = re.sub(r"(?m)= \[\n((?: +\S+,\n)+)\]$", _fold_list, tomli_w.dumps(fields))
    text = re.sub(r"(?m)^ +\[\n((?: +\S+,\n)+) +\],$", _fold_row, text)
    remarks = [
        line
        for paragraph in comment.splitlines()
        for line in textwrap.wrap(
            "".join(filter(str.isprintable, paragraph)), 98, break_on_hyphens=False
        )
    ]
    return "".join(f"# {line}\n" for line in remarks) + "\n" * bool(remarks) + text


def _fold_row(match: re.Match[str]) -> str:
    return f"    [{' '.join(match[1].split()).rstrip(',')}],"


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
        # repr keeps every bit.
        columns = ([name[:-1], *map(repr, each.tolist())] for name, each in trace.columns.items())
        lines = map(",".join, zip(*columns, strict=True))
        write_atomic(trace_path(path), "\n".join(lines) + "\n", overwrite=overwrite)
    write_atomic(path, text, overwrite=overwrite)
