"""A feed-forward network, with its scaling and its aids, as a rule for the compiled loop."""

import math
from collections.abc import Sequence
from typing import Any

import numba
import numpy as np
from torch import nn

from sdlps_agents.aids.basic import AdmitOrHold, Aid, ObservationScaling, StableLevels
from sdlps_gym import CompiledPolicy, compile_rule
from sdlps_gym.engine.fields import Fields, Rest, pack
from sdlps_gym.engine.jit import at, inline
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


@numba.njit(_nrt=False, error_model="numpy", fastmath={"contract"}, forceinline=False)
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


@compile_rule
def _rule(settings: _Network, memory: Any, observation: Any) -> int:
    serving, lowest, highest = int(observation[0]), int(settings.lowest), int(settings.highest)
    if settings.one_by_one and not lowest <= serving < highest:
        return lowest if serving < lowest else highest  # Both actions give this level.
    _scale(settings, memory, observation)
    start, source, target = 3 * int(settings.inputs), 0, int(settings.widest)
    actions = 0
    for _ in range(int(settings.layers)):
        actions = int(settings.numbers[start + 1])
        start = _layer(settings.numbers, start, memory, source, target)
        source, target = target, source
    best = 0
    for action in range(1, actions):
        if memory[source + action] > memory[source + best]:
            best = action
    return min(max(serving + best if settings.one_by_one else best, lowest), highest)


def compile_network(
    layers: Sequence[nn.Module], aids: Sequence[Aid], features: Sequence[str]
) -> CompiledPolicy | None:
    """The greedy policy of these layers; None if a layer or an aid is of another kind."""
    kinds: list[type] = [type(aid) for aid in aids]
    known = all(type(layer) in (nn.Linear, *_ACTIVATIONS) for layer in layers)
    if not known or kinds != [kind for kind in _AIDS if kind in kinds]:
        return None
    found: dict[type, Any] = dict(zip(kinds, aids, strict=True))
    linear = [(i, layer) for i, layer in enumerate(layers) if isinstance(layer, nn.Linear)]
    inputs = linear[0][1].in_features
    scales = np.tile([1.0, 0.0, 1.0], inputs)
    if scaling := found.get(ObservationScaling):
        scales = np.column_stack((scaling.units, scaling.centres, scaling.spreads)).ravel()
    if len(scales) != 3 * inputs:
        return None

    parts = []
    for place, layer in linear:
        after = type(layers[place + 1]) if place + 1 < len(layers) else nn.Identity
        weights = np.pad(
            layer.weight.detach().numpy().T, ((0, -layer.in_features % _GROUP), (0, 0))
        )
        shape = *weights.shape, _ACTIVATIONS.index(after)
        parts += [np.array(shape), layer.bias.detach().numpy(), weights.ravel()]
    widest = max(inputs, *(layer.out_features for _, layer in linear)) + _GROUP

    bounds = found.get(StableLevels, StableLevels(1, MAX_LEVELS))
    top = found[AdmitOrHold].max_level if AdmitOrHold in found else MAX_LEVELS
    lowest, highest = max(bounds.lowest, 1), min(bounds.highest, top)
    settings = pack(
        _Network,
        inputs=inputs,
        layers=len(linear),
        widest=widest,
        scaled=bool(scaling),
        one_by_one=AdmitOrHold in found,
        lowest=lowest,
        highest=highest,
        numbers=np.concatenate((scales, *parts)),
    )
    memory = np.zeros(2 * widest)
    return CompiledPolicy(_rule, settings, memory, features, idle_features=None, columns=inputs)
