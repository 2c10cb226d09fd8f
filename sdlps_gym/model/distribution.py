"""Distributions of job sizes and of gaps between arrivals, given by mean and SCV."""

import math
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from sdlps_gym.model.shapes import QUANTILE_REACH, bounded_pareto
from sdlps_gym.model.spec import SMALLEST, FieldError, NonNegative, Positive, Spec
from sdlps_gym.model.tabulated import QUANTILES, tabulate_samples, tabulate_scipy

MAX_SCV = 1e6
DEFAULT_TAIL_INDEX = 1.5

_MEAN_TOLERANCE = 0.01
_FIXED_SCV = {"exponential": 1.0, "deterministic": 0.0}
_AT_LEAST_EXPONENTIAL = ("hyperexponential", "degenerate-hyperexponential")

Family = Literal[
    "exponential",
    "deterministic",
    "gamma",
    "erlang",
    "hyperexponential",
    "degenerate-hyperexponential",
    "lognormal",
    "weibull",
    "bounded-pareto",
    "discrete",
    "quantiles",
    "trace",
    "resampled",
]


class Distribution(Spec):
    """The shape of a distribution on [0, inf); a subclass gives its scale.

    ``scv`` is the variance over the squared mean. ``tail_index`` is the bounded Pareto's exponent.
    ``discrete`` takes ``values`` and ``weights``. ``quantiles`` is how a continuous scipy.stats
    distribution is kept. ``trace`` and ``resampled`` take their values from the scenario's trace.
    """

    distribution: Family = "exponential"
    scv: NonNegative | None = Field(default=None, le=MAX_SCV)
    tail_index: Positive | None = Field(default=None, lt=2)
    values: tuple[NonNegative, ...] | None = Field(default=None, min_length=1, repr=False)
    weights: tuple[NonNegative, ...] | None = Field(default=None, repr=False)

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        name, scv = self.distribution, self.scv
        needs: tuple[str, ...] = ("scv",)
        may = "tail_index" if name == "bounded-pareto" else ""
        if name in _FIXED_SCV:
            needs, may = (), "scv"
        elif name == "discrete":
            needs = ("values", "weights")
        elif name == "quantiles":
            needs = ("values", "scv")
        elif self.from_trace:
            needs = ()
        keys = ("scv", "tail_index", "values", "weights")
        self._takes(f"the {name} distribution", keys, needs, may)

        if self.values is not None:
            self._check_values(self.values)
        elif scv is not None and (allowed := _broken_scv_rule(name, scv)):
            raise FieldError("scv", f"must be {allowed} for the {name} distribution, not {scv:g}")
        elif name == "bounded-pareto":
            bounded_pareto(self.tail_index or DEFAULT_TAIL_INDEX, self.shape_scv())
        return self

    def _check_values(self, values: tuple[float, ...]) -> None:
        if self.weights is None:
            if len(values) < 2 or np.diff(values).min() < 0:
                raise FieldError("values", "must be two or more quantiles in rising order")
            mean = _mean_of_quantiles(values)
            if abs(mean - 1) > _MEAN_TOLERANCE:
                raise FieldError("values", f"must be quantiles with mean 1, not {mean:.4g}")
        elif len(self.weights) != len(values):
            raise FieldError("weights", f"needs one entry for each of {len(values)} values")
        elif not any(self.weights) or self._discrete_moment(1) < SMALLEST:
            raise FieldError("values", "must have a positive mean")
        elif self.shape_scv() > MAX_SCV:
            raise FieldError("values", f"must have an SCV of at most {MAX_SCV:g}")

    @property
    def from_trace(self) -> bool:
        """Whether the values come from the scenario's trace."""
        return self.distribution in ("trace", "resampled")

    @property
    def is_heavy_tailed(self) -> bool:
        """Whether the chance of a large value falls more slowly than any exponential."""
        stretched = self.distribution == "weibull" and self.shape_scv() > 1
        return stretched or self.distribution == "lognormal"

    def _discrete_moment(self, power: int) -> float:
        return float(np.average(np.array(self.values) ** power, weights=self.weights))

    def shape_scv(self) -> float:
        """The SCV. For a trace, use the scenario's ``size_scv`` or ``arrival_scv``."""
        if self.distribution == "discrete":
            return max(self._discrete_moment(2) / self._discrete_moment(1) ** 2 - 1, 0.0)
        return _FIXED_SCV[self.distribution] if self.scv is None else self.scv


def _mean_of_quantiles(values: tuple[float, ...]) -> float:
    """The mean of what the sampler draws: a table that is interpolated in log-odds."""
    log_odds = np.linspace(-QUANTILE_REACH, QUANTILE_REACH, QUANTILES)
    drawn = np.interp(log_odds, np.linspace(-QUANTILE_REACH, QUANTILE_REACH, len(values)), values)
    return float(np.average(drawn, weights=np.cosh(log_odds / 2) ** -2))


def _broken_scv_rule(name: str, scv: float) -> str | None:
    if name in _FIXED_SCV:
        return None if scv == _FIXED_SCV[name] else f"{_FIXED_SCV[name]:g}"
    if name in _AT_LEAST_EXPONENTIAL:
        return None if scv >= 1 else "at least 1"
    if scv < 1 / MAX_SCV:
        return f"at least {1 / MAX_SCV:g}"
    if name == "erlang" and not math.isclose(round(1 / scv) * scv, 1, rel_tol=1e-6):
        return "1/k for a whole number k (gamma takes any)"
    return None


class Sizes(Distribution):
    """The distribution of job sizes (service requirements), in units of work.

    ``distribution`` names the family, and ``mean`` and ``scv`` fix it. A trace or a discrete
    distribution needs neither, but is rescaled to any ``mean`` that is given.
    """

    mean: Positive | None = None

    @model_validator(mode="after")
    def _check_mean(self) -> Self:
        if self.mean is None and not self.from_trace and self.distribution != "discrete":
            raise FieldError("mean", "is required")
        return self

    @classmethod
    def from_scipy(cls, frozen: Any) -> Self:
        """Sizes drawn from a frozen ``scipy.stats`` distribution, such as ``uniform(0, 2)``."""
        fields, mean = tabulate_scipy(frozen)
        return cls(**fields, mean=mean)

    @classmethod
    def from_samples(cls, samples: Any) -> Self:
        """Sizes drawn at random from these samples."""
        fields, mean = tabulate_samples(samples)
        return cls(**fields, mean=mean)

    def mean_size(self) -> float:
        """The mean size. For a trace, use ``Scenario.mean_size``."""
        return self.mean or self._discrete_moment(1)
