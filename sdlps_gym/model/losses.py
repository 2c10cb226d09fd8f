"""How jobs can be missed: a line that turns them away, and clients that stop waiting."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from sdlps_gym.model.spec import NonNegative, Positive, Spec, not_a_flag

Objective = Literal["jobs", "missed"]

MISSES = ("refused", "timed_out", "late")
"""The ways in which a job is missed."""

MAX_WAITING = 1_000_000


class Line(Spec):
    """A waiting line that can lose jobs.

    ``order`` says which job is admitted first: the ``oldest`` or the ``newest``. If more than
    ``max_waiting`` are left after the admissions, the one that would be admitted last is refused.
    A job that has waited for ``timeout`` leaves.
    """

    max_waiting: Annotated[int, BeforeValidator(not_a_flag), Field(ge=0, le=MAX_WAITING)] = 1000
    timeout: NonNegative | None = None
    order: Literal["oldest", "newest"] = "oldest"


class Clients(Spec):
    """An answer that comes more than ``deadline`` after its job arrived is worth nothing."""

    deadline: Positive
