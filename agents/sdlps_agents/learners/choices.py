"""A network that says "admit" or "wait" to one job at a time, as a policy that gives levels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from sdlps_agents.aids.basic import Aid, Array, ObservationScaling, level_unit
from sdlps_agents.search.survey import Survey
from sdlps_gym import CompiledPolicy, compile_rule
from sdlps_gym.compiling.fields import Fields, Rest, pack
from sdlps_gym.compiling.jit import inline
from sdlps_gym.engine.observation import feature_columns
from sdlps_gym.policies.layers import Layer, flatten, run_layers

_LONGEST_QUEUE, _LEAST_USUAL = 10, 5.0  # in usual numbers of jobs; and in jobs
_NEAR, _FAR = 1.5, 0.3  # distances from a threshold: in jobs, and as a share of the usual number
_LITTLE_SPARE, _MUCH_SPARE = 0.03, 0.2  # as shares of the memory


class _Settings(Fields):
    columns: float  # of the plain observation
    level: float
    max_level: float
    longest_queue: float
    usual_jobs: float
    threshold: float  # below zero, there is none
    memory: float  # the feature's column, or zero
    proxy_gain: float  # what an admission adds to the workload proxy
    layers: float
    widest: float
    numbers: Rest  # each column's unit, centre and spread, and then the layers


@inline
def _write_inputs(settings: _Settings, values: Any, observation: Any, admitted: int) -> None:
    """The network's inputs, as they would be once so many more jobs are in service."""
    numbers, place = settings.numbers, int(settings.columns)
    for column in range(place):
        values[column] = observation[column]
    values[0] += admitted
    values[1] -= admitted
    values[2] += admitted * settings.proxy_gain
    for column in range(place):
        value = values[column]
        if column:
            value = math.log(1 + value / numbers[3 * column]) if value > 0 else 0.0
        values[column] = (value - numbers[3 * column + 1]) / numbers[3 * column + 2]
    jobs, memory = observation[0] + observation[1], int(settings.memory)
    values[place] = jobs / settings.usual_jobs - 1
    if settings.threshold >= 0:
        beyond = jobs - settings.threshold - 0.5
        values[place + 1] = math.tanh(beyond / _NEAR)
        values[place + 2] = math.tanh(beyond / (_FAR * settings.usual_jobs))
        place += 2
    if memory > 0:
        spare = observation[memory] - observation[memory + 1]
        values[place + 1] = 2 * spare / (math.fabs(spare) + _LITTLE_SPARE) - 1
        values[place + 2] = 2 * spare / (math.fabs(spare) + _MUCH_SPARE) - 1


@compile_rule
def _reading_rule(settings: _Settings, memory: Any, observation: Any) -> int:
    _write_inputs(settings, memory, observation, 0)
    return 0


@compile_rule
def _rule(settings: _Settings, memory: Any, observation: Any) -> int:
    serving, waiting, column = int(observation[0]), int(observation[1]), int(settings.memory)
    if waiting > settings.longest_queue:
        return int(settings.level)
    level, most = max(serving, 1), min(serving + waiting, int(settings.max_level))
    if column > 0:  # What the job after the next would need cannot be seen.
        most = min(most, serving + (observation[column + 1] <= observation[column]))
    start, layers, widest = 3 * int(settings.columns), int(settings.layers), int(settings.widest)
    while level < most:
        _write_inputs(settings, memory, observation, level - serving)
        wait, _ = run_layers(settings.numbers, start, layers, widest, memory)
        if memory[wait + 1] <= memory[wait]:
            break
        level += 1
    return level


@dataclass
class ChoiceInputs(Aid):
    """What the network sees, with the scales that were measured for it.

    ``scales`` has the unit, centre and spread of each column, as in ``ObservationScaling``. The
    network also sees the number of jobs against ``usual_jobs`` and any ``threshold``, and the
    memory that would stay free. A queue of over ``longest_queue`` is served at ``level``.
    """

    features: Sequence[str]
    max_level: int
    level: int
    longest_queue: int
    usual_jobs: float
    threshold: int | None
    proxy_gain: float
    scales: Sequence[Sequence[float]]

    def __post_init__(self) -> None:
        memory = feature_columns(self.features, self.max_level).get("memory")
        self.memory_column = memory.start if memory else 0
        self.count = len(self.scales) + 1 + 2 * (self.threshold is not None) + 2 * bool(memory)
        self._reader = self._policy(_reading_rule, {"widest": self.count}, np.zeros(0), self.count)

    @classmethod
    def measured(cls, survey: Survey, features: Sequence[str]) -> Self:
        """For the queue of this survey."""
        level, usual = survey.level, max(survey.threshold or 0, survey.mean_jobs, _LEAST_USUAL)
        scaling = ObservationScaling.around(survey, level, features)
        scales = np.column_stack((scaling.units, scaling.centres, scaling.spreads))
        scales[0, 2], scales[1, 1] = 3 * level_unit(level), math.log(usual) - 1
        scales[2] = survey.mean_size * usual, 0.7, 0.5
        gain, longest = survey.mean_residual_size - survey.mean_size, _LONGEST_QUEUE * usual
        limits = survey.max_level, level, math.ceil(longest)
        return cls(features, *limits, usual, survey.threshold, gain, scales.tolist())

    def observation_space(self, space: spaces.Box) -> spaces.Box:
        largest = np.finfo(np.float32).max
        return spaces.Box(-largest, largest, (self.count,))

    def observation(self, observations: Array) -> Array:
        return self._reader.predict(observations)[1][0].astype(np.float32)

    def policy(self, layers: Sequence[Layer]) -> CompiledPolicy:
        """The policy that admits jobs until these layers prefer to wait."""
        shape, weights = flatten(layers)
        if (shape.pop("inputs"), len(layers[-1].biases)) != (self.count, 2):
            raise ValueError(f"the network must have {self.count} inputs and two outputs")
        return self._policy(_rule, shape, weights, 2 * shape["widest"])

    def _policy(
        self, rule: Any, shape: dict[str, int], weights: Array, room: int
    ) -> CompiledPolicy:
        named = "level", "max_level", "longest_queue", "usual_jobs", "proxy_gain"
        settings = pack(
            _Settings,
            **{name: getattr(self, name) for name in named},
            **shape,
            columns=len(self.scales),
            threshold=-1 if self.threshold is None else self.threshold,
            memory=self.memory_column,
            numbers=np.append(self.scales, weights),
        )
        return CompiledPolicy(
            rule,
            settings,
            np.zeros(room),
            self.features,
            idle_features=None,
            columns=len(self.scales),
        )


class ChoiceModel:
    """The greedy policy of such a network, as a model of plain observations."""

    memoryless = True

    def __init__(self, inputs: ChoiceInputs, layers: Sequence[Layer]) -> None:
        self.inputs, self._policy = inputs, inputs.policy(layers)

    def compile_with(self, aids: Sequence[Aid], features: Sequence[str]) -> CompiledPolicy | None:
        """The policy for the compiled loop; None if an aid stands between it and the queue."""
        return None if aids else self._policy

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, None]:
        """The level for one observation, or for each of a batch."""
        return self._policy.predict(observation)[0], None
