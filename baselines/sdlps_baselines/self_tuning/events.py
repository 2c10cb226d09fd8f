"""Telling events apart: an observation shows Z, Q and any latency, but not what happened."""

from sdlps_gym.compiling.fields import Fields, SeenCompletions
from sdlps_gym.compiling.jit import inline

# A job is lost if it leaves the line, refused or timed out. It fails if it leaves service.
NOTHING, ARRIVAL, COMPLETION, LOSS, FAILURE = range(5)


class Events(Fields):
    """What the last event left."""

    present: float  # jobs in the system
    busy: float  # the fewest that can have been in service since


@inline
def read(events: Events, seen: SeenCompletions) -> int:
    """The kind of this event."""
    present = seen.serving + seen.waiting
    if seen.latency >= 0:
        return COMPLETION
    if present < events.present:
        return FAILURE if seen.serving < events.busy else LOSS
    return ARRIVAL if present > events.present else NOTHING


@inline
def remember(events: Events, seen: SeenCompletions, kind: int, level: float) -> None:
    """Note the event and the level chosen.

    A gate may hold the level lower. So where a line stood already, only a freed slot is sure to be
    filled.
    """
    opening = kind in (COMPLETION, FAILURE) or (kind == ARRIVAL and seen.waiting == 1)
    events.present = seen.serving + seen.waiting
    events.busy = seen.serving + (opening and seen.waiting > 0 and seen.serving < level)
