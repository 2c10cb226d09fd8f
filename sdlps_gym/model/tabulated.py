"""A ``scipy.stats`` distribution, or an array of samples, as a table that can be stored."""

import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from sdlps_gym.model.shapes import QUANTILE_REACH
from sdlps_gym.model.spec import LARGEST, SMALLEST, FieldError

QUANTILES = 8193
_MAX_ATOMS = 1_000_000


def is_scipy(thing: Any) -> bool:
    """Whether it is a distribution of ``scipy.stats``, of the older kind or the newer."""
    return hasattr(thing, "ppf") or hasattr(thing, "icdf")


def is_samples(thing: Any) -> bool:
    """Whether it is a list, or an array of any library."""
    listed = isinstance(thing, Sequence) or hasattr(thing, "__array__")
    return listed and not isinstance(thing, str | bytes | np.generic)


def tabulate_samples(samples: Any) -> tuple[dict[str, Any], float]:
    """The fields and mean of the distribution that gives each sample the same chance."""
    try:
        given = np.asarray(samples)
    except (TypeError, ValueError, RuntimeError):
        given = np.asarray(None)
    if np.ma.is_masked(samples):
        raise FieldError("", "some samples are masked; give those of .compressed()")
    if given.dtype.kind not in "fiu" or not given.size or given.shape[1:] not in ((), (1,)):
        raise FieldError("", f"samples must be one column of numbers, not {samples!r:.60}")
    given = given.astype(float).ravel()
    if (bad := np.flatnonzero(~((given >= 0) & (given <= LARGEST)))).size:
        raise FieldError("", f"sample {bad[0]} cannot be {given[bad[0]]:g}")
    if given.mean() < SMALLEST:
        raise FieldError("", "samples must have a mean above 0")
    values, counts = np.unique(given, return_counts=True)
    if len(values) > _MAX_ATOMS:
        raise FieldError("", f"may have at most {_MAX_ATOMS:,} different samples; round them")
    fields = {"distribution": "discrete", "values": values, "weights": counts / len(given)}
    return fields, float(given.mean())


def _with_older_names(variable: Any) -> Any:
    """A distribution of the newer kind, such as ``Uniform`` or a ``Mixture``, as a frozen one."""
    names = {"support": "support", "mean": "mean", "var": "variance", "sf": "ccdf"}
    names |= {"ppf": "icdf", "isf": "iccdf"}
    # Continuous ones have a pmf too.
    if any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__):
        names["pmf"] = "pmf"
    try:
        return SimpleNamespace(**{old: getattr(variable, new) for old, new in names.items()})
    except (AttributeError, NotImplementedError):
        problem = f"{variable!r:.60} is not from scipy.stats; give an array of its samples"
        raise FieldError("", problem) from None


def tabulate_scipy(frozen: Any) -> tuple[dict[str, Any], float]:
    """The fields and mean of a scipy.stats distribution that has its parameters."""
    frozen = frozen if hasattr(frozen, "ppf") else _with_older_names(frozen)
    try:
        lowest, mean, variance = frozen.support()[0], float(frozen.mean()), float(frozen.var())
    except TypeError:
        raise FieldError(
            "", "give the scipy.stats distribution its parameters, one number each"
        ) from None
    if not (lowest >= 0 and mean > 0 and math.isfinite(mean + variance)):
        raise FieldError(
            "", "a scipy.stats distribution needs values >= 0, a mean > 0 and a finite variance"
        )
    if hasattr(frozen, "pmf"):
        values = getattr(getattr(frozen, "dist", frozen), "xk", None)
        if values is None:
            count = 64
            while frozen.sf(lowest + count) > 1e-14:
                count *= 2
                if count > _MAX_ATOMS:
                    raise FieldError("", f"may have at most {_MAX_ATOMS:,} likely values")
            values = np.arange(count + 1)
        values = values - values[0] + lowest
        weights = frozen.pmf(values)
        kept = weights > 0
        return {"distribution": "discrete", "values": values[kept], "weights": weights[kept]}, mean
    log_odds = np.linspace(-QUANTILE_REACH, QUANTILE_REACH, QUANTILES)
    tail = 1 / (1 + np.exp(np.abs(log_odds)))
    lower = log_odds < 0
    values = np.concatenate((frozen.ppf(tail[lower]), frozen.isf(tail[~lower])))
    # Some distributions cannot invert their farthest tails; the nearest good quantile stands in.
    values = np.maximum.accumulate(np.where(np.isfinite(values), values, lowest).clip(lowest))
    return {"distribution": "quantiles", "values": values / mean, "scv": variance / mean**2}, mean
