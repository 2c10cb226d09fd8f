"""The concurrency limiters of production servers, as compiled policies, and their names."""

from collections.abc import Callable
from functools import partial

from sdlps_baselines.limiters.base import Limiter
from sdlps_baselines.limiters.envoy import Envoy
from sdlps_baselines.limiters.hill_climber import HillClimber
from sdlps_baselines.limiters.latency import AIMD, Gradient, Vegas
from sdlps_baselines.limiters.speed import SpeedLimiter
from sdlps_baselines.tuning import tuned_level
from sdlps_gym import CompiledPolicy, Scenario

__all__ = [
    "AIMD",
    "LIMITERS",
    "Envoy",
    "Gradient",
    "HillClimber",
    "Limiter",
    "SpeedLimiter",
    "Vegas",
]

_TIMEOUT = 5  # times the mean latency of a job that is served alone
_ENVOY_LOWEST, _ENVOY_HIGHEST = 3, 1000


def _noted(policy: CompiledPolicy, knowledge: str) -> CompiledPolicy:
    policy.note += f" {knowledge}"
    return policy


def _tuned(kind: type[Limiter], queue: Scenario) -> CompiledPolicy:
    over = " over the whole schedule" if queue.server.schedule else ""
    knowledge = f"Tuned by simulation, around the best static level and among those stable{over}."
    return _noted(kind.tuned(queue, tuned_level(queue)), knowledge)


def _untuned(limiter: Limiter) -> CompiledPolicy:
    return _noted(
        limiter.policy(), "Not tuned: it knows neither the best level nor the stable ones."
    )


def _aimd(queue: Scenario) -> AIMD:
    return AIMD(highest=queue.max_level, timeout=_TIMEOUT * queue.mean_size / queue.rates[1])


def _envoy(queue: Scenario) -> Envoy:
    lowest, highest = (min(bound, queue.max_level) for bound in (_ENVOY_LOWEST, _ENVOY_HIGHEST))
    return Envoy(lowest=lowest, highest=highest)


LIMITERS: dict[str, Callable[[Scenario], CompiledPolicy]] = {
    "aimd": partial(_tuned, AIMD),
    "vegas": partial(_tuned, Vegas),
    "gradient": partial(_tuned, Gradient),
    "aimd-untuned": lambda queue: _untuned(_aimd(queue)),
    "vegas-untuned": lambda queue: _untuned(Vegas(highest=queue.max_level)),
    "gradient-untuned": lambda queue: _untuned(Gradient(highest=queue.max_level)),
    "envoy": lambda queue: _untuned(_envoy(queue)),
    "hill-climber": lambda queue: _untuned(HillClimber(highest=queue.max_level)),
    "speed-tuned": lambda queue: _noted(
        SpeedLimiter.tuned(queue), "Tuned by simulation; it sees the speed, but not the curve."
    ),
}
"""The limiters among the named baselines."""
