"""The policy that search learns: a level that is linear in a few bounded inputs.

With K the starting level and U a unit of levels, it is ``round(K + U y)``, where y is a weighted
sum of the inputs. Zero weights are therefore the static level K.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike

from sdlps_agents.aids.basic import Aid, Array, level_unit
from sdlps_gym import CompiledPolicy, compile_rule
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import Fields, Rest, pack
from sdlps_gym.compiling.jit import inline
from sdlps_gym.engine.observation import feature_columns, observation_width

_RATE_STEPS = 200  # the lengths of moving averages
_SPEED_STEPS, _COMPLETION_STEPS = (2, 30), (100, 500)
_PHASES = 4
_COUNTS = {"ages": 4, "arrival_rate": 2, "workload": 2, "phase": _PHASES}
_KNOT_OFFSETS = (-10, -4, -1.5, 0, 1, 4, 10, 25, 70)  # from a threshold, in twentieths of it
KNOTS = len(_KNOT_OFFSETS)
_PACE_FEATURES = ("speed", "completions", "last_event")
_LITTLE_SPARE = 0.1  # as a share of the memory
_LONGEST_QUEUE = 200  # in mean numbers of jobs


class _Settings(Fields):
    lazy: float
    level: float
    unit: float
    max_level: float
    mean_jobs: float
    mean_gap: float
    mean_size: float
    mean_residual_size: float
    longest_queue: float
    # Each feature's column, or zero.
    ages: float
    arrival_rate: float
    workload: float
    phase: float
    speed: float
    completions: float
    paces_then_weights: Rest  # a pace for each level from 0 up


class _MoreSettings(Fields):
    """For a policy that has the inputs of a threshold, or of memory, after the usual ones."""

    has_knots: float
    knots: Annotated[Floats, KNOTS]
    memory: float  # the feature's column, or zero
    usual: _Settings


class _Average(Fields):
    lead: float
    lead_by_side: float


class _Memory(Fields):
    slow_rate: float
    paces: Annotated[Sequence[_Average], 2]  # a short one and a long one
    inputs: Rest  # of the last call. Stored agents depend on these and on their order.


@inline
def _remember_pace(
    settings: _Settings, memory: _Memory, serving: int, lead: float, steps: Any
) -> None:
    """Average how far the server runs ahead of its usual pace, and that times the side of K.

    The second tells whether more jobs or fewer would now be served faster.
    """
    offset = (serving - settings.level) / settings.unit
    side = offset / (abs(offset) + 2)
    for window in range(2):
        average = memory.paces[window]
        average.lead += (lead - average.lead) * (1 / steps[window])
        average.lead_by_side += (lead * side - average.lead_by_side) * (1 / steps[window])


@inline
def _remember(settings: _Settings, memory: _Memory, observation: Floats) -> None:
    serving, top = int(observation[0]), int(settings.max_level)
    rate, speed, step = int(settings.arrival_rate), int(settings.speed), int(settings.completions)
    if rate > 0:
        excess = observation[rate] * settings.mean_gap - 1
        memory.slow_rate += (excess - memory.slow_rate) * (1 / _RATE_STEPS)
    if speed > 0 and serving > 0:
        lead = observation[speed] / settings.paces_then_weights[min(serving, top)] - 1
        _remember_pace(settings, memory, serving, lead, _SPEED_STEPS)
    if step > 0:
        departed = 1 if observation[step + 1] >= 0 else 0
        during = min(serving + departed, top)
        lead = departed - observation[step] * settings.paces_then_weights[during]
        _remember_pace(settings, memory, during, lead, _COMPLETION_STEPS)


@inline
def _put(memory: _Memory, place: int, value: float) -> int:
    memory.inputs[place] = value
    return place + 1


@inline
def _write_inputs(settings: _Settings, memory: _Memory, observation: Floats) -> int:
    """Write the inputs to the memory, and count them."""
    serving, waiting, jobs = observation[0], observation[1], settings.mean_jobs
    size, residual = settings.mean_size, settings.mean_residual_size
    ages, rate = int(settings.ages), int(settings.arrival_rate)
    work, phase = int(settings.workload), int(settings.phase)
    place = _put(memory, 0, 1.0)
    for half in (2.0, 2 * jobs, 12 * jobs):
        place = _put(memory, place, waiting / (waiting + half))
    if ages > 0:
        young = middling = old = large = 0.0
        for job in range(int(serving)):
            age = observation[ages + job]
            young += age / (age + size)
            middling += age / (age + residual)
            old += age / (age + 10 * residual)
            large += age * age / (age * age + size * residual)
        for total in (young, middling, old, large):
            place = _put(memory, place, total / settings.unit)
    if rate > 0:
        for excess in (observation[rate] * settings.mean_gap - 1, memory.slow_rate):
            place = _put(memory, place, 2 * excess / (math.fabs(excess) + 2))
    if work > 0:
        for half in (jobs * residual, 6 * jobs * residual):
            place = _put(memory, place, observation[work] / (observation[work] + half))
    if phase > 0:
        for number in range(1, _PHASES + 1):
            place = _put(memory, place, 1.0 if observation[phase] == number else 0.0)
    if settings.speed + settings.completions > 0:
        for window in range(2):
            for lead in (memory.paces[window].lead, memory.paces[window].lead_by_side):
                place = _put(memory, place, lead / (math.fabs(lead) + 0.05))
    return place


@inline
def _write_more(more: _MoreSettings, memory: _Memory, observation: Floats, place: int) -> int:
    """Add the inputs of memory, and a tent at each knot, to those that end at ``place``."""
    settings, column = more.usual, int(more.memory)
    if column > 0:
        spare = observation[column] - observation[column + 1]
        # So many jobs would fill the memory, were all like those in service and the next in line.
        fitting = min((observation[0] + 1) / max(1 - spare, 1e-6), 2 * settings.level)
        place = _put(memory, place, (fitting - settings.level) / settings.unit)
        place = _put(memory, place, spare / (math.fabs(spare) + _LITTLE_SPARE))
    if more.has_knots:
        jobs, passed = observation[0] + observation[1], 1.0
        for knot in range(KNOTS - 1):
            low, high = more.knots[knot], more.knots[knot + 1]
            along = min(max((jobs - low) / (high - low), 0.0), 1.0)
            place, passed = _put(memory, place, passed - along), along
        place = _put(memory, place, passed)
    return place


@inline
def _is_spared(settings: _Settings, observation: Floats) -> bool:
    return settings.lazy > 0 and (observation[1] == 0 or observation[0] + observation[1] == 1)


@inline
def _level(settings: _Settings, memory: _Memory, observation: Floats, inputs: int) -> int:
    weights, total = int(settings.max_level) + 1, 0.0
    for place in range(inputs):
        total += settings.paces_then_weights[weights + place] * memory.inputs[place]
    if observation[1] > settings.longest_queue:
        total = 0.0
    level = settings.level + settings.unit * total + 0.5
    return math.floor(min(max(level, 1), settings.max_level))


@compile_rule
def _rule(settings: _Settings, memory: _Memory, observation: Floats) -> int:
    _remember(settings, memory, observation)
    if _is_spared(settings, observation):
        return 1
    return _level(settings, memory, observation, _write_inputs(settings, memory, observation))


@compile_rule
def _rule_with_more(more: _MoreSettings, memory: _Memory, observation: Floats) -> int:
    _remember(more.usual, memory, observation)
    if _is_spared(more.usual, observation):
        return 1
    inputs = _write_more(more, memory, observation, _write_inputs(more.usual, memory, observation))
    return _level(more.usual, memory, observation, inputs)


def knots_around(threshold: int) -> list[float]:
    """Numbers of jobs between which a level is interpolated, closest where the cost turns."""
    return [threshold + offset * max(threshold, 10) / 20 for offset in _KNOT_OFFSETS]


def pace_feature(features: Sequence[str]) -> str | None:
    """The feature, if any, from which the policy follows the server's pace."""
    return next((name for name in _PACE_FEATURES if name in features), None)


@dataclass
class SearchInputs(Aid):
    """The inputs of a linear policy, with the scales that were measured for them.

    ``paces`` has the usual speed, or rate of completions, at each level from 0 to ``max_level``.
    ``mixing`` turns the bounded inputs into those that the weights multiply. A queue far longer
    than any that training saw is served at ``level``, which is known to carry the load. Any
    ``knots`` are numbers of jobs, each with an input that falls to zero at its neighbours.
    """

    features: Sequence[str]
    max_level: int
    level: int
    mean_jobs: float
    mean_gap: float
    mean_size: float
    mean_residual_size: float
    paces: Sequence[float]
    mixing: Sequence[Sequence[float]] = ()
    knots: Sequence[float] = ()

    def __post_init__(self) -> None:
        if len(self.paces) != self.max_level + 1:
            raise ValueError("there must be a pace for each level")
        if len(self.knots) not in (0, KNOTS):
            raise ValueError(f"there must be {KNOTS} knots, or none")
        self.count = 4 + sum(_COUNTS.get(name, 0) for name in self.features)
        self.count += 4 if pace_feature(self.features) else 0
        self.count += len(self.knots) + 2 * ("memory" in self.features)
        self.unit = level_unit(self.level)
        self.longest_queue = math.ceil(_LONGEST_QUEUE * max(self.mean_jobs, 1))
        self.longest_queue = max([self.longest_queue, *map(math.ceil, self.knots)])
        self.remembered = [n for n in self.features if n in ("arrival_rate", *_PACE_FEATURES)]
        self._mixing = np.array(self.mixing) if len(self.mixing) else np.eye(self.count)

    @cached_property
    def _named(self) -> dict[str, float]:
        """The settings that every policy on these inputs has."""
        spans = feature_columns(self.features, self.max_level)
        columns = {name: spans[name].start for name in _COUNTS if name in spans}
        if pace := pace_feature(self.features):
            columns["speed" if pace == "speed" else "completions"] = spans[pace].start
        levels = "level", "unit", "max_level", "longest_queue"
        scales = "mean_jobs", "mean_gap", "mean_size", "mean_residual_size"
        return columns | {name: getattr(self, name) for name in (*levels, *scales)}

    def policy(self, weights: ArrayLike, *, lazy: bool = True) -> CompiledPolicy:
        """The policy with these weights. A ``lazy`` one gives level 1 where no level matters."""
        mixed = np.asarray(weights, float) @ self._mixing
        numbers = np.append(self.paces, mixed)
        settings = pack(_Settings, lazy=lazy, paces_then_weights=numbers, **self._named)
        more, memory = [], feature_columns(self.features, self.max_level).get("memory")
        if memory or self.knots:
            knots = self.knots or [0.0] * KNOTS
            more = [bool(self.knots), *knots, memory.start if memory else 0]
        return CompiledPolicy(
            _rule_with_more if more else _rule,
            np.append(more, settings),
            pack(_Memory, inputs=np.zeros(self.count)),
            self.features,
            idle_features=self.remembered or None,
            columns=observation_width(self.features, self.max_level),
        )

    def read(self, observations: Array, state: Any = None) -> tuple[Array, Any]:
        """The inputs for a batch of plain observations, and the state for the next call."""
        state = self._reader.predict(observations, state)[1]
        return state[0][:, -self.count :] @ self._mixing.T, state

    @cached_property
    def _reader(self) -> CompiledPolicy:
        return self.policy(np.zeros(self.count), lazy=False)

    def action(self, actions: Array, observations: Array) -> Array:
        offsets = np.where(
            observations[:, 1] > self.longest_queue, 0, self.unit * np.ravel(actions)
        )
        return np.floor(self.level + offsets + 0.5).clip(1, self.max_level).astype(int)


class LinearModel:
    """A linear policy's weights, as a model of plain observations."""

    def __init__(self, inputs: SearchInputs, weights: ArrayLike) -> None:
        self.inputs, self.weights = inputs, np.array(weights, float).reshape(inputs.count)
        self._policy = inputs.policy(self.weights, lazy=False)
        self.memoryless = not inputs.remembered

    def compile_with(self, aids: Sequence[Aid], features: Sequence[str]) -> CompiledPolicy | None:
        """The policy for the compiled loop; None if an aid stands between it and the queue."""
        return None if aids else self.inputs.policy(self.weights)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """The levels, and the moving averages if the policy keeps any."""
        levels, state = self._policy.predict(observation, state, episode_start)
        return levels, None if self.memoryless else state
