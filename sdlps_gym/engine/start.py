"""The options that set an episode's starting state."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.spec import LARGEST, FieldError, suggest, whole_number

_OPTIONS = ("in_service", "waiting", "trace_row", "phase")
_MAX_WAITING = 10**8


class Start(NamedTuple):
    """How an episode begins."""

    remaining: NDArray[np.float64]  # of the jobs in service; NaN is to be drawn
    waiting: int
    first_row: int  # of a replayed trace
    phase: int | None  # of the server; None is a random moment of its cycle


def needs_generator(options: Any) -> bool:
    """Whether reading these options takes a draw, so that each queue must read them itself."""
    return isinstance(options, Mapping) and options.get("trace_row") == "random"


def read_start(
    options: Mapping[str, Any] | None, scenario: Scenario, generator: np.random.Generator | None
) -> Start:
    """The start that these options ask for."""
    options = {} if options is None else options
    if not isinstance(options, Mapping):
        raise FieldError("options", f"must be a dictionary, not {options!r:.60}")
    for key in options:
        if key not in _OPTIONS:
            raise FieldError(f"options.{key}", f"unknown key; {suggest(key, _OPTIONS)}")
    most = scenario.line.max_waiting if scenario.line else _MAX_WAITING
    waiting = whole_number("options.waiting", options.get("waiting", 0), 0, most)
    remaining = _remaining_sizes(options.get("in_service", 0), scenario.max_level)
    if len(remaining) and scenario.server.memory:
        raise FieldError("options.in_service", "jobs that hold memory must start as 'waiting'")
    first_row = _first_row(options, scenario, generator)
    return Start(remaining, waiting, first_row, _first_phase(options, scenario))


def _first_row(
    options: Mapping[str, Any], scenario: Scenario, generator: np.random.Generator | None
) -> int:
    if "trace_row" not in options:
        return 0
    if scenario.trace is None or not scenario.arrivals.from_trace:
        raise FieldError("options.trace_row", "needs a scenario that replays a trace")
    rows, row = scenario.trace.times.size - scenario.trace.split, options["trace_row"]
    if generator and needs_generator(options):
        row = generator.integers(rows)
    return whole_number("options.trace_row", row, 0, rows - 1)


def _first_phase(options: Mapping[str, Any], scenario: Scenario) -> int | None:
    schedule = scenario.server.schedule
    if schedule is None:
        if "phase" in options:
            raise FieldError("options.phase", "needs a server with a schedule")
        return 0
    phase = options.get("phase", "random" if schedule.kind == "bursts" else 0)
    if isinstance(phase, str) and phase == "random":
        return None
    return whole_number("options.phase", phase, 0, len(schedule.curves) - 1)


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
