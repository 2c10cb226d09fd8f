"""When jobs arrive: a renewal process, optionally sped up and slowed down by a schedule."""

from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from sdlps_gym.model.distribution import Distribution
from sdlps_gym.model.phases import check_durations
from sdlps_gym.model.spec import SMALLEST, FieldError, NonNegative, Positive, Spec
from sdlps_gym.model.tabulated import tabulate_samples, tabulate_scipy

_TOO_MANY_IN_ORDER = 12  # So many random gaps rise throughout once in 500 million.


class Schedule(Spec):
    """How the arrival rate changes over time.

    ``piecewise`` cycles through ``rates``, each for its entry of ``durations``. ``bursts`` does the
    same with exponential durations of those means: Markov-modulated arrivals. ``sinusoid``
    multiplies the mean rate by ``1 + amplitude sin(2 pi t / period)``.
    """

    kind: Literal["piecewise", "bursts", "sinusoid"]
    rates: tuple[NonNegative, ...] | None = Field(default=None, min_length=1, max_length=100_000)
    durations: tuple[Positive, ...] | None = None
    amplitude: NonNegative | None = Field(default=None, le=1)
    period: Positive | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        keys = ("rates", "durations", "amplitude", "period")
        self._takes(f"a {self.kind} schedule", keys, keys[2:] if self.is_smooth else keys[:2])
        if self.rates is not None:
            if len(self.rates) != len(self.durations or ()):
                raise FieldError(
                    "durations", f"needs one entry for each of {len(self.rates)} rates"
                )
            if max(self.rates) < SMALLEST:
                raise FieldError("rates", "cannot all be zero")
        return self

    @property
    def is_smooth(self) -> bool:
        """Whether the rate follows a sinusoid rather than phases."""
        return self.kind == "sinusoid"

    @property
    def cycle(self) -> float:
        """The mean time after which the pattern repeats."""
        return self.period or sum(self.durations or ())


class Arrivals(Distribution):
    """The arrival process: a distribution of interarrival times, and an optional ``schedule``.

    ``rate`` is the long-run number of jobs per unit time. If given, it rescales a trace, a discrete
    distribution or a schedule's ``rates``. ``rate_window`` is the time constant of the
    ``arrival_rate`` feature's moving average, in mean interarrival times.
    """

    rate: Positive | None = None
    schedule: Schedule | None = None
    rate_window: Positive = 20.0

    @model_validator(mode="after")
    def _check_rate(self) -> Self:
        if self.distribution == "resampled":
            raise FieldError(
                "distribution", "only sizes can be resampled; 'trace' replays arrivals"
            )
        if self.from_trace and self.schedule:
            raise FieldError("schedule", "does not apply to a replayed trace")
        phased = self.schedule is not None and not self.schedule.is_smooth
        if self.rate is None and not (phased or self.from_trace or self.distribution == "discrete"):
            raise FieldError("rate", "is required")
        if self.schedule and self.schedule.durations:
            check_durations("schedule.durations", self.schedule.durations, 1 / self.mean_rate())
        return self

    @classmethod
    def from_scipy(cls, frozen: Any) -> Self:
        """Arrivals whose interarrival times are drawn from a ``scipy.stats`` distribution."""
        fields, mean = tabulate_scipy(frozen)
        return cls(**fields, rate=1 / mean)

    @classmethod
    def from_samples(cls, gaps: Any) -> Self:
        """Arrivals whose interarrival times are drawn at random from these samples."""
        fields, mean = tabulate_samples(gaps)
        if (
            len(fields["values"]) >= _TOO_MANY_IN_ORDER
            and np.diff(np.ravel(gaps).astype(float)).min() >= 0
        ):
            raise FieldError(
                "",
                "these samples never fall, so they look like times and not gaps. Give np.diff of "
                "them, or replay them as a Trace; if they are sorted gaps, shuffle them",
            )
        return cls(**fields, rate=1 / mean)

    def mean_rate(self) -> float:
        """The long-run arrival rate. For a trace, use ``Scenario.arrival_rate``."""
        if self.rate is not None:
            return self.rate
        if self.schedule and self.schedule.rates:
            return float(np.average(self.schedule.rates, weights=self.schedule.durations))
        return 1 / self._discrete_moment(1)
