"""What the solvers ask of a cost: its rate in each state, and how far out it must be summed."""

import math

from sdlps_gym import Cost, Scenario
from sdlps_gym.model.spec import FieldError

MEAN = Cost(kind="jobs")

_FALL = 80.0  # A sum ends where its terms have fallen by e to this power,
_MOST_RISE = 50.0  # or where an exponential cost has risen by e to this one.


class NoFiniteMeanError(FieldError):
    """A cost grows faster than long queues become rare."""


def state_cost(scenario: Scenario) -> Cost:
    """The cost that a theory of (Z, Q) minimises: it takes mean jobs in the place of misses."""
    return MEAN if scenario.cost.counts_misses else scenario.cost


def reach(decay: float, growth: float, threshold: int | None = None) -> int | None:
    """How many more waiting jobs a sum must count, if their chance falls like ``exp(-decay Q)``.

    The cost grows like ``exp(growth Q)``, and what is left may be taken to follow that exactly.
    None if the sum is infinite.
    """
    if decay <= growth:
        return None
    if growth > 0:
        return math.ceil(min(_FALL / (decay - growth), _MOST_RISE / growth)) + 1
    return math.ceil(_FALL / decay) + (threshold or 0) + 1


def no_finite_mean(growth: float, where: str) -> NoFiniteMeanError:
    """The refusal of a cost that grows with this exponent."""
    return NoFiniteMeanError(
        "cost",
        f"has no finite mean {where}: it grows like exp({growth:.3g} Q) with Q jobs waiting, and "
        "the chance of so long a queue falls more slowly than that",
    )
