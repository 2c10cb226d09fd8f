"""What an evaluation found, and the comparison of two."""

import hashlib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, Self

import numpy as np
from pydantic import model_serializer

from sdlps_gym.errors import InputError
from sdlps_gym.model.cost import Cost
from sdlps_gym.model.spec import FieldError, suggest
from sdlps_gym.simulation.estimates import Estimate, mean_estimate

FIGURES = (
    "cost",
    "mean_jobs",
    "mean_sojourn",
    "p95_sojourn",
    "p99_sojourn",
    "missed",
    "goodput",
    "refused",
    "timed_out",
    "late",
    "evictions",
    "mean_time_to_first_token",
)
"""The figures of an evaluation that have an interval."""


def width_name(figure: str) -> str:
    """The field that has this figure's half width."""
    return "half_width" if figure == "mean_jobs" else f"{figure}_half_width"


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """A policy's long-run performance, each figure with the half width of its 95% interval.

    ``cost`` is the long-run average of the scenario's cost, and ``cost_name`` says what that is.
    ``mean_jobs`` is the time average of Z + Q, and ``half_width`` belongs to it. Times are in the
    scenario's unit; a sojourn (response) time includes the wait. An unstable policy has no figures,
    and an exact evaluation no percentiles. ``replicates`` has one value for each replication; their
    mean and t interval are those of ``cost``. The other figures' values are in
    ``other_replicates``, which is not stored.

    Where jobs can be missed, ``missed`` is the share of arrivals that are not answered in time. It
    is the sum of the shares ``refused``, ``timed_out`` and ``late``. ``goodput`` is the answers in
    time per unit time. Sojourn times are those of the answered jobs, late ones included.

    On a ``tokens`` server, ``evictions`` is the mean number per job, and
    ``mean_time_to_first_token`` runs from a job's arrival to the end of its first prefill.
    ``cut_short`` counts the jobs that were shortened because they would not fit even in an empty
    memory.
    """

    method: Literal["exact", "simulate", "replay"]
    stable: bool
    mean_jobs: float | None = None
    half_width: float | None = None
    mean_sojourn: float | None = None
    mean_sojourn_half_width: float | None = None
    p95_sojourn: float | None = None
    p95_sojourn_half_width: float | None = None
    p99_sojourn: float | None = None
    p99_sojourn_half_width: float | None = None
    jobs: int | None = None
    seed: int | None = None
    replicates: tuple[float, ...] = field(default=(), repr=False)
    note: str = ""
    missed: float | None = None
    missed_half_width: float | None = None
    goodput: float | None = None
    goodput_half_width: float | None = None
    refused: float | None = None
    refused_half_width: float | None = None
    timed_out: float | None = None
    timed_out_half_width: float | None = None
    late: float | None = None
    late_half_width: float | None = None
    cost: float | None = None
    cost_half_width: float | None = None
    cost_name: str = ""
    evictions: float | None = None
    evictions_half_width: float | None = None
    mean_time_to_first_token: float | None = None
    mean_time_to_first_token_half_width: float | None = None
    cut_short: int | None = None
    other_replicates: dict[str, tuple[float, ...]] = field(
        default_factory=dict, repr=False, compare=False
    )

    def __post_init__(self) -> None:
        if self.cost is None and not self.cost_name:
            vars(self).update(self._usual_cost())

    def _usual_cost(self) -> dict[str, Any]:
        """The fields of the cost, for a scenario that names none."""
        kind: Literal["jobs", "missed"] = "jobs" if self.missed is None else "missed"
        usual = self.estimate("mean_jobs" if self.missed is None else "missed")
        return cost_figures(Cost(kind=kind), *usual) if usual else {}

    @model_serializer(mode="wrap")
    def _stored(self, usual_fields: Any) -> dict[str, Any]:
        """A stored result leaves out a cost that only repeats another figure."""
        usual = self._usual_cost()
        repeated = usual if usual.items() <= vars(self).items() else ()
        left_out = {"other_replicates", *repeated}
        return {key: value for key, value in usual_fields(self).items() if key not in left_out}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"other_replicates": {}} | state)
        self.__post_init__()

    def estimate(self, figure: str) -> Estimate | None:
        """One of ``FIGURES`` with its half width; None if this evaluation lacks it."""
        if figure not in FIGURES:
            raise FieldError("figure", f"{figure!r:.60} is unknown; {suggest(figure, FIGURES)}")
        value, half_width = getattr(self, figure), getattr(self, width_name(figure))
        return None if value is None else Estimate(value, half_width or 0.0)

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON."""
        fields = asdict(self) | {"replicates": list(self.replicates)}
        del fields["other_replicates"]
        return fields

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """The inverse of ``to_dict``."""
        restored: dict[str, Any] = {**fields, "replicates": tuple(fields.get("replicates", ()))}
        return cls(**restored)


def cost_figures(cost: Cost, value: float, half_width: float = 0.0) -> dict[str, Any]:
    """The fields of an evaluation for this cost. A function's name ends in a hash of its values."""
    name = cost.name
    if cost.values:
        numbers = np.append(cost.lengths or (), cost.values).tobytes()
        name += f" {hashlib.sha256(numbers).hexdigest()[:6]}"
    return {"cost": value, "cost_half_width": half_width, "cost_name": name}


def paired_difference(first: Evaluation, second: Evaluation, figure: str = "cost") -> Estimate:
    """A figure under ``first`` minus that under ``second``, for one scenario.

    ``figure`` names any field that has an interval, such as ``"p99_sojourn"``. Two simulations must
    share their seed and length, so that they saw the same jobs (common random numbers). Where
    either has no replicates of the figure, as an exact or a stored one may not, the half widths add
    up.
    """
    if not (first.stable and second.stable):
        raise InputError("an unstable policy has no mean to compare")
    if figure == "cost" and first.cost_name != second.cost_name:
        raise InputError(f"the {first.cost_name} cannot be compared with the {second.cost_name}")
    ours, theirs = first.estimate(figure), second.estimate(figure)
    if ours is None or theirs is None:
        method = (second if ours else first).method
        raise InputError(f"an evaluation by the method {method!r} has no {figure} here")
    runs = [
        each.replicates if figure == "cost" else each.other_replicates.get(figure, ())
        for each in (first, second)
    ]
    if not all(runs):
        return Estimate(ours.value - theirs.value, ours.half_width + theirs.half_width)
    if (first.seed, first.jobs, len(runs[0])) != (second.seed, second.jobs, len(runs[1])):
        raise InputError("paired evaluations need the same seed, jobs and replications")
    difference = mean_estimate(np.subtract(runs[0], runs[1]))
    # An interval that is wider than its replicates' allows for what no replication shows: a rare
    # cost, or a percentile's place within its bin. Pairing cannot cancel that.
    floors = [
        own.half_width
        for own, replicates in zip((ours, theirs), runs, strict=True)
        if own.half_width > (1 + 1e-9) * mean_estimate(replicates).half_width
    ]
    return difference._replace(half_width=max([difference.half_width, *floors]))
