"""Asking a policy for the level after a real event, as the simulator asks after one of its own."""

import ctypes
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from sdlps_gym.engine.observation import feature_columns, observation_width
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.server import MAX_LEVELS
from sdlps_gym.model.spec import FieldError
from sdlps_gym.policies.driving import Driver
from sdlps_gym.policies.kinds import CompiledPolicy, TablePolicy
from sdlps_gym.policies.probing import own_copy
from sdlps_gym.policies.resolving import Resolved, declared
from sdlps_gym.policies.snapshots import restoring
from sdlps_gym.readers.units import SECONDS, time_unit_named
from sdlps_gym.scenarios.catalog import ScenarioLike, load_scenario

VISIBLE_FEATURES = ("completions", "arrival_rate", "system")
"""The features that a gate can supply. The last two need a scenario."""

NO_COMPLETION = -1.0

Control = Callable[[int, int, float, float], int]
"""From Z, Q, the seconds since the last event, and the seconds in service of the job that finished
(or ``NO_COMPLETION``) to a level of at least 1. It raises if the policy does, or gives no level."""

State = Callable[[], Any]
"""Gives the policy's present state, as ``predict`` would return it. Later events leave it be."""

# The trial for the workload proxy asks about these queues, at each Z that the policy lets it reach.
_TRIAL_QUEUES, _TRIAL_ROUNDS = (0, 1, 2, 5, 16, 64, 512, 16384), 40
_TRIAL_SIZES = 1e-9, 1e-2, 1e2, 1e9

_RULE = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)


def seconds_per_unit(scenario: Scenario) -> float:
    """The scenario's unit of time. One that names none is taken to be in seconds."""
    unit = time_unit_named(scenario.time_unit or "s")
    if unit is None:
        problem = f"must be one of {', '.join(SECONDS)} for real work, not {scenario.time_unit!r}"
        raise FieldError("scenario.time_unit", problem)
    return SECONDS[unit]


def make_control(thing: Any, given: ScenarioLike | None) -> tuple[Control, State]:
    """The fastest way to ask this policy. An agent brings its own scenario, if none is given."""
    scenario = None if given is None else load_scenario(given)
    policy = declared(thing, scenario)
    if policy.hold:
        raise FieldError(
            "policy",
            "holds its level for an interval, as one that sees the totals of 'completions' must, "
            "and a gate asks at every event",
        )
    scenario = scenario or policy.scenario
    _check_features(policy.features, scenario)
    if policy.table:
        return _look_up(policy.table), lambda: None
    if scenario is None and (policy.is_network or _reads_proxy(policy)):
        raise FieldError("scenario", "is required, since the policy reads the workload proxy")
    observer = _Observer(policy.features, scenario)
    decide, state = _decider(policy, observer)
    highest = scenario.max_level if scenario else MAX_LEVELS

    def control(serving: int, waiting: int, duration: float, latency: float) -> int:
        observer.observe(serving, waiting, duration, latency)
        level = decide()
        if not 0 <= level <= highest:
            raise FieldError("policy", f"gave the level {level}, which is not from 0 to {highest}")
        return level or 1

    return control, state


def _check_features(features: tuple[str, ...], scenario: Scenario | None) -> None:
    for name in features:
        if name not in VISIBLE_FEATURES:
            raise FieldError(
                "policy",
                f"needs the feature {name!r}, which a gate cannot see; it sees Z, Q, "
                + ", ".join(VISIBLE_FEATURES),
            )
        if name != "completions" and scenario is None:
            raise FieldError("scenario", f"is required for the policy's feature {name!r}")


def _reads_proxy(policy: Resolved) -> bool:
    """Whether the jobs' mean size changes the levels of a trial. Chance alone does not count."""
    levels = partial(_trial_levels, policy)
    plain = levels(1.0)
    for size in _TRIAL_SIZES:
        if (other := levels(size)) != plain:
            return other == levels(size) and plain == levels(1.0)
    return False


def _trial_levels(policy: Resolved, mean_size: float) -> list[int | None]:
    """A copy's answers, asked one at a time as a gate asks, while Z rises as far as they allow."""
    observer = _Observer(policy.features, None, mean_size)
    levels: list[int | None] = []
    serving, highest = 0, 1
    with restoring(policy.predict):
        decide, _ = _decider(policy if policy.compiled else own_copy(policy), observer)
        for _ in range(_TRIAL_ROUNDS):
            for place, waiting in enumerate(_TRIAL_QUEUES):
                finished = serving > 0 and place % 2 == 1
                observer.observe(serving, waiting, 1.0, serving if finished else NO_COMPLETION)
                levels.append(None)
                with suppress(Exception):  # A gate outlives a policy that raises, too.
                    levels[-1] = level = decide()
                    highest = max(highest, min(level, MAX_LEVELS))
            serving = min(serving + max(serving // 4, 1), highest)
    return levels


def _look_up(table: TablePolicy) -> Control:
    rows, last = np.maximum(table.levels, 1).tolist(), table.levels.shape[1] - 1
    return lambda serving, waiting, *_: rows[serving][waiting if waiting < last else last]


class _Observer:
    """Keeps ``seen`` as the environment would show it: in float32, and in the scenario's units."""

    def __init__(
        self, features: tuple[str, ...], scenario: Scenario | None, mean_size: float = 1.0
    ) -> None:
        self.seen = np.zeros(observation_width(features, 1), np.float32)
        self._cells: Any = self.seen.data  # Far quicker to assign to than the array.
        columns = feature_columns(features, 1)
        self._completions, self._arrival_rate = (
            columns[name].start if name in columns else 0
            for name in ("completions", "arrival_rate")
        )
        self._unit, self._residual, self._mean = 1.0, mean_size, mean_size
        self._jobs = 0
        if scenario is None:
            return
        self._residual, self._mean = scenario.mean_residual_size, scenario.mean_size
        self._rate = scenario.arrival_rate
        self._window = scenario.arrivals.rate_window / self._rate
        if self._completions or self._arrival_rate:
            self._unit = seconds_per_unit(scenario)
        if "system" in columns:
            facts = self._rate, scenario.arrival_scv, self._mean, scenario.size_scv
            self.seen[columns["system"]] = facts

    def observe(self, serving: int, waiting: int, duration: float, latency: float) -> None:
        cells, duration = self._cells, duration / self._unit
        cells[0], cells[1] = serving, waiting
        cells[2] = self._residual * serving + self._mean * waiting
        if column := self._completions:
            cells[column] = duration
            cells[column + 1] = NO_COMPLETION if latency < 0 else latency / self._unit
        if column := self._arrival_rate:
            self._rate *= math.exp(-duration / self._window)
            self._rate += (serving + waiting > self._jobs) / self._window
            cells[column], self._jobs = self._rate, serving + waiting


def _decider(policy: Resolved, observer: _Observer) -> tuple[Callable[[], int], State]:
    """A function that gives the level for what the observer holds, and the policy's state."""
    if isinstance(policy.compiled, CompiledPolicy):
        return _call_rule(policy.compiled, observer)
    driver = Driver(policy.predict)
    return lambda: driver(observer.seen[None].copy()).item(), lambda: driver.state


def _call_rule(policy: CompiledPolicy, observer: _Observer) -> tuple[Callable[[], int], State]:
    policy.check_width(len(observer.seen))
    rule, seen = _RULE(policy.rule.address), observer.seen.astype(float)
    remembered, highest = policy.memory.copy(), policy.max_level
    # Each of these pointers keeps its array alive.
    settings, memory, observation = (
        array.ctypes.data_as(ctypes.c_void_p) for array in (policy.settings, remembered, seen)
    )

    def decide() -> int:
        seen[...] = observer.seen
        level = rule(settings, memory, observation)
        return level if 0 <= level <= highest else min(max(level, 0), highest)  # for speed

    return decide, lambda: (remembered[None].copy(),)
