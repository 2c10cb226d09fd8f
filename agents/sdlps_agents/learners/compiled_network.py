"""A feed-forward network, with its scaling and its aids, as a rule for the compiled loop."""

import math
from collections.abc import Sequence
from itertools import count, takewhile
from typing import Any

import numpy as np

from sdlps_agents.aids.basic import (
    AdmitOrHold,
    Aid,
    IntervalLevels,
    Normalisation,
    ObservationScaling,
    StableLevels,
)
from sdlps_gym import CompiledPolicy, compile_rule
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import Fields, Rest, pack
from sdlps_gym.compiling.jit import inline
from sdlps_gym.model.server import MAX_LEVELS
from sdlps_gym.policies.layers import Layer, flatten, layers_of, run_layers

_AIDS = (ObservationScaling, AdmitOrHold, StableLevels)


class _Network(Fields):
    """The settings. The memory is only room for two layers' values."""

    inputs: float
    layers: float
    widest: float
    scaled: float
    one_by_one: float
    lowest: float
    highest: float
    # Each input's unit, centre and spread; each layer's rows, columns, activation, biases, weights.
    numbers: Rest


@inline
def _scale(settings: _Network, values: Any, observation: Any) -> None:
    for column in range(int(settings.inputs)):
        value, place = observation[column], 3 * column
        if settings.scaled and column:
            value = math.log(1 + value / settings.numbers[place]) if value > 0 else 0.0
        values[column] = (value - settings.numbers[place + 1]) / settings.numbers[place + 2]


@compile_rule
def _rule(settings: _Network, memory: Any, observation: Any) -> int:
    serving, lowest, highest = int(observation[0]), int(settings.lowest), int(settings.highest)
    if settings.one_by_one and not lowest <= serving < highest:
        return lowest if serving < lowest else highest  # Both actions give this level.
    _scale(settings, memory, observation)
    start, layers, widest = 3 * int(settings.inputs), int(settings.layers), int(settings.widest)
    source, actions = run_layers(settings.numbers, start, layers, widest, memory)
    best = 0
    for action in range(1, actions):
        if memory[source + action] > memory[source + best]:
            best = action
    return min(max(serving + best if settings.one_by_one else best, lowest), highest)


class _IntervalNetwork(Fields):
    inputs: float
    layers: float
    widest: float
    limit: float
    max_level: float
    numbers: Rest  # each input's mean and spread, and then the layers


@compile_rule
def _interval_rule(settings: _IntervalNetwork, memory: Any, observation: Any) -> int:
    numbers, inputs = settings.numbers, int(settings.inputs)
    for column in range(inputs):
        value = (observation[column] - numbers[2 * column]) / numbers[2 * column + 1]
        memory[column] = min(max(value, -settings.limit), settings.limit)
    output, _ = run_layers(numbers, 2 * inputs, int(settings.layers), int(settings.widest), memory)
    action = min(max(memory[output], -1.0), 1.0)
    return int(np.rint(settings.max_level ** ((action + 1) / 2)))


def compile_network(
    modules: Sequence[Any], aids: Sequence[Aid], features: Sequence[str]
) -> CompiledPolicy | None:
    """The greedy policy of these torch modules; None if one, or an aid, is of another kind."""
    if not (layers := layers_of(modules)):
        return None
    found: dict[type, Any] = {type(aid): aid for aid in aids}
    kinds, (shape, weights) = [type(aid) for aid in aids], flatten(layers)
    if kinds == [Normalisation, IntervalLevels]:
        rule, settings = _interval_rule, _interval_settings(found, shape, weights)
    elif kinds == [kind for kind in _AIDS if kind in kinds]:
        if ObservationScaling in found and len(found[ObservationScaling].units) != shape["inputs"]:
            return None
        rule, settings = _rule, _settings(found, shape, weights)
    else:
        return None
    memory, columns = np.zeros(2 * shape["widest"]), shape["inputs"]
    return CompiledPolicy(rule, settings, memory, features, idle_features=None, columns=columns)


def _interval_settings(aids: dict[type, Any], shape: dict[str, int], weights: Floats) -> Floats:
    scaling, top = aids[Normalisation], aids[IntervalLevels].max_level
    numbers = np.append(np.column_stack((scaling.means, scaling.spreads)), weights)
    return pack(_IntervalNetwork, **shape, limit=scaling.limit, max_level=top, numbers=numbers)


def _settings(aids: dict[type, Any], shape: dict[str, int], weights: Floats) -> Floats:
    scales = np.tile([1.0, 0.0, 1.0], shape["inputs"])
    if scaling := aids.get(ObservationScaling):
        scales = np.column_stack((scaling.units, scaling.centres, scaling.spreads)).ravel()
    bounds = aids.get(StableLevels, StableLevels(1, MAX_LEVELS))
    top = aids[AdmitOrHold].max_level if AdmitOrHold in aids else MAX_LEVELS
    return pack(
        _Network,
        **shape,
        scaled=bool(scaling),
        one_by_one=AdmitOrHold in aids,
        lowest=max(bounds.lowest, 1),
        highest=min(bounds.highest, top),
        numbers=np.append(scales, weights),
    )


def actor_layers(weights: dict[str, Any], activation: str) -> list[Layer]:
    """The actor of Stable-Baselines3's ``ActorCriticPolicy``, from its parameters."""
    names = (f"mlp_extractor.policy_net.{place}" for place in count(0, 2))
    hidden = takewhile(lambda name: f"{name}.weight" in weights, names)
    parts = [*((name, activation) for name in hidden), ("action_net", "Identity")]
    return [Layer(weights[f"{n}.weight"], weights[f"{n}.bias"], after) for n, after in parts]
