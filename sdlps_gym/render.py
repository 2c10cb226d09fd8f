"""Pictures of a queue, in text and in pixels."""

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.engine.batch import Batch
from sdlps_gym.model.spec import FieldError

RENDER_MODES = ["ansi", "rgb_array"]

_HEIGHT, _WIDTH, _MARGIN, _CELL = 240, 640, 16, 13
_PAPER, _FRAME = (255, 255, 255), (232, 232, 232)
_WAITING, _LEFT, _DONE = (230, 159, 0), (0, 114, 178), (170, 205, 230)
_TEXT_JOBS = 30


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
    return f"t={queue['clock']:.6g}  Z={serving}  Q={waiting}  {line} -> [{sizes}]\n"


def _pixels(batch: Batch, i: int) -> NDArray[np.uint8]:
    """Waiting jobs as squares on the left; on the right, bars of work left under work done."""
    image = np.full((_HEIGHT, _WIDTH, 3), _PAPER, dtype=np.uint8)
    scenario, middle, floor = batch.scenarios[i], _WIDTH // 2, _HEIGHT - _MARGIN
    rows, columns = (floor - _MARGIN) // _CELL, (middle - 2 * _MARGIN) // _CELL
    for place in range(min(batch.queues["waiting"][i], rows * columns)):
        bottom, right = floor - place // columns * _CELL, middle - _MARGIN - place % columns * _CELL
        image[bottom - _CELL + 2 : bottom, right - _CELL + 2 : right] = _WAITING

    image[_MARGIN:floor, middle : _WIDTH - _MARGIN] = _FRAME
    pitch = (middle - _MARGIN) / scenario.max_level
    for place, job in enumerate(batch.jobs_in_service(i)):
        left = middle + int(place * pitch)
        for work, colour in ((job.size, _DONE), (job.remaining, _LEFT)):
            # Half height is the mean residual size, and no size overflows the frame.
            height = 1 + int((floor - _MARGIN) * work / (work + scenario.mean_residual_size))
            image[floor - height : floor, left : left + max(int(pitch) - 2, 1)] = colour
    return image
