"""A feed-forward network, with its scaling and its aids, as a rule for the compiled loop."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import nn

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
from sdlps_gym.compiling.jit import at, inline, piece
from sdlps_gym.model.server import MAX_LEVELS

_AIDS = (ObservationScaling, AdmitOrHold, StableLevels)
_ACTIVATIONS = (nn.Identity, nn.ReLU, nn.Tanh, nn.LeakyReLU, nn.ELU, nn.SiLU, nn.Sigmoid, nn.GELU)
_NONE, _RELU, _TANH, _LEAKY, _ELU, _SILU, _SIGMOID, _GELU = range(len(_ACTIVATIONS))

_GROUP = 4  # rows of weights that are added in one pass; layers are padded to whole groups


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


@inline
def _activate(kind: int, value: float) -> float:
    if kind == _TANH:
        return 1 - 2 / (math.exp(2 * value) + 1)
    if kind == _LEAKY:
        return max(value, 0.01 * value)
    if kind == _ELU:
        return value if value > 0 else math.expm1(value)
    if kind == _GELU:
        return value * (1 + math.erf(value / math.sqrt(2))) / 2
    return (value if kind == _SILU else 1.0) / (1 + math.exp(-value))


@piece(fastmath={"contract"}, forceinline=False)
def _layer(numbers: Any, start: int, values: Any, source: int, target: int) -> int:
    """Apply the layer at ``start`` to the values at ``source``, and say where the next begins."""
    rows, columns, kind = int(numbers[start]), int(numbers[start + 1]), int(numbers[start + 2])
    out, biases, width = at(target), at(start + 3), at(columns)
    for j in range(width):
        values[out + j] = numbers[biases + j]
    for row in range(0, rows, _GROUP):
        a, b = values[source + row], values[source + row + 1]
        c, d = values[source + row + 2], values[source + row + 3]
        first = biases + at(row + 1) * width
        second, third, fourth = first + width, first + width + width, first + at(3) * width
        for j in range(width):
            near = a * numbers[first + j] + b * numbers[second + j]
            values[out + j] += near + c * numbers[third + j] + d * numbers[fourth + j]
    if kind == _RELU:
        for j in range(width):
            values[out + j] = max(values[out + j], 0.0)
    elif kind != _NONE:
        for j in range(width):
            values[out + j] = _activate(kind, values[out + j])
    return start + 3 + (rows + 1) * columns


@inline
def _run_layers(numbers: Any, start: int, layers: int, widest: int, values: Any) -> tuple[int, int]:
    """Take the first values through the layers, and say where the outputs are, and how many."""
    source, target, outputs = 0, widest, 0
    for _ in range(layers):
        outputs = int(numbers[start + 1])
        start = _layer(numbers, start, values, source, target)
        source, target = target, source
    return source, outputs


@compile_rule
def _rule(settings: _Network, memory: Any, observation: Any) -> int:
    serving, lowest, highest = int(observation[0]), int(settings.lowest), int(settings.highest)
    if settings.one_by_one and not lowest <= serving < highest:
        return lowest if serving < lowest else highest  # Both actions give this level.
    _scale(settings, memory, observation)
    start, layers, widest = 3 * int(settings.inputs), int(settings.layers), int(settings.widest)
    source, actions = _run_layers(settings.numbers, start, layers, widest, memory)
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
    output, _ = _run_layers(numbers, 2 * inputs, int(settings.layers), int(settings.widest), memory)
    action = min(max(memory[output], -1.0), 1.0)
    return int(np.rint(settings.max_level ** ((action + 1) / 2)))


def compile_network(
    layers: Sequence[nn.Module], aids: Sequence[Aid], features: Sequence[str]
) -> CompiledPolicy | None:
    """The greedy policy of these layers; None if a layer or an aid is of another kind."""
    if not all(type(layer) in (nn.Linear, *_ACTIVATIONS) for layer in layers):
        return None
    found: dict[type, Any] = {type(aid): aid for aid in aids}
    kinds, (shape, weights) = [type(aid) for aid in aids], _flatten(layers)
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


def _flatten(layers: Sequence[nn.Module]) -> tuple[dict[str, int], Floats]:
    """The network's sizes, and its layers as ``_layer`` reads them."""
    linear = [(i, layer) for i, layer in enumerate(layers) if isinstance(layer, nn.Linear)]
    parts = []
    for place, layer in linear:
        after = type(layers[place + 1]) if place + 1 < len(layers) else nn.Identity
        weights = np.pad(
            layer.weight.detach().numpy().T, ((0, -layer.in_features % _GROUP), (0, 0))
        )
        shape = *weights.shape, _ACTIVATIONS.index(after)
        parts += [np.array(shape), layer.bias.detach().numpy(), weights.ravel()]
    inputs = linear[0][1].in_features
    widest = max(inputs, *(layer.out_features for _, layer in linear)) + _GROUP
    return {"inputs": inputs, "layers": len(linear), "widest": widest}, np.concatenate(parts)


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
