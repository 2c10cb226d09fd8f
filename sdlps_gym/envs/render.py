"""Pictures of a queue, in text and in pixels."""

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.engine.batch import Batch
from sdlps_gym.model.losses import MISSES
from sdlps_gym.model.spec import FieldError

RENDER_MODES = ["ansi", "rgb_array"]

_HEIGHT, _WIDTH, _MARGIN, _CELL = 240, 640, 16, 13
_TOP, _FLOOR, _MIDDLE = 52, 216, _WIDTH // 2
_PAPER, _FRAME, _CLOSED, _INK = ((grey,) * 3 for grey in (255, 240, 208, 40))
_WAITING, _LEFT, _DONE = (230, 159, 0), (0, 114, 178), (170, 205, 230)
_MISSED = (178, 24, 43)
_TEXT_JOBS, _MISSED_CELLS = 30, 6
# Where each label stands, whether that is its left or right end, and its size.
_PLACES = {
    "time": (_MARGIN, 20, "ls", 13),
    "phase": (_WIDTH - _MARGIN, 20, "rs", 13),
    "waiting": (_MIDDLE - _MARGIN, _TOP - 9, "rs", 16),
    "serving": (_MIDDLE, _TOP - 9, "ls", 16),
    "level": (_WIDTH - _MARGIN, _TOP - 9, "rs", 16),
    "missed": (_MARGIN, _FLOOR + 16, "ls", 12),
    "key": (_MIDDLE, _FLOOR + 16, "ls", 12),
}


def check_render_mode(mode: str | None) -> str | None:
    """The mode, if it is one that ``render`` takes."""
    if mode is not None and mode not in RENDER_MODES:
        raise FieldError("render_mode", f"must be one of {RENDER_MODES} or None, not {mode!r}")
    return mode


def render(batch: Batch, i: int, mode: str | None) -> str | NDArray[np.uint8] | None:
    """Queue i of the batch."""
    if mode is None:
        return None
    return _text(batch, i) if mode == "ansi" else _pixels(batch, i)


def _text(batch: Batch, i: int) -> str:
    queue = batch.queues[i]
    serving, waiting = queue["serving"], queue["waiting"]
    line = "o" * min(waiting, _TEXT_JOBS) + "+" * int(waiting > _TEXT_JOBS)
    sizes = " ".join(f"{job.remaining:.3g}" for job in batch.jobs_in_service(i))
    server = batch.scenarios[i].server
    phase = f"  phase={queue['phase']}" if server.schedule else ""
    phase += f"  memory={_in_use(batch, i):.0%}" if server.memory else ""
    state = f"t={queue['clock']:.6g}{phase}  Z={serving}  Q={waiting}  {line} -> [{sizes}]"
    return f"{state}  {_missed(batch, i)}".rstrip() + "\n"


def _in_use(batch: Batch, i: int) -> float:
    """The share of a server's memory that its jobs hold."""
    return float(batch.queues["held"][i] / batch.queues["memory"][i])


def _missed(batch: Batch, i: int) -> str:
    """The jobs that the last step missed, in words."""
    counts = zip(MISSES, batch.misses[:, i], strict=True)
    return ", ".join(f"{count:,} {way.replace('_', ' ')}" for way, count in counts if count)


def _level(batch: Batch, i: int) -> int | None:
    """The level of the last step; there is none just after a reset."""
    return int(batch.queues["level"][i]) or None


def _pixels(batch: Batch, i: int) -> NDArray[np.uint8]:
    """Waiting jobs as squares on the left; on the right, bars of work left under work done.

    Jobs that the last step missed are red squares under the line.
    """
    image = np.full((_HEIGHT, _WIDTH, 3), _PAPER, dtype=np.uint8)
    scenario, end = batch.scenarios[i], _WIDTH - _MARGIN
    rows, columns = (_FLOOR - _TOP) // _CELL, (_MIDDLE - 2 * _MARGIN) // _CELL
    for place in range(min(batch.queues["waiting"][i], rows * columns)):
        bottom, right = (
            _FLOOR - place // columns * _CELL,
            _MIDDLE - _MARGIN - place % columns * _CELL,
        )
        image[bottom - _CELL + 2 : bottom, right - _CELL + 2 : right] = _WAITING
    for place in range(min(batch.misses[:, i].sum(), _MISSED_CELLS)):
        right = _MIDDLE - _MARGIN - place * _CELL
        image[_FLOOR + 7 : _FLOOR + 5 + _CELL, right - _CELL + 2 : right] = _MISSED

    places, level = scenario.max_level, _level(batch, i)
    if scenario.server.memory:  # Far fewer jobs fit than the highest level.
        fit = scenario.server.memory / (scenario.mean_prompt + scenario.mean_size)
        places = min(places, max(int(2 * fit), batch.queues["serving"][i]))
    pitch = (end - _MIDDLE) / places
    edge = _MIDDLE + int(min(level or places, places) * pitch)
    image[_TOP:_FLOOR, _MIDDLE:edge], image[_TOP:_FLOOR, edge:end] = _FRAME, _CLOSED
    for place, job in enumerate(batch.jobs_in_service(i)):
        left = _MIDDLE + int(place * pitch)
        for work, colour in ((job.size, _DONE), (job.remaining, _LEFT)):
            # Half height is the mean residual size, and no size overflows the frame.
            height = 1 + int((_FLOOR - _TOP) * work / (work + scenario.mean_residual_size))
            image[_FLOOR - height : _FLOOR, left : left + max(int(pitch) - 2, 1)] = colour
    if level and level <= places:
        image[_TOP - 4 : _FLOOR, edge - 2 : edge] = _INK
    return _labelled(image, frame_labels(batch, i))


def frame_labels(batch: Batch, i: int) -> dict[str, str]:
    """The words on the picture of queue i, by their place."""
    queue, level = batch.queues[i], _level(batch, i)
    server = batch.scenarios[i].server
    memory = f"Memory in use: {_in_use(batch, i):.0%}" if server.memory else ""
    return {
        "time": f"Time {queue['clock']:.6g}",
        "phase": f"Phase {queue['phase']}" if server.schedule else memory,
        "waiting": f"Waiting: {queue['waiting']:,}",
        "serving": f"In service: {queue['serving']}",
        "level": f"Level: {level}" if level else "",
        "missed": _missed(batch, i),
        "key": "Dark: work left. Light: work done. Line: the level.",
    }


def _labelled(image: NDArray[np.uint8], labels: dict[str, str]) -> NDArray[np.uint8]:
    from PIL import Image, ImageDraw

    picture = Image.fromarray(image)
    pen = ImageDraw.Draw(picture)
    for name, (x, y, anchor, size) in _PLACES.items():
        pen.text((x, y), labels[name], _INK, anchor=anchor, font_size=size)
    return np.array(picture)
