"""The concurrency limiters of production servers, as compiled policies, and their names."""

from collections.abc import Callable
from functools import partial

from sdlps_baselines.limiters.base import Limiter
from sdlps_baselines.limiters.envoy import Envoy
from sdlps_baselines.limiters.failsafe import Failsafe
from sdlps_baselines.limiters.hill_climber import HillClimber
from sdlps_baselines.limiters.latency import AIMD, Gradient, Vegas
from sdlps_baselines.limiters.mongodb import MongoDB
from sdlps_baselines.limiters.pretuned import PRETUNED
from sdlps_baselines.limiters.speed import SpeedLimiter
from sdlps_baselines.tuning import tuned_level
from sdlps_gym import CompiledPolicy, Policy, Scenario

__all__ = [
    "AIMD",
    "LIMITERS",
    "TUNED_LIMITERS",
    "Envoy",
    "Failsafe",
    "Gradient",
    "HillClimber",
    "Limiter",
    "MongoDB",
    "SpeedLimiter",
    "Vegas",
]

_TIMEOUT = 5  # times the mean latency of a job that is served alone


def _noted(policy: CompiledPolicy, knowledge: str) -> CompiledPolicy:
    policy.note += f" {knowledge}"
    return policy


def _tuned(kind: type[Limiter], queue: Scenario) -> CompiledPolicy:
    over = " over the whole schedule" if queue.server.schedule else ""
    knowledge = f"Tuned by simulation, around the best static level and among those stable{over}."
    return _noted(kind.tuned(queue, tuned_level(queue)), knowledge)


def _untuned(kind: type[Limiter], highest: int, queue: Scenario, **own: float) -> CompiledPolicy:
    """With its usual constants and its usual ``highest``, as far as the server has such levels."""
    usual = {"lowest": kind.model_fields["lowest"].default, "highest": highest}
    bounds = {name: min(bound, queue.max_level) for name, bound in usual.items()}
    knowledge = "Not tuned: it knows neither the best level nor the stable ones."
    return _noted(kind.from_dict(bounds | own).policy(), knowledge)


TUNED_LIMITERS: dict[str, type[Limiter]] = {
    "aimd": AIMD,
    "vegas": Vegas,
    "gradient": Gradient,
    "envoy-tuned": Envoy,
    "hill-climber-tuned": HillClimber,
    "mongodb-tuned": MongoDB,
}
"""Those that are tuned around the best static level, and so need a stable one."""

LIMITERS: dict[str, Callable[[Scenario], Policy]] = {
    **{name: partial(_tuned, kind) for name, kind in TUNED_LIMITERS.items()},
    "aimd-untuned": lambda queue: _untuned(
        AIMD, 200, queue, timeout=_TIMEOUT * queue.mean_size / queue.rates[1]
    ),
    "vegas-untuned": partial(_untuned, Vegas, 1000),
    "gradient-untuned": partial(_untuned, Gradient, 200),
    "envoy": partial(_untuned, Envoy, 1000),
    "hill-climber": lambda queue: _untuned(HillClimber, queue.max_level, queue),
    "mongodb": partial(_untuned, MongoDB, 128),
    "failsafe": partial(_untuned, Failsafe, 200),
    **PRETUNED,
    "speed-tuned": lambda queue: _noted(
        SpeedLimiter.tuned(queue), "Tuned by simulation; it sees the speed, but not the curve."
    ),
}
"""The limiters among the named baselines."""
