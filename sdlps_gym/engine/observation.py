"""The observation: Z, Q and the workload proxy, then the features that were asked for."""

from collections.abc import Callable, Sequence
from typing import Any

from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.compiling.jit import at, inline, kernel
from sdlps_gym.engine.records import DEPARTURE, MEAN_SIZE, Parts, Queue, Records, Slots, Supply
from sdlps_gym.engine.servers import for_each_kind
from sdlps_gym.model.spec import FieldError, suggest

FEATURES = (
    "last_event",
    "arrival_rate",
    "workload",
    "system",
    "ages",
    "speed",
    "phase",
    "completions",
    "memory",
)
PRIVILEGED = ("workload", "phase")
"""The features that no real controller could see."""

_LAST_EVENT, _ARRIVAL_RATE, _WORKLOAD, _SYSTEM, _AGES, _SPEED, _PHASE = range(7)
_COMPLETIONS, _MEMORY = 7, 8
_BASE_COLUMNS = 3


def feature_columns(features: Sequence[str], max_level: int) -> dict[str, slice]:
    """Where each feature lies in an observation, after the first three columns."""
    if isinstance(features, str) or len(set(features)) != len(features):
        raise FieldError("features", f"must be a list of distinct names, not {features!r}")
    widths = dict(zip(FEATURES, (3, 1, 1, 4, max_level, 1, 1, 2, 2), strict=True))
    columns, start = {}, _BASE_COLUMNS
    for name in features:
        if name not in widths:
            raise FieldError("features", f"{name!r} is unknown; {suggest(name, FEATURES)}")
        columns[name] = slice(start, start + widths[name])
        start += widths[name]
    return columns


def observation_width(features: Sequence[str], max_level: int) -> int:
    """The number of columns of an observation."""
    stops = (span.stop for span in feature_columns(features, max_level).values())
    return max(stops, default=_BASE_COLUMNS)


@inline
def observe(
    queue: Queue, slots: Slots, supply: Supply, parts: Parts, layout: Ints | None, out: Any
) -> None:
    """Fill ``out``. Each row of ``layout`` is a feature's code and its first column."""
    out[0], out[1] = queue.serving, queue.waiting
    out[2] = queue.mean_residual * queue.serving + queue.system[MEAN_SIZE] * queue.waiting
    if layout is not None:  # With none, the features are not even compiled.
        _features(queue, slots, supply, parts, layout, out)


@inline
def _insert(out: Any, start: int, count: int, value: float) -> None:
    """Add a value to so many that lie in falling order."""
    column = start + count
    while column > start and out[column - 1] < value:
        out[column] = out[column - 1]
        column -= 1
    out[column] = value


@for_each_kind
def _features(server: Any) -> Callable[..., None]:
    def write(
        queue: Queue, slots: Slots, supply: Supply, parts: Parts, layout: Ints, out: Any
    ) -> None:
        for feature in range(len(layout)):
            code, column = layout[feature, 0], layout[feature, 1]
            if code == _LAST_EVENT or code == _COMPLETIONS:  # noqa: SIM109
                left, job = queue.event == DEPARTURE, slots[queue.seat]
                out[column] = queue.duration
                out[column + 1] = max(queue.clock - job.admitted, 0.0) if left else -1.0
                if code == _LAST_EVENT:
                    out[column + 2] = job.size if left else -1.0
            elif code == _ARRIVAL_RATE:
                out[column] = queue.recent_rate
            elif code == _WORKLOAD:
                out[column] = max(queue.work, 0.0) if queue.serving + queue.waiting else 0.0
            elif code == _SYSTEM:
                for offset in range(4):
                    out[column + offset] = queue.system[offset]
            elif code == _AGES:  # Sorted, since the heap's order would give away what is left.
                for place in range(queue.serving):
                    age = slots[slots[place].seat].size - server.remaining(queue, slots, place)
                    _insert(out, column, place, max(age, 0.0))
                for place in range(queue.serving, len(slots) - 1):
                    out[at(column + place)] = 0.0
            elif code == _SPEED:
                out[column] = server.speed(queue, slots)
            elif code == _PHASE:
                out[column] = queue.phase
            elif code == _MEMORY:
                out[column], out[column + 1] = server.memory(queue, slots, supply, parts)

    return write


@for_each_kind
def _remaining(server: Any) -> Callable[..., None]:
    def write(queue: Queue, slots: Slots, supply: Supply, parts: Parts, out: Floats) -> None:
        for place in range(queue.serving):
            out[place] = server.remaining(queue, slots, place)

    return write


@kernel
def remaining_sizes(
    queues: Records, slots: Slots, supplies: Records, parts: Parts, i: int, out: Floats
) -> None:
    """The work left of each job that queue i is serving, in the order of its heap."""
    _remaining(queues[i], slots[i], supplies[i], parts, out)
