"""The baselines by name."""

from collections.abc import Callable, Iterator
from typing import Any

from sdlps_baselines.adaptive import adaptive_diffusion_policy
from sdlps_baselines.costs import state_cost
from sdlps_baselines.diffusion import (
    diffusion_cost_policy,
    diffusion_policy,
    fluid_policy,
    literal_rule_tables,
)
from sdlps_baselines.diffusion.problem import long_run_arrival_scv, modelled
from sdlps_baselines.exact import EventTables, NoExactMethodError, solve_optimal
from sdlps_baselines.limiters import LIMITERS, TUNED_LIMITERS
from sdlps_baselines.self_tuning import SelfTuning
from sdlps_baselines.static import best_static_level
from sdlps_baselines.thresholds import tuned_thresholds_policy
from sdlps_baselines.tuned_diffusion import tuned_diffusion_policy
from sdlps_baselines.tuning import tuned_level
from sdlps_baselines.watermark import watermark_policy
from sdlps_gym import InputError, Scenario, TablePolicy, load_scenario
from sdlps_gym.model.spec import FieldError, suggest, whole_number
from sdlps_gym.scenarios.catalog import ScenarioLike
from sdlps_gym.simulation.stability import NoStableLevelError


def _static(level: int, scenario: Scenario) -> TablePolicy:
    return TablePolicy.static(level, scenario.max_level, f"Level {level}.")


def _given_level(given: str, scenario: Scenario) -> TablePolicy:
    level = int(given) if given.isdecimal() else given
    return _static(whole_number("policy static:K", level, 1, scenario.max_level), scenario)


def _given_watermark(given: str, scenario: Scenario) -> Any:
    try:
        share = float(given)
    except ValueError:
        raise FieldError("watermark", f"must be a share such as 0.03, not {given!r}") from None
    return watermark_policy(scenario, share)


_WITH_A_NUMBER = {"static": _given_level, "watermark": _given_watermark}
PATTERNS = ("static:K", "watermark:SHARE")
"""How the names that take a number are written."""

_BASELINES: dict[str, Callable[[Scenario], Any]] = {
    "static": lambda queue: _static(best_static_level(queue), queue),
    "static-tuned": lambda queue: _static(tuned_level(queue), queue),
    "thresholds-tuned": tuned_thresholds_policy,
    "fluid": fluid_policy,
    "diffusion": diffusion_policy,
    "diffusion-cost": diffusion_cost_policy,
    "diffusion-literal": lambda queue: EventTables(*literal_rule_tables(queue)),
    "diffusion-adaptive": adaptive_diffusion_policy,
    "diffusion-tuned": tuned_diffusion_policy,
    "optimal": lambda queue: solve_optimal(queue if queue.line else queue.without_losses()).policy,
    "watermark-tuned": watermark_policy,
    **LIMITERS,
    "self-tuning": lambda queue: SelfTuning(highest=queue.max_level).policy(),
    "self-tuning-peak": lambda queue: SelfTuning(highest=queue.max_level, formula=False).policy(),
}
_FROM_FORMULAS = ("static", "fluid", "diffusion", "diffusion-cost", "diffusion-literal")
_FROM_ONE_CURVE = (*_FROM_FORMULAS, "diffusion-adaptive", "diffusion-tuned")
_FOR_THE_MEAN = ("diffusion", "diffusion-literal", "diffusion-adaptive", "self-tuning")
_TUNED_AROUND_A_LEVEL = ("static-tuned", "thresholds-tuned", *TUNED_LIMITERS)


def baseline_names(scenario: ScenarioLike | None = None) -> list[str]:
    """The names that ``make_baseline`` takes besides the ``PATTERNS``: all, or those that apply."""
    if scenario is None:
        return list(_BASELINES)
    queue = load_scenario(scenario).for_training()
    barred = [] if not queue.line and queue.without_losses().is_markov else ["optimal"]
    barred += () if _has_a_curve(queue) else _FROM_ONE_CURVE
    barred += ["diffusion-adaptive" if queue.server.memory else "watermark-tuned"]
    barred += () if queue.usable_levels else _TUNED_AROUND_A_LEVEL
    return [name for name in _BASELINES if name not in barred]


def _has_a_curve(scenario: Scenario) -> bool:
    """Whether the theory finds a level that carries the load."""
    try:
        return bool(modelled(scenario).stable_levels)
    except InputError:
        return False


def is_baseline(name: str) -> bool:
    """Whether this is a name for ``make_baseline``, though its argument may be wrong."""
    kind, colon, _ = name.partition(":")
    return kind in (_WITH_A_NUMBER if colon else _BASELINES)


def make_baseline(name: str, scenario: ScenarioLike) -> Any:
    """The named policy, solved or tuned for this scenario but never on its held-out jobs.

    Its ``note`` says what it chose and what it assumes.
    """
    queue = load_scenario(scenario).for_training()
    if not is_baseline(name):
        raise FieldError(
            "policy", f"{name!r} is unknown; {suggest(name, [*PATTERNS, *_BASELINES])}"
        )
    if name not in _BASELINES:
        kind, _, given = name.partition(":")
        return _WITH_A_NUMBER[kind](given, queue)
    try:
        policy = _BASELINES[name](queue)
    except NoStableLevelError as error:  # It names the part that found out, not the baseline.
        raise NoStableLevelError(name, error.problem) from None
    except NoExactMethodError as error:
        raise NoExactMethodError(f"{name}: {error}") from None
    policy.note = " ".join(filter(None, (policy.note, *_assumptions(name, queue))))
    return policy


def _assumptions(name: str, scenario: Scenario) -> Iterator[str]:
    if scenario.cost.counts_misses and name in (*_FROM_ONE_CURVE, "optimal"):
        yield "Its theory assumes that no job leaves the line, and minimises mean jobs, not misses."
    elif scenario.can_miss and name in _FROM_ONE_CURVE:
        yield "Its theory assumes that no job leaves the line."
    if not state_cost(scenario).is_mean and name in _FOR_THE_MEAN:
        yield f"It aims at mean jobs, not at the {scenario.cost.name}."
    if name in _FROM_FORMULAS and not scenario.is_stationary:
        scv = long_run_arrival_scv(scenario)
        bursts = name != "fluid" and scv > scenario.arrival_scv
        yield "Assumes steady arrivals at the long-run rate" + (
            f", with the bursts' long-run SCV of {scv:.3g}." if bursts else "."
        )
    if not scenario.shares_service and name in _FROM_ONE_CURVE:
        yield "An approximation: it assumes shared service, with the curve of a load test."
    if scenario.server.schedule and name in _FROM_ONE_CURVE:
        yield "Assumes a fixed server, with the curve averaged over time."
    elif scenario.server.schedule and name in ("static-tuned", "thresholds-tuned"):
        yield "Chosen over the server's whole schedule."
