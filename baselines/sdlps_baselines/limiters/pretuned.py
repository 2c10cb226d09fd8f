"""Limiters, and a constant level, with constants that were chosen once for all servers."""

from collections.abc import Callable, Mapping
from functools import partial

from sdlps_baselines.limiters.base import Limiter
from sdlps_baselines.limiters.envoy import Envoy
from sdlps_baselines.limiters.failsafe import Failsafe
from sdlps_baselines.limiters.latency import Gradient, Vegas
from sdlps_baselines.limiters.pretuned_constants import CONSTANTS
from sdlps_gym import CompiledPolicy, Scenario, TablePolicy

_LIMITERS: dict[str, type[Limiter]] = {
    "vegas": Vegas,
    "gradient": Gradient,
    "envoy": Envoy,
    "failsafe": Failsafe,
}


def with_constants(
    rule: str, constants: Mapping[str, float], scenario: Scenario
) -> CompiledPolicy | TablePolicy:
    """The limiter of this name, or ``"static"`` at its ``level``, within the scenario's levels."""
    highest = scenario.max_level
    if rule == "static":
        level = min(int(constants["level"]), highest)
        return TablePolicy.static(level, highest, f"Level {level}.")
    own = {**constants, "highest": highest, "lowest": min(constants.get("lowest", 1), highest)}
    return _LIMITERS[rule].from_dict(own).policy()


def _pretuned(rule: str, scenario: Scenario) -> CompiledPolicy | TablePolicy:
    missed = scenario.cost.counts_misses
    policy = with_constants(rule, CONSTANTS["missed" if missed else "jobs"][rule], scenario)
    goal = "missed jobs" if missed else "mean jobs"
    policy.note += f" Tuned once for {goal} on random servers, and not on this one."
    return policy


PRETUNED: dict[str, Callable[[Scenario], CompiledPolicy | TablePolicy]] = {
    f"{rule}-pretuned": partial(_pretuned, rule) for rule in ("static", *_LIMITERS)
}
"""By their names among the baselines."""
