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
    one value for each replication; their mean and t interval are those of ``mean_jobs``.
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

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON."""
        return asdict(self) | {"replicates": list(self.replicates)}

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """The inverse of ``to_dict``."""
        restored: dict[str, Any] = {**fields, "replicates": tuple(fields.get("replicates", ()))}
        return cls(**restored)


def paired_difference(first: Evaluation, second: Evaluation) -> Estimate:
    """Mean jobs under ``first`` minus those under ``second``, for one scenario.

    Two simulations must share their seed and length, so that they saw the same jobs.
    """
    if first.mean_jobs is None or second.mean_jobs is None:
        raise InputError("an unstable policy has no mean to compare")
    if not (first.replicates and second.replicates):
        width = (first.half_width or 0.0) + (second.half_width or 0.0)
        return Estimate(first.mean_jobs - second.mean_jobs, width)
    if len({(run.seed, run.jobs, len(run.replicates)) for run in (first, second)}) > 1:
        raise InputError("paired evaluations need the same seed, jobs and replications")
    return mean_estimate(np.subtract(first.replicates, second.replicates))
