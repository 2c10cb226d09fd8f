"""The curve that a load test of a server measures, for methods that know only shared service."""

from functools import lru_cache
from typing import Any

import numpy as np
from gymnasium.utils import seeding

from sdlps_gym.arrays import Floats
from sdlps_gym.engine.holding import HeldBatch, Hold
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.spec import FieldError

_JOBS, _WARM_UP_SHARE = 40_000, 0.1  # of a test at the fastest level
_LEVELS_TESTED, _SEED = 48, 0


def measured_curve(scenario: Scenario) -> Floats:
    """The work done per unit time at each level from 1 up, while jobs never stop waiting.

    Every level has the same jobs. Low levels are all tested, and high ones interpolated.
    """
    levels = np.unique(np.geomspace(1, scenario.max_level, _LEVELS_TESTED).round()).astype(np.int64)
    interval = _WARM_UP_SHARE * _JOBS * scenario.mean_size / scenario.capacity
    changes: dict[str, Any] = {"arrivals": {"rate": 1e-9 / interval}, "cost": None}
    for name in ("sizes", "prompts"):
        if (shape := getattr(scenario, name)) and shape.from_trace:
            changes[f"{name}.distribution"] = "resampled"
    if scenario.trace and len(changes) == 2:
        changes["trace"] = None
    backlog = scenario.replace(changes | {"line": None, "clients": None})
    batch = HeldBatch([backlog] * len(levels), (), {"waiting": 2 * _JOBS}, Hold(interval))
    seen = np.array([batch.reset(i, seeding.np_random(_SEED)[0]) for i in range(len(levels))])
    work = []
    for _ in range(round(1 / _WARM_UP_SHARE)):
        batch.step(levels, np.full(len(levels), -1), seen)
        work.append(batch.queues["work"].copy())
    rates = (work[0] - work[-1]) / (interval * (len(work) - 1))
    return np.interp(np.arange(1, scenario.max_level + 1), levels, rates)


@lru_cache(16)
def shared_twin(scenario: Scenario) -> Scenario:
    """The scenario on a shared server that a load test could not tell from its own."""
    if scenario.shares_service:
        return scenario
    if not scenario.server.memory:  # With n jobs always in service, each was admitted as the nth.
        return scenario.replace({"server.kind": "shared"})
    rates = measured_curve(scenario)
    if not (scenario.line or scenario.carries(rates.max())):
        problem = f"at best {rates.max():.4g} tokens per unit time, and the jobs ask for"
        raise FieldError(
            "arrivals.rate", f"a static level makes {problem} {scenario.offered_work:.4g}"
        )
    changes: dict[str, Any] = {"server": {"rates": rates.tolist()}, "prompts": None}
    if not (scenario.arrivals.from_trace or scenario.sizes.from_trace):
        changes["trace"] = None
    return scenario.replace(changes)
