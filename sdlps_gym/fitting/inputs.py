"""The way in: files or arrays, and settings that must suit them."""

import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sdlps_gym.errors import InputError
from sdlps_gym.files import PathLike
from sdlps_gym.fitting.assembly import Assembly, Fit, FitSettings
from sdlps_gym.fitting.curve import fit_curve
from sdlps_gym.model.spec import FieldError, Positive, Spec
from sdlps_gym.model.trace import Trace
from sdlps_gym.readers.curve import Measurements, read_curve
from sdlps_gym.readers.log import RequestLog, read_log
from sdlps_gym.readers.units import SECONDS

_NEEDS = {
    "curve": (
        *("concurrency_column", "throughput_column", "throughput_per", "throughput_counts"),
        *("model", "levels"),
    ),
    "log": (
        *("time_column", "size_column", "time_unit", "date_order"),
        *("arrivals", "sizes", "holdout"),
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
    ``fit_scenario("curve.csv", "log.csv", size_column="tokens", load=0.7)``.
    """
    given = {key: value for key, value in settings.items() if value is not None}
    chosen = FitSettings(**given)
    if curve is None and log is None:
        raise InputError("give a curve (--curve), a request log (--log), or both")
    for source, keys in _NEEDS.items():
        for key in keys if {"curve": curve, "log": log}[source] is None else ():
            if key in given:
                raise FieldError(key, f"applies only to a {source}, and none is given")
    if isinstance(log, Trace) and log.holdout and chosen.holdout is None:
        chosen = chosen.model_copy(update={"holdout": log.holdout})

    paths = [Path(source) for source in (curve, log) if isinstance(source, str | os.PathLike)]
    name = "+".join(path.stem for path in paths).encode(errors="replace").decode()
    fitted = (
        None if curve is None else fit_curve(_points(curve, chosen), chosen.model, chosen.levels)
    )
    requests = None if log is None else _requests(log, chosen)
    return Assembly(chosen, fitted, requests).finish(chosen.name or name or "fitted")


class _Points(Spec):
    concurrency: tuple[Positive, ...]
    throughput: tuple[Positive, ...]


def _points(curve: PathLike | tuple[ArrayLike, ArrayLike], settings: FitSettings) -> Measurements:
    if isinstance(curve, str | os.PathLike):
        keys = {"concurrency_column", "throughput_column", "throughput_per", "decimal"}
        return read_curve(curve, **settings.model_dump(include=keys))
    if not isinstance(curve, tuple | list) or len(curve) != 2:
        raise FieldError("curve", "must be a path or the pair (concurrency, throughput)")
    points = _Points.from_dict({"concurrency": curve[0], "throughput": curve[1]})
    if len(points.concurrency) != len(points.throughput) or len(set(points.concurrency)) < 2:
        raise FieldError("curve", "needs a throughput for each concurrency, at two levels or more")
    period = SECONDS[settings.throughput_per or "s"]
    return Measurements(np.array(points.concurrency), np.array(points.throughput) / period)


def _requests(log: PathLike | Trace, settings: FitSettings) -> RequestLog:
    if isinstance(log, Trace):
        return RequestLog(log.times, log.sizes, None if log.sizes is None else "work", (), ())
    if not isinstance(log, str | os.PathLike):
        raise FieldError("log", "must be a path or a Trace")
    return read_log(log, settings)
