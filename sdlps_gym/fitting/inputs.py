"""The way in: files or arrays, and settings that must suit them."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sdlps_gym.errors import InputError
from sdlps_gym.fitting.assembly import Assembly, Fit, FitSettings
from sdlps_gym.fitting.curve import fit_curve
from sdlps_gym.fitting.load import at_a_usual_load
from sdlps_gym.fitting.steps import fit_steps
from sdlps_gym.fitting.tokens import PLAIN_TOKENS, doubts_about, with_token_columns
from sdlps_gym.fitting.work import in_unit_of_sizes
from sdlps_gym.model.spec import FieldError, Positive, Spec
from sdlps_gym.model.trace import Trace
from sdlps_gym.readers.advice import RefusalError, readings_that_pass
from sdlps_gym.readers.curve import PLAIN_CURVE, Measurements, open_curve, read_curve
from sdlps_gym.readers.log import PLAIN_LOG, RequestLog, open_log, read_log
from sdlps_gym.readers.questions import QuestionError
from sdlps_gym.readers.repeats import zigzag
from sdlps_gym.readers.steps import has_steps, read_steps
from sdlps_gym.readers.table import Table
from sdlps_gym.readers.units import SECONDS
from sdlps_gym.readers.workbook import MissingSheetError
from sdlps_gym.storage.files import PathLike

_NEEDS = {
    "curve": (
        *("concurrency_column", "throughput_column", "throughput_per", "throughput_counts"),
        *("failures", "latency_column", "latency_unit", "levels_from", "model", "levels"),
    ),
    "log": (
        *("time_column", "size_column", "count_column", "counts", "time_unit", "date_order"),
        *("rate_per", "prompt_column", "arrivals", "sizes", "holdout"),
    ),
}


def fit_scenario(
    curve: PathLike | tuple[ArrayLike, ArrayLike] | None = None,
    log: PathLike | Trace | None = None,
    **settings: Any,
) -> Fit:
    """Fit a scenario to a throughput curve, a request log, or both.

    ``curve`` is a table's path or the pair (concurrency, throughput); ``log`` is a table's path or
    a ``Trace`` in seconds. ``settings`` are the options of ``sdlps fit``, with underscores:
    ``fit_scenario("curve.csv", "log.csv", size_column="tokens", load=0.7)``. With ``memory``, the
    server is a language model's, and ``curve`` is the table of ``llama-batched-bench``.
    """
    given = {key: value for key, value in settings.items() if value is not None}
    chosen = FitSettings(**given)
    if curve is None and log is None:
        raise InputError("give a curve (--curve), a request log (--log), or both")
    for source, keys in _NEEDS.items():
        for key in keys if {"curve": curve, "log": log}[source] is None else ():
            if key in given:
                raise FieldError(key, f"applies only to a {source}, and none is given")
    _check_kind(curve, log, given)
    if isinstance(log, Trace) and log.holdout and chosen.holdout is None:
        chosen = chosen.model_copy(update={"holdout": log.holdout})

    tables = _open_tables(curve, log, chosen)
    files = (Path(Path(table.path).name.removesuffix(".gz")) for table in tables.values())
    name = "+".join(file.stem for file in files).encode(errors="replace").decode()
    name = chosen.name or name or "fitted"
    sources = tables.get("curve", curve), tables.get("log", log)

    def fitted(settings: FitSettings, on_trial: bool = False) -> Fit:
        own = {role: _own_settings(table, tables, settings) for role, table in tables.items()}
        if settings.memory:
            return _fit_tokens(tables["curve"], sources[1], own, settings, name, on_trial)
        points = None if curve is None else _points(sources[0], own.get("curve", settings))
        requests = None if log is None else _requests(sources[1], own.get("log", settings))
        assemble = partial(_assemble, points, requests, settings, name)
        if points is None or requests is None:
            return assemble()
        # Arrays are in seconds by definition, so a light load is no sign of a wrong unit.
        return at_a_usual_load(assemble, points.heading, requests, settings, on_trial, bool(tables))

    try:
        return fitted(chosen)
    except QuestionError as question:
        rows = sum(table.most_rows for table in tables.values())
        readings = readings_that_pass(
            question, chosen, lambda *trial: f"a load of {fitted(*trial).load:.3g}", rows
        )
        role, plain = ("log", PLAIN_TOKENS) if chosen.memory else ("curve", PLAIN_CURVE)
        raise RefusalError(str(question), readings, plain, tables.get(role)) from None


def _check_kind(curve: object, log: object, given: dict[str, Any]) -> None:
    """``memory`` makes the server a language model's, which takes other options."""
    if "memory" not in given:
        if "prompt_column" in given:
            raise FieldError("prompt_column", "applies only with --memory, to a language model")
        return
    if not isinstance(curve, str | os.PathLike) or log is None:
        needs = "the table of llama-batched-bench (--curve), and a log with prompts (--log)"
        raise FieldError("memory", f"needs {needs}")
    for key in (*_NEEDS["curve"], "size_scv"):
        if key in given and key != "levels":
            raise FieldError(key, "does not apply with --memory, to a language model")


def _fit_tokens(
    table: Table,
    log: object,
    own: dict[str, FitSettings],
    settings: FitSettings,
    name: str,
    on_trial: bool,
) -> Fit:
    steps = fit_steps(read_steps(table, own["curve"]), settings.memory or 0.0, settings.levels)
    form = with_token_columns(log, own["log"]) if isinstance(log, Table) else settings
    requests = _requests(log, form)
    assembly = Assembly(settings, None, requests, steps, warnings=doubts_about(requests, steps))
    return at_a_usual_load(partial(assembly.finish, name), None, requests, settings, on_trial)


def _assemble(
    points: Measurements | None, requests: RequestLog | None, chosen: FitSettings, name: str
) -> Fit:
    if points is None:
        return Assembly(chosen, None, requests).finish(name)
    points, counts = in_unit_of_sizes(points, requests, chosen)
    chosen = chosen.model_copy(update={"throughput_counts": counts})
    first = fit_curve(points, chosen.model, chosen.levels)
    fit = Assembly(chosen, first, requests).finish(name)
    # The offered work may follow from the curve, so only now can the curve be held against it.
    second = fit_curve(points, chosen.model, chosen.levels, fit.offered_work)
    if (second.notes, second.warnings) == (first.notes, first.warnings):
        return fit
    return Assembly(chosen, second, requests).finish(name)


def _open_table(role: str, path: PathLike, settings: FitSettings) -> Table:
    try:
        return (open_log if role == "log" else open_curve)(path, settings)
    except InputError as error:
        if isinstance(error, MissingSheetError) or not Path(path).is_file():
            raise
        plain = PLAIN_LOG if role == "log" else PLAIN_CURVE
        raise RefusalError(str(error), [], plain, None) from None


def _open_tables(curve: object, log: object, settings: FitSettings) -> dict[str, Table]:
    """The files among the inputs. ``sheet`` holds in those that have it."""
    given = {"curve": curve, "log": log}
    paths = {role: path for role, path in given.items() if isinstance(path, str | os.PathLike)}
    tables, missing = {}, []
    for role, path in paths.items():
        try:
            tables[role] = _open_table(role, path, settings)
        except MissingSheetError as error:
            missing.append(str(error))
    if paths and settings.sheet is not None and not any(t.is_workbook for t in tables.values()):
        raise InputError("; ".join(missing) or "sheet: applies only to a workbook (xlsx)")
    unnamed = settings.model_copy(update={"sheet": None})
    tables = {role: tables.get(role) or _open_table(role, paths[role], unnamed) for role in paths}
    for key in () if tables else ("where", "skip_bad_rows", "sheet"):
        if getattr(settings, key):
            raise FieldError(key, "applies only to a file, and none is given")
    return tables


def _own_settings(table: Table, tables: dict[str, Table], settings: FitSettings) -> FitSettings:
    """The settings for one of the tables: each of ``where`` holds in those that have its column."""
    kept = []
    for column, value in settings.where:
        having = [each for each in tables.values() if each.find([column]) is not None]
        if not having and len(tables) > 1:
            listings = "; ".join(f"in {each.path} {each.listing()}" for each in tables.values())
            raise FieldError("where", f"neither file has a column {column!r}; {listings}")
        kept += [(column, value)] * (table in having or not having)
    return settings.model_copy(update={"where": tuple(kept)})


class _Points(Spec):
    concurrency: tuple[Positive, ...]
    throughput: tuple[Positive, ...]


def _points(curve: object, settings: FitSettings) -> Measurements:
    if isinstance(curve, Table):
        if not (settings.concurrency_column or settings.throughput_column) and has_steps(curve):
            raise InputError(
                f"{curve.path}: is the table of llama-batched-bench; give the size of the server's "
                "cache in tokens with --memory, and a log of prompt and output tokens with --log"
            )
        return read_curve(curve, settings)
    if not isinstance(curve, tuple | list) or len(curve) != 2:
        raise FieldError("curve", "must be a path or the pair (concurrency, throughput)")
    points = _Points.from_dict({"concurrency": curve[0], "throughput": curve[1]})
    if len(points.concurrency) != len(points.throughput) or len(set(points.concurrency)) < 2:
        raise FieldError("curve", "needs a throughput for each concurrency, at two levels or more")
    levels, rates = np.array(points.concurrency), np.array(points.throughput)
    swing = zigzag(levels, rates)
    doubt = f"The throughput zigzags by a factor of about {swing:.3g}, as pooled curves do."
    period = SECONDS[settings.throughput_per or "s"]
    return Measurements(levels, rates / period, warnings=(doubt,) if swing > 1 else ())


def _requests(log: object, settings: FitSettings) -> RequestLog:
    if isinstance(log, Trace):
        column = None if log.sizes is None else "work"
        return RequestLog(log.times, log.sizes, column, prompts=log.prompts)
    if not isinstance(log, Table):
        raise FieldError("log", "must be a path or a Trace")
    requests = read_log(log, settings)
    if not np.ptp(requests.times):
        cause = f"{log.path}: all its times are equal, so there is no arrival rate"
        raise RefusalError(cause, [], PLAIN_LOG, log)
    return requests
