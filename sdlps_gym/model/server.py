"""The server's speed as a function of the number of jobs that share it."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field, model_validator

from sdlps_gym.model.spec import SMALLEST, Count, FieldError, NonNegative, Positive, Spec

MAX_LEVELS = 4096
MAX_CURVES = 1000

_PARAMETERS = {
    "table": ("rates",),
    "quadratic": ("rate", "curvature", "levels"),
    "usl": ("rate", "contention", "coherency", "levels"),
    "multiserver": ("rate", "levels"),
    "constant": ("rate", "levels"),
}


class ServerSchedule(Spec):
    """How the server's curve changes: it cycles through ``curves``, and each turn is a phase.

    With ``piecewise`` a phase lasts for its entry of ``durations``, and with ``bursts`` for an
    exponential time of that mean.
    """

    kind: Literal["piecewise", "bursts"]
    durations: tuple[Positive, ...]
    curves: tuple["Server", ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        count, levels = len(self.curves), [curve.max_level for curve in self.curves]
        if not 2 <= count <= MAX_CURVES:
            raise FieldError("curves", f"needs 2 to {MAX_CURVES} curves, not {count}")
        if len(self.durations) != count:
            raise FieldError("durations", f"needs one entry for each of {count} curves")
        for i, curve in enumerate(self.curves):
            if curve.schedule:
                raise FieldError(f"curves[{i}].schedule", "does not apply inside a schedule")
            if levels[i] != levels[0]:
                raise FieldError(
                    f"curves[{i}].{'rates' if curve.rates else 'levels'}",
                    f"gives {levels[i]} levels, but the first curve has {levels[0]}",
                )
        return self

    @property
    def cycle(self) -> float:
        """The mean time after which the pattern repeats."""
        return sum(self.durations)


class Server(Spec):
    """Work done per unit time with n = 1, 2, ... jobs in service, from a table or a formula.

    - ``table``: ``rates[n - 1]``
    - ``quadratic``: ``rate - curvature n^2``
    - ``usl``: ``rate n / (1 + contention (n - 1) + coherency n (n - 1))``
    - ``multiserver``: ``rate min(n, servers)``; ``servers`` defaults to ``levels``
    - ``constant``: ``rate``

    ``levels`` is a formula's highest level. ``measured_levels`` records how far the measurements
    behind a fitted curve reach. A server that changes has a ``schedule`` in place of a curve.
    """

    kind: Literal["shared"] = "shared"
    curve: Literal["table", "quadratic", "usl", "multiserver", "constant"] = "table"
    rates: tuple[Positive, ...] | None = None
    rate: Positive | None = None
    curvature: NonNegative | None = None
    contention: NonNegative | None = None
    coherency: NonNegative | None = None
    servers: Count | None = None
    levels: Annotated[Count, Field(le=MAX_LEVELS)] | None = None
    measured_levels: Count | None = None
    schedule: ServerSchedule | None = None

    @model_validator(mode="before")
    @classmethod
    def _check_length(cls, fields: Any) -> Any:
        rates = fields.get("rates") if isinstance(fields, dict) else None
        if isinstance(rates, list | tuple | np.ndarray) and not 1 <= len(rates) <= MAX_LEVELS:
            raise FieldError("rates", f"needs 1 to {MAX_LEVELS} entries, not {len(rates)}")
        return fields

    @model_validator(mode="after")
    def _check(self) -> Self:
        others = ("kind", "curve", "measured_levels", "schedule")
        keys = [key for key in Server.model_fields if key not in others]
        if self.schedule:
            what = "a server with a schedule; give it in each of schedule.curves"
            self._takes(what, keys if self.curve == "table" else ["curve"], ())
            return self
        optional = "servers" if self.curve == "multiserver" else ""
        self._takes(f"a {self.curve} curve", keys, _PARAMETERS[self.curve], optional)
        stalled = np.flatnonzero(self.table()[1:] < SMALLEST)
        if stalled.size:
            raise FieldError("levels", f"the curve is not positive from {stalled[0] + 1} jobs on")
        return self

    @property
    def max_level(self) -> int:
        """The most jobs that can be in service."""
        return self.levels or len(self.rates or ()) or self.phases[0].max_level

    @property
    def memory(self) -> float | None:
        """The tokens that the jobs in service can hold together, where they hold any."""
        return None

    @property
    def phases(self) -> tuple["Server", ...]:
        """The curve of each phase. A fixed server has one phase."""
        return self.schedule.curves if self.schedule else (self,)

    def time_average(self, by_phase: ArrayLike) -> NDArray[np.float64]:
        """The long-run mean of something that has a value, or a row of them, in each phase."""
        weights = self.schedule.durations if self.schedule else None
        return np.average(np.asarray(by_phase, dtype=float), axis=0, weights=weights)

    def table(self) -> NDArray[np.float64]:
        """The rate with 0, 1, ..., ``max_level`` jobs in service, averaged over any schedule."""
        if self.schedule:
            return self.time_average([curve.table() for curve in self.phases])
        rates = self.rates or self._formula(np.arange(1.0, self.max_level + 1))
        return np.concatenate(([0.0], rates))

    def extension(self, jobs: ArrayLike) -> NDArray[np.float64]:
        """The curve at a real number of jobs, from 0 to ``max_level``.

        A formula that is positive at 0 extends itself. Any other curve is held at its one-job
        rate below one job, so that its logarithm is finite, and a table is interpolated by a
        shape-preserving cubic, which adds no peak of its own.
        """
        if self.schedule:
            return self.time_average([curve.extension(jobs) for curve in self.phases])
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
