"""The kinds of stored result, by format: how each is read, drawn and printed."""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from sdlps_cli import report
from sdlps_cli.live import report as live_report
from sdlps_cli.live import results as live
from sdlps_cli.live import tables as live_tables
from sdlps_cli.report import plain, tables
from sdlps_cli.report.folder import SUMMARY, Reports
from sdlps_cli.report.formats import Table
from sdlps_cli.results import records
from sdlps_cli.results.summary import summarise
from sdlps_cli.unseen import records as unseen
from sdlps_cli.unseen import report as unseen_report
from sdlps_cli.unseen import tables as unseen_tables
from sdlps_gym import InputError
from sdlps_gym.storage.files import MAX_JSON_BYTES, PathLike, read_text


class Kind(NamedTuple):
    """Its reader, a folder's reports, the tables to print, the same for JSON, and its picture."""

    read: Callable[[PathLike], Any]
    reports: Callable[[Any], Reports]
    tables: Callable[[Any], list[Table]]
    data: Callable[[Any], dict[str, Any]]
    picture: str = SUMMARY


KINDS = {
    records.FORMAT: Kind(
        records.read_results,
        report.render_reports,
        lambda results: tables.all_tables(summarise(results)),
        lambda results: plain.summary_data(summarise(results)),
    ),
    unseen.FORMAT: Kind(
        unseen.read_unseen,
        unseen_report.render_reports,
        unseen_tables.all_tables,
        lambda results: {"policies": unseen_tables.summary_data(results)},
    ),
    live.FORMAT: Kind(
        live.read_comparison,
        live_report.render_reports,
        lambda results: [live_tables.table(results)],
        live_tables.summary_data,
        live.PICTURE,
    ),
}


def read_any(path: PathLike) -> records.Results | unseen.UnseenResults | live.Comparison:
    """The results in this file, of any kind. Any other file is refused as a benchmark's."""
    kind = KINDS[records.FORMAT]
    # The reader says what is wrong with a file that names no format.
    with suppress(InputError, ValueError, LookupError, TypeError, RecursionError):
        kind = KINDS[json.loads(read_text(path, max_bytes=MAX_JSON_BYTES))["format"]]
    return kind.read(path)
