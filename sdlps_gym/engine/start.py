"""The options that set an episode's starting state."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.spec import LARGEST, FieldError, suggest, whole_number

_OPTIONS = ("in_service", "waiting", "trace_row")
_MAX_WAITING = 10**8


def read_start(
    options: Mapping[str, Any] | None, scenario: Scenario, generator: np.random.Generator
) -> tuple[NDArray[np.float64], int, int]:
    """The remaining sizes in service (NaN: to be drawn), the jobs waiting and the first row."""
    options = {} if options is None else options
    if not isinstance(options, Mapping):
        raise FieldError("options", f"must be a dictionary, not {options!r:.60}")
    for key in options:
        if key not in _OPTIONS:
            raise FieldError(f"options.{key}", f"unknown key; {suggest(key, _OPTIONS)}")
    waiting = whole_number("options.waiting", options.get("waiting", 0), 0, _MAX_WAITING)
    remaining = _remaining_sizes(options.get("in_service", 0), scenario.max_level)
    if "trace_row" not in options:
        return remaining, waiting, 0
    if scenario.trace is None or not scenario.arrivals.from_trace:
        raise FieldError("options.trace_row", "needs a scenario that replays a trace")
    rows, row = scenario.trace.times.size - scenario.trace.split, options["trace_row"]
    if row == "random":
        row = generator.integers(rows)
    return remaining, waiting, whole_number("options.trace_row", row, 0, rows - 1)


def _remaining_sizes(in_service: Any, max_level: int) -> NDArray[np.float64]:
    if not isinstance(in_service, list | tuple) and not np.ndim(in_service):
        return np.full(whole_number("options.in_service", in_service, 0, max_level), np.nan)
    sizes = np.array(in_service if all(map(np.isscalar, in_service)) else [None])
    numbers = sizes.dtype.kind in "iuf"
    if not numbers or len(sizes) > max_level or not np.all((sizes >= 0) & (sizes <= LARGEST)):
        raise FieldError(
            "options.in_service",
            f"must be a count, or up to {max_level} remaining sizes of zero or more",
        )
    return sizes.astype(float)
