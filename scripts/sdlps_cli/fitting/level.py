"""The static level that ``sdlps fit`` recommends, and the doubts about it."""

from collections.abc import Collection
from typing import Any

import numpy as np

from sdlps_baselines.static import approximate_mean_jobs, lowest_best
from sdlps_gym import Arrivals, Scenario, Sizes
from sdlps_gym.arrays import Floats
from sdlps_gym.fitting import Fit

_CLOSE = 0.01
_LEAST_SCV = 1e-6
_WIDE_GAP, _NEAR = 1.5, 1.1  # ratios of levels


def recommend(fit: Fit) -> tuple[dict[str, Any], list[str]]:
    """The best level for the training part, of those that the measurements do not overload.

    It comes as plain data, with its warnings. A stand-in's level is given, but not ``recommended``.
    """
    curve, overloaded = fit.curve, fit.overloaded_levels
    modelled = _with_some_variability(fit.scenario.for_training())
    by_formula = {each: approximate_mean_jobs(modelled, each) for each in modelled.stable_levels}
    cost = {each: jobs for each, jobs in by_formula.items() if each not in overloaded}
    level = _best(cost) if cost else None
    measured = {each: cost[each] for each in cost if curve and curve.is_measured(each)}
    static = {
        "recommended": bool(curve and level),
        "limit": level,
        "approx_mean_jobs": level and cost[level],
        "within_one_percent": level and _band(cost, level),
        "beyond_measurements": curve and level and level not in measured,
        "best_measured_limit": _best(measured) if measured else None,
    }
    if curve is None:
        return static, []
    if level is None:
        return static, ["The measurements overload every level at which the fit carries the load."]

    warnings = []
    first = _best(by_formula)
    low, high = _band(by_formula, first)
    if ruled_out := overloaded.intersection(range(low, high + 1)):
        warnings.append(
            f"The measurements show {_levels(ruled_out)} not to carry the offered "
            f"{fit.offered_work:,.5g}/s, so the recommendation leaves that out."
            + f" The static baseline follows the fit to level {first}."
            * (first != level)
        )
    if level not in measured:
        side = "below" if level < curve.concurrency.min() else "beyond"
        warning = f"Level {level} lies {side} the measurements; measure there before you use it."
        if measured:
            extra = min(measured.values()) / cost[level] - 1
            more = f"{extra:.1%} more" if extra >= 0.0005 else "about as many"
            warning += f" The best measured level is {_best(measured)}, with {more} jobs."
        warnings.append(warning)
    elif gap := _gap_around(level, curve.measured.levels):
        warnings.append(
            f"Level {level} lies in a wide gap between the measured levels {gap[0]:.6g} and "
            f"{gap[1]:.6g}, where the curve is a guess; measure there before you use it."
        )
    if level == fit.scenario.max_level:
        warnings.append(f"Level {level} is the curve's last, so a higher one may be better still.")
    return static, warnings


def _gap_around(level: int, measured: Floats) -> tuple[float, float] | None:
    """The measured levels on either side, if they are far apart and neither is near."""
    low = measured[measured <= level].max(initial=measured[0])
    high = measured[measured >= level].min(initial=measured[-1])
    inside = max(low * _NEAR, low + 1) < level < min(high / _NEAR, high - 1)
    return (low, high) if inside and high > _WIDE_GAP * low else None


def _best(cost: dict[int, float]) -> int:
    return list(cost)[lowest_best(np.array(list(cost.values())))]


def _band(cost: dict[int, float], level: int) -> list[int]:
    """The ends of the unbroken run of levels around ``level`` that cost nearly as little."""
    close = {each for each in cost if cost[each] <= (1 + _CLOSE) * cost[level]}
    low = high = level
    while low - 1 in close:
        low -= 1
    while high + 1 in close:
        high += 1
    return [low, high]


def _levels(levels: Collection[int]) -> str:
    if len(levels) == 1:
        return f"level {min(levels)}"
    return f"{len(levels)} levels from {min(levels)} to {max(levels)}"


def _with_some_variability(scenario: Scenario) -> Scenario:
    """The formula divides by the total SCV, so a clockwork queue takes the limit towards zero."""
    if scenario.arrival_scv + scenario.size_scv >= _LEAST_SCV:
        return scenario
    return Scenario(
        server=scenario.server,
        arrivals=Arrivals(distribution="deterministic", rate=scenario.arrival_rate),
        sizes=Sizes(distribution="gamma", mean=scenario.mean_size, scv=_LEAST_SCV),
    )
