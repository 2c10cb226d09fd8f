"""The server's speed as a function of the number of jobs that share it."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field, model_validator

from sdlps_gym.model.spec import SMALLEST, Count, FieldError, NonNegative, Positive, Spec

MAX_LEVELS = 4096

_PARAMETERS = {
    "table": ("rates",),
    "quadratic": ("rate", "curvature", "levels"),
    "usl": ("rate", "contention", "coherency", "levels"),
    "multiserver": ("rate", "levels"),
    "constant": ("rate", "levels"),
}


class Server(Spec):
    """Work done per unit time with n = 1, 2, ... jobs in service, from a table or a formula.

    ===============  ==========================================================
    ``table``        ``rates[n - 1]``
    ``quadratic``    ``rate - curvature n^2``
    ``usl``          ``rate n / (1 + contention (n - 1) + coherency n (n - 1))``
    ``multiserver``  ``rate min(n, servers)``; ``servers`` defaults to ``levels``
    ``constant``     ``rate``
    ===============  ==========================================================

    ``levels`` is a formula's highest level. ``measured_levels`` records how far the measurements
    behind a fitted curve reach.
    """

    curve: Literal["table", "quadratic", "usl", "multiserver", "constant"] = "table"
    rates: tuple[Positive, ...] | None = None
    rate: Positive | None = None
    curvature: NonNegative | None = None
    contention: NonNegative | None = None
    coherency: NonNegative | None = None
    servers: Count | None = None
    levels: Annotated[Count, Field(le=MAX_LEVELS)] | None = None
    measured_levels: Count | None = None

    @model_validator(mode="before")
    @classmethod
    def _check_length(cls, fields: Any) -> Any:
        rates = fields.get("rates") if isinstance(fields, dict) else None
        if isinstance(rates, list | tuple | np.ndarray) and not 1 <= len(rates) <= MAX_LEVELS:
            raise FieldError("rates", f"needs 1 to {MAX_LEVELS} entries, not {len(rates)}")
        return fields

    @model_validator(mode="after")
    def _check(self) -> Self:
        keys = [key for key in Server.model_fields if key not in ("curve", "measured_levels")]
        optional = "servers" if self.curve == "multiserver" else ""
        self._takes(f"a {self.curve} curve", keys, _PARAMETERS[self.curve], optional)
        stalled = np.flatnonzero(self.table()[1:] < SMALLEST)
        if stalled.size:
            raise FieldError("levels", f"the curve is not positive from {stalled[0] + 1} jobs on")
        return self

    @property
    def max_level(self) -> int:
        """The most jobs that can be in service."""
        return self.levels or len(self.rates or ())

    def table(self) -> NDArray[np.float64]:
        """The rate with 0, 1, ..., ``max_level`` jobs in service."""
        rates = self.rates or self._formula(np.arange(1.0, self.max_level + 1))
        return np.concatenate(([0.0], rates))

    def extension(self, jobs: ArrayLike) -> NDArray[np.float64]:
        """The curve at a real number of jobs, from 0 to ``max_level``.

        A formula that is positive at 0 extends itself. Any other curve is held at its one-job
        rate below one job, so that its logarithm is finite, and a table is interpolated by a
        shape-preserving cubic, which adds no peak of its own.
        """
        lowest = 0 if self.curve == "quadratic" else 1
        points = np.clip(np.asarray(jobs, dtype=float), lowest, self.max_level)
        if self.rates is None:
            return self._formula(points)
        if self.max_level == 1:
            return np.full_like(points, self.rates[0])
        from scipy.interpolate import PchipInterpolator

        return PchipInterpolator(np.arange(1, self.max_level + 1), self.rates)(points)

    def _formula(self, n: NDArray[np.float64]) -> NDArray[np.float64]:
        rate = self.rate or 0.0
        if self.curve == "usl":
            delay = (self.contention or 0.0) + (self.coherency or 0.0) * n
            return rate * n / (1 + delay * (n - 1))
        if self.curve == "multiserver":
            return rate * np.minimum(n, self.servers or self.max_level)
        return rate - (self.curvature or 0.0) * n**2
