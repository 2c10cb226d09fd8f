"""What an evaluation found, and the comparison of two."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, Self

import numpy as np

from sdlps_gym.errors import InputError
from sdlps_gym.simulation.estimates import Estimate, mean_estimate


@dataclass(frozen=True, kw_only=True)
class Evaluation:
    """A policy's long-run performance, each figure with the half width of its 95% interval.

    An unstable policy has no figures, and an exact evaluation no percentiles. ``replicates`` has
    one value for each replication; their mean and t interval are those of ``cost``.

    Where jobs can be missed, ``missed`` is the share of arrivals that are not answered in time. It
    is the sum of the shares ``refused``, ``timed_out`` and ``late``. ``goodput`` is the answers in
    time per unit time. Sojourn times are those of the answered jobs, late ones included.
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

    @property
    def cost(self) -> float | None:
        """The scenario's objective: ``missed`` where jobs can be, and otherwise ``mean_jobs``."""
        return self.mean_jobs if self.missed is None else self.missed

    @property
    def cost_half_width(self) -> float | None:
        """That of ``cost``."""
        return self.half_width if self.missed is None else self.missed_half_width

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON."""
        return asdict(self) | {"replicates": list(self.replicates)}

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """The inverse of ``to_dict``."""
        restored: dict[str, Any] = {**fields, "replicates": tuple(fields.get("replicates", ()))}
        return cls(**restored)


def paired_difference(first: Evaluation, second: Evaluation) -> Estimate:
    """The cost under ``first`` minus that under ``second``, for one scenario.

    Two simulations must share their seed and length, so that they saw the same jobs.
    """
    if first.cost is None or second.cost is None:
        raise InputError("an unstable policy has no mean to compare")
    if (first.missed is None) != (second.missed is None):
        raise InputError("a share of jobs missed cannot be compared with a mean number of jobs")
    if not (first.replicates and second.replicates):
        width = (first.cost_half_width or 0.0) + (second.cost_half_width or 0.0)
        return Estimate(first.cost - second.cost, width)
    if len({(run.seed, run.jobs, len(run.replicates)) for run in (first, second)}) > 1:
        raise InputError("paired evaluations need the same seed, jobs and replications")
    return mean_estimate(np.subtract(first.replicates, second.replicates))
