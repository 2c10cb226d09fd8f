"""The server's service rate as a function of the number of jobs in service."""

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
_TOKEN_KEYS = ("memory", "step_time", "step_times", "per_job", "per_held", "per_read")


class ServerSchedule(Spec):
    """A service rate that changes over time: the server cycles through ``curves``, one per phase.

    With ``piecewise`` a phase lasts for its entry of ``durations``, and with ``bursts`` for an
    exponential time of that mean (Markov modulation).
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
            if curve.kind != "shared":
                raise FieldError(f"curves[{i}].kind", "belongs to the server, not to a curve")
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
    """A server: its total service rate with n = 1, 2, ... jobs in service, and how they share it.

    The rate is in work per unit time. ``curve`` gives it by a table or a formula:

    - ``table``: ``rates[n - 1]``
    - ``quadratic``: ``rate - curvature n^2``
    - ``usl``, the Universal Scalability Law:
      ``rate n / (1 + contention (n - 1) + coherency n (n - 1))``
    - ``multiserver``: ``rate min(n, servers)``; ``servers`` defaults to ``levels``
    - ``constant``: ``rate``

    ``levels`` is a formula's highest level (concurrency limit). ``measured_levels`` records how far
    the measurements behind a fitted curve reach. A server that changes has a ``schedule`` in place
    of a curve.

    The ``kind`` says how the jobs are served.

    - ``shared``, the paper's: processor sharing. At every moment the n jobs in service share the
      rate equally.
    - ``on-entry``: a job that is admitted as the nth is served at 1/n of the rate for n jobs until
      it leaves.
    - ``tokens``, a language model's, with continuous batching: every job gains one token in each
      decoding step, and holds it in a KV cache of ``memory`` tokens. It has no curve. A step takes
      ``step_time + per_job n``, or ``step_times[n - 1]``, plus ``per_held`` for each token held.
      Reading a prompt (prefill) takes ``per_read`` a token.
    """

    kind: Literal["shared", "on-entry", "tokens"] = "shared"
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
    memory: Positive | None = Field(default=None, ge=3, le=1e12)
    step_time: Positive | None = None
    step_times: tuple[Positive, ...] | None = Field(
        default=None, min_length=1, max_length=MAX_LEVELS
    )
    per_job: NonNegative | None = None
    per_held: NonNegative | None = None
    per_read: NonNegative | None = None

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
        if self.kind == "tokens":
            return self._check_tokens(keys)
        self._takes(f"a {self.kind} server; set kind = 'tokens'", _TOKEN_KEYS, ())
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

    def _check_tokens(self, keys: list[str]) -> Self:
        steps = ("step_times",) if self.step_times else ("step_time", "per_job", "levels")
        among = [*keys, "schedule", *["curve"] * (self.curve != "table")]
        what = "a tokens server" + " with step_times" * bool(self.step_times)
        self._takes(what, among, ("memory", "per_held", "per_read", *steps), "levels")
        if self.step_times and len(self.step_times) < self.max_level:
            raise FieldError("step_times", f"needs an entry for each of {self.levels} levels")
        return self

    def steps(self) -> NDArray[np.float64]:
        """A ``tokens`` server's step time with 1, 2, ... jobs, without the ``per_held`` term."""
        if self.step_times:
            return np.array(self.step_times[: self.max_level])
        jobs = np.arange(1, self.max_level + 1, dtype=np.float64)
        return np.asarray((self.step_time or 0.0) + (self.per_job or 0.0) * jobs, np.float64)

    def token_rates(self, held: float, read: float) -> NDArray[np.float64]:
        """A ``tokens`` server's output in tokens per unit time, with 0, 1, ... jobs in service.

        Each job holds ``held`` tokens, and has ``read`` prompt tokens for each token of output.
        """
        levels = np.arange(1, self.max_level + 1)
        jobs = np.minimum(levels, max((self.memory or 0.0) / held, 1.0))
        step = np.interp(jobs, levels, self.steps()) + (self.per_held or 0.0) * held * jobs
        return np.concatenate(([0.0], 1 / (step / jobs + (self.per_read or 0.0) * read)))

    @property
    def max_level(self) -> int:
        """The most jobs that can be in service."""
        return self.levels or len(self.rates or self.step_times or ()) or self.phases[0].max_level

    @property
    def phases(self) -> tuple["Server", ...]:
        """The curve of each phase. A fixed server has one phase."""
        return self.schedule.curves if self.schedule else (self,)

    def time_average(self, by_phase: ArrayLike) -> NDArray[np.float64]:
        """The long-run mean of something that has a value, or a row of them, in each phase."""
        weights = self.schedule.durations if self.schedule else None
        return np.average(np.asarray(by_phase, dtype=float), axis=0, weights=weights)

    def table(self) -> NDArray[np.float64]:
        """The service rate with 0 to ``max_level`` jobs in service, averaged over any schedule."""
        if self.schedule:
            return self.time_average([curve.table() for curve in self.phases])
        if self.memory:  # As if the jobs held nothing; a scenario's `rates` know better.
            return np.concatenate(([0.0], np.arange(1, self.max_level + 1) / self.steps()))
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
        if not (self.rates or self.memory):
            return self._formula(points)
        if self.max_level == 1:
            return np.full_like(points, self.table()[1])
        from scipy.interpolate import PchipInterpolator

        return PchipInterpolator(np.arange(1, self.max_level + 1), self.table()[1:])(points)

    def _formula(self, n: NDArray[np.float64]) -> NDArray[np.float64]:
        rate = self.rate or 0.0
        if self.curve == "usl":
            delay = (self.contention or 0.0) + (self.coherency or 0.0) * n
            return rate * n / (1 + delay * (n - 1))
        if self.curve == "multiserver":
            return rate * np.minimum(n, self.servers or self.max_level)
        return rate - (self.curvature or 0.0) * n**2
