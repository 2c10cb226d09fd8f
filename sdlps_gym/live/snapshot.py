"""What a gate shows to those who watch it."""

from typing import Any, NamedTuple


class Counts(NamedTuple):
    """What has become of a gate's requests so far.

    Each request that no longer waits was ``admitted``, ``refused`` with ``Overloaded``, or
    ``abandoned`` by its caller. Each one admitted is in service, ``finished`` or ``failed``.
    """

    admitted: int
    refused: int
    abandoned: int
    finished: int
    failed: int


class Snapshot(NamedTuple):
    """A gate at one instant. Times are in seconds.

    Attributes:
        level: The concurrency limit in force.
        in_service: Z, the requests that hold a slot.
        waiting: Q, the requests in line.
        counts: What has become of the requests so far.
        timed_out: How many of the refused requests had waited for their whole time-out.
        overloaded: How many of the failed requests showed that the server was overloaded.
        total_wait: The waits of all admitted requests, added up.
        recent_wait: The mean wait of about the last hundred admitted.
        longest_wait: How long the oldest request in line has waited.
        cap: The cap that overload has put on the level, if it is below the policy's choice.
        pause: How much longer nobody is admitted, because the server asked for that.
        belief: The policy's estimates of the server, if it keeps any, as ``SelfTuning`` does.
    """

    level: int
    in_service: int
    waiting: int
    counts: Counts
    timed_out: int
    overloaded: int
    total_wait: float
    recent_wait: float
    longest_wait: float
    cap: int | None
    pause: float
    belief: Any
