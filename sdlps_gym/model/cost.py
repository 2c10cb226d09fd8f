"""What a policy should keep low."""

from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BeforeValidator, Field, model_validator

from sdlps_gym.arrays import Floats
from sdlps_gym.model.cost_table import (
    DENSE,
    LONGEST,
    CostTable,
    tabulate_cost,
    tabulate_function,
)
from sdlps_gym.model.spec import FieldError, NonNegative, Positive, Spec, not_a_flag

Whole = Annotated[int, BeforeValidator(not_a_flag), Field(ge=0, le=LONGEST)]


class _Kind(NamedTuple):
    """A cost's keys, its name with those filled in, its unit, and its rate from (cost, Z, Q)."""

    keys: tuple[str, ...]
    name: str
    unit: str
    rate: Callable[[Any, Floats, Floats], Any] | None


_KINDS = {
    "jobs": _Kind((), "mean jobs", "jobs", lambda _, z, q: z + q),
    "missed": _Kind((), "share of jobs missed", "share", None),
    "weighted": _Kind(
        ("in_service", "waiting"),
        "mean of {in_service:g} Z + {waiting:g} Q",
        "",
        lambda cost, z, q: cost.in_service * z + cost.waiting * q,
    ),
    "power": _Kind(
        ("power",), "mean of jobs to the power {power:g}", "", lambda c, z, q: (z + q) ** c.power
    ),
    "tail": _Kind(
        ("above",),
        "share of time above {above:,} jobs",
        "share",
        lambda cost, z, q: z + q > cost.above,
    ),
    "table": _Kind(
        ("lengths", "values"), "mean cost", "", lambda cost, z, q: _stored_rate(cost, z, q)
    ),
}


class Cost(Spec):
    """What a policy minimises: a holding cost per unit time, or the share of jobs missed.

    With Z jobs in service and Q waiting, each ``kind`` is:

    - ``jobs``: Z + Q, whose mean is proportional to the mean sojourn time
    - ``missed``: the share of jobs that are refused, time out or finish late
    - ``weighted``: ``in_service * Z + waiting * Q``
    - ``power``: ``(Z + Q) ** power``
    - ``tail``: 1 while ``Z + Q > above``, so that its mean is that tail probability
    - ``table``: a Python function, tabulated. Row i of ``values`` has the cost by Z, with
      ``lengths[i]`` jobs waiting. The cost is linear between the rows, and after the last.
    """

    kind: Literal["jobs", "missed", "weighted", "power", "tail", "table"]
    in_service: NonNegative | None = None
    waiting: NonNegative | None = None
    power: Positive | None = Field(default=None, le=10)
    above: Whole | None = None
    lengths: tuple[Whole, ...] | None = Field(default=None, min_length=2, repr=False)
    values: tuple[tuple[float, ...], ...] | None = Field(default=None, repr=False)

    @model_validator(mode="after")
    def _check(self) -> Self:
        keys = [key for key in Cost.model_fields if key != "kind"]
        self._takes(f"the cost {self.kind!r}", keys, _KINDS[self.kind].keys)
        if self.lengths and self.values is not None:
            if self.lengths[0] != 0 or np.diff(self.lengths).min() <= 0:
                raise FieldError("lengths", "must rise from 0")
            widths = set(map(len, self.values))
            if len(self.values) != len(self.lengths) or len(widths) > 1 or min(widths) < 2:
                raise FieldError("values", "needs a row for each length, from 0 jobs in service up")
            if np.min(self.values) < 0:
                raise FieldError("values", "must be at least 0")
        if self.in_service == self.waiting == 0 or (self.values and not np.any(self.values)):
            raise FieldError("", "is always zero, so no policy is better than another")
        return self

    def __hash__(self) -> int:
        last_row = self.values and self.values[-1]  # A whole table would take a millisecond.
        return hash((self.kind, self.in_service, self.waiting, self.power, self.above, last_row))

    @classmethod
    def from_function(cls, function: Callable[[int, int], Any], max_level: int) -> Self:
        """The cost ``function(in_service, waiting)``, stored as a table and not as code."""
        lengths, values = tabulate_function(function, max_level).without_straight_rows()
        return cls(kind="table", lengths=lengths.tolist(), values=values.tolist())

    @property
    def name(self) -> str:
        """What the long-run average is, in words."""
        return _KINDS[self.kind].name.format(**vars(self))

    @property
    def unit(self) -> str:
        """The unit of the long-run average: ``"jobs"``, ``"share"``, or an empty string."""
        return _KINDS[self.kind].unit

    @property
    def is_share(self) -> bool:
        """Whether the average lies between 0 and 1, and reads best as a percentage."""
        return self.unit == "share"

    @property
    def is_mean(self) -> bool:
        """Whether this is the paper's cost, the mean number of jobs."""
        return self.kind == "jobs"

    @property
    def counts_misses(self) -> bool:
        """Whether the cost is the share of jobs missed, and so has no ``rate`` per unit time."""
        return _KINDS[self.kind].rate is None

    @property
    def max_level(self) -> float:
        """The most jobs in service for which the cost is known."""
        return len(self.values[0]) - 1 if self.values else np.inf

    @property
    def threshold(self) -> int | None:
        """The number of jobs after which the cost jumps or bends sharply, if it has one."""
        if self.kind != "table":
            return self.above
        bends = np.abs(np.diff(self.rate(1, np.arange(DENSE)), 2))
        sharp = np.flatnonzero(bends > max(bends.sum() / 4, 1e-9 * self.rate(1, DENSE)))
        return int(sharp[0]) + 2 if sharp.size else None

    @property
    def growth(self) -> float:
        """The exponent g of a cost that grows like ``exp(g Q)``; 0 for any slower one."""
        if not self.lengths or self.lengths[-1] == LONGEST:
            return 0.0
        last, middle = self.lengths[-1], self.lengths[-1] // 2
        far, near = self.rate(1, [last, middle]).tolist()
        return float(np.log(far / near) / (last - middle)) if far > 1e6 * near > 0 else 0.0

    def rate(self, in_service: ArrayLike, waiting: ArrayLike) -> Floats:
        """The cost per unit time with these numbers of jobs, which may be arrays or fractions."""
        if (rate := _KINDS[self.kind].rate) is None:
            raise FieldError("cost", f"the {self.name} is not a cost per unit time")
        jobs = np.asarray(in_service, float), np.asarray(waiting, float)
        return np.asarray(rate(self, *jobs), float)

    def check_for(self, max_level: int, can_miss: bool, decay: Callable[[], float]) -> None:
        """Raise ``InputError`` if the cost is undefined on a queue, or has no finite mean there.

        ``decay()`` gives the scenario's ``queue_decay`` at its highest service rate.
        """
        if self.counts_misses and not can_miss:
            raise FieldError(
                "cost.kind", "'missed' needs a [line] or [clients] that can miss a job"
            )
        if self.max_level < max_level:
            problem = f"was tabulated for {self.max_level} levels, not {max_level}"
            raise FieldError("cost", f"{problem}; give the function again")
        if self.growth and self.growth >= decay():
            chance = f"at best like exp(-{decay():.3g} Q)" if decay() else "more slowly than that"
            raise FieldError(
                "cost",
                f"has no finite mean under any policy: it grows like exp({self.growth:.3g} Q), "
                f"and the chance that Q jobs wait falls {chance}",
            )

    def table(self, max_level: int) -> CostTable:
        """``rate`` as a table, with a row for each short queue length and for some longer ones."""
        return _table(self, max_level)


def _stored_rate(cost: Cost, in_service: Floats, waiting: Floats) -> Floats:
    return _stored(cost).rate(in_service, waiting)


@lru_cache(8)
def _stored(cost: Cost) -> CostTable:
    return CostTable(np.array(cost.lengths), np.array(cost.values))


@lru_cache(8)
def _table(cost: Cost, max_level: int) -> CostTable:
    in_service = np.arange(max_level + 1)
    if not cost.lengths:
        return tabulate_cost(lambda waiting: cost.rate(in_service, waiting))
    lengths = np.union1d(np.arange(DENSE + 1), cost.lengths)
    return CostTable(lengths, cost.rate(in_service, lengths[:, None]))
