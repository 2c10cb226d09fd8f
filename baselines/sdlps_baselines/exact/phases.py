"""A queue whose sizes, load or curve have phases, each of which lasts an exponential time."""

from typing import Any, NamedTuple

import numpy as np

from sdlps_baselines.exact.chain import NoExactMethodError
from sdlps_gym import Scenario, Schedule
from sdlps_gym.arrays import Floats
from sdlps_gym.engine.encoding import encode

_SIZES = ("exponential", "degenerate-hyperexponential", "hyperexponential")
_MOST_PHASES = 200
SHARED = "a server whose jobs share its speed equally"


class Phases(NamedTuple):
    """In phase p jobs arrive at ``arrival_rates[p]`` and the server has the curve ``curves[p]``.

    The phase turns to another at the rates ``switches[p]``. A job is *marked* with probability
    ``marked_share``. Sizes are exponential, with mean ``marked_size`` or else ``plain_size``. The
    marked jobs are the long ones of a hyperexponential, and those of size zero in H*.
    """

    arrival_rates: Floats
    curves: Floats
    switches: Floats
    marked_share: float
    marked_size: float
    plain_size: float


def phases_of(scenario: Scenario) -> Phases:
    """The scenario's phases; ``NoExactMethodError`` says what keeps it from having them."""
    if not scenario.shares_service:
        raise no_method(SHARED)
    if scenario.can_miss:
        raise no_method("a scenario with no line and no deadline")
    load, server = scenario.arrivals.schedule, scenario.server.schedule
    if scenario.arrivals.distribution != "exponential" or (load and load.kind != "bursts"):
        raise no_method("Poisson arrivals, at a constant rate or on a bursts schedule")
    if scenario.sizes.distribution not in _SIZES:
        raise no_method("exponential, hyperexponential or degenerate-hyperexponential sizes")
    if server and server.kind != "bursts":
        raise no_method("a server that is fixed or on a bursts schedule")
    loads, curves = _relative_loads(load), scenario.phase_rates
    if (count := len(loads) * len(curves)) > _MOST_PHASES:
        raise no_method(f"at most {_MOST_PHASES} phases of the schedules, not {count}")
    return Phases(
        np.repeat(scenario.arrival_rate * loads, len(curves)),
        np.tile(curves, (len(loads), 1)),
        np.kron(_cycle(load), np.eye(len(curves))) + np.kron(np.eye(len(loads)), _cycle(server)),
        *_marks(scenario),
    )


def no_method(need: str) -> NoExactMethodError:
    """The refusal of what lacks this."""
    return NoExactMethodError(f"the exact methods need {need}; use the method 'simulate'")


def _relative_loads(schedule: Schedule | None) -> Floats:
    """The arrival rate in each phase of the load, over its long-run mean."""
    if schedule is None or schedule.rates is None:
        return np.ones(1)
    return np.array(schedule.rates) / np.average(schedule.rates, weights=schedule.durations)


def _cycle(schedule: Any) -> Floats:
    """The rates at which each phase gives way to the next."""
    if schedule is None or len(schedule.durations) == 1:
        return np.zeros((1, 1))
    return np.roll(np.diag(1 / np.array(schedule.durations)), 1, axis=1)


def _marks(scenario: Scenario) -> tuple[float, float, float]:
    mean = float(scenario.mean_size)
    if scenario.size_scv == 1:
        return 0.0, mean, mean
    sampler = encode(scenario)["sizes"].fields
    long_share, long, short = sampler["a"], mean * sampler["b"], mean * sampler["c"]
    return (long_share, long, short) if short else (1 - long_share, 0.0, long)
