"""How jobs can be missed: blocking by a finite buffer, reneging, and deadlines."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from sdlps_gym.model.spec import NonNegative, Positive, Spec, not_a_flag

Objective = Literal["jobs", "missed"]

MISSES = ("refused", "timed_out", "late")
"""The ways in which a job is missed."""

MAX_WAITING = 1_000_000


class Line(Spec):
    """A finite FIFO or LIFO buffer, with reneging.

    ``order`` says which job is admitted first: the ``oldest`` (FIFO) or the ``newest`` (LIFO). If
    more than ``max_waiting`` jobs still wait after the admissions, the one that would be admitted
    last is refused. A job reneges, or times out, once it has waited for ``timeout`` units of time.
    """

    max_waiting: Annotated[int, BeforeValidator(not_a_flag), Field(ge=0, le=MAX_WAITING)] = 1000
    timeout: NonNegative | None = None
    order: Literal["oldest", "newest"] = "oldest"


class Clients(Spec):
    """The clients' ``deadline`` on the sojourn time, in the scenario's time unit.

    A job that finishes later has still used the server, but counts as missed.
    """

    deadline: Positive
