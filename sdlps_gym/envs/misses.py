"""The jobs that a step missed, as entries of its ``info``."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.engine.batch import Batch
from sdlps_gym.engine.records import Event
from sdlps_gym.model.losses import MISSES

_EVENTS = np.array([[Event.REFUSAL], [Event.TIMEOUT], [Event.DEPARTURE]])  # one for each of MISSES


def note_events(batch: Batch, events: Any) -> None:
    """Set the batch's ``misses`` after steps of one event each."""
    np.multiply(events == _EVENTS, batch.queues["missed"], out=batch.misses)


def counts(batch: Batch) -> dict[str, NDArray[Any]]:
    """Each queue's misses of each kind, and in all; nothing if none can miss a job."""
    if not batch.can_miss:
        return {}
    return dict(zip(MISSES, batch.misses.copy(), strict=True), missed=batch.misses.sum(0))


def single_counts(batch: Batch) -> dict[str, int]:
    """``counts`` for a batch of one queue."""
    if not (batch.can_miss and batch.scenarios[0].can_miss):
        return {}
    misses = batch.misses[:, 0].tolist()
    return dict(zip(MISSES, misses, strict=True), missed=sum(misses))
