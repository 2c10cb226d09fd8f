"""The shape parameters that give a Weibull or a bounded Pareto distribution its SCV."""

import math
from collections.abc import Callable

from sdlps_gym.model.spec import FieldError

QUANTILE_REACH = 36.0
"""A 53-bit uniform reaches log-odds from minus this to this, and so does a table of quantiles."""

_WIDEST_SPAN = 300.0  # the logarithm of a ratio of bounds whose square is still a float


def weibull_power(scv: float) -> float:
    """The reciprocal of the Weibull shape."""
    return _solve(lambda a: math.lgamma(1 + 2 * a) - 2 * math.lgamma(1 + a), scv, 50)


def bounded_pareto(exponent: float, scv: float) -> tuple[float, float]:
    """The lower bound that gives mean one, and the logarithm of the upper bound over it."""
    from scipy.special import exprel

    def moment(power: int, span: float) -> float:
        """Of the distribution on [1, exp(span)]."""
        return exprel((power - exponent) * span) / exprel(-exponent * span)

    def log_moment_ratio(span: float) -> float:
        return math.log(moment(2, span)) - 2 * math.log(moment(1, span))

    # An upper bound that no random number reaches would leave the samples short of their SCV.
    reach = math.expm1(log_moment_ratio(min(QUANTILE_REACH / exponent, _WIDEST_SPAN)))
    if scv > reach:
        raise FieldError("scv", f"can be at most {reach:.4g} at tail_index {exponent:g}")
    span = _solve(log_moment_ratio, scv, _WIDEST_SPAN)
    return 1 / moment(1, span), span


def _solve(log_moment_ratio: Callable[[float], float], scv: float, highest: float) -> float:
    """The parameter at which ``log(E[X^2] / E[X]^2)`` gives this SCV."""
    from scipy.optimize import brentq

    return brentq(lambda x: log_moment_ratio(x) - math.log1p(scv), 1e-6, highest, xtol=1e-14)
