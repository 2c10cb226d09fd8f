"""The layers of a feed-forward network as plain numbers, for a rule to run. This loads no torch."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.jit import at, inline, piece
from sdlps_gym.packages import package

ACTIVATIONS = ("Identity", "ReLU", "Tanh", "LeakyReLU", "ELU", "SiLU", "Sigmoid", "GELU")
"""By their names in ``torch.nn``."""

_NONE, _RELU, _TANH, _LEAKY, _ELU, _SILU, _SIGMOID, _GELU = range(len(ACTIVATIONS))
_DEFAULTS = {"negative_slope": 0.01, "alpha": 1.0, "approximate": "none"}
_GROUP = 4  # rows of weights that are added in one pass; layers are padded to whole groups


class Layer(NamedTuple):
    """Weights with a row for each output, as torch holds them, and what follows the sums."""

    weights: Floats
    biases: Floats
    activation: str = "Identity"


def action_modules(network: Any) -> list[Any]:
    """The torch modules from the features of a stock SB3 policy network to its greedy action."""
    import torch

    if hasattr(network, "q_net"):
        modules = list(network.q_net.q_net)
    elif hasattr(network, "actor"):
        head = network.actor.mu  # Under gSDE it is a layer and a clip; in TD3 it is all of them.
        head = head if isinstance(head, torch.nn.Sequential) else [head]
        modules = [*getattr(network.actor, "latent_pi", ()), *head]
    elif not hasattr(network, "mlp_extractor"):  # ARS
        modules = list(network.action_net)
    else:
        modules = [*network.mlp_extractor.policy_net, network.action_net]
    squashed = network.squash_output and not isinstance(modules[-1], torch.nn.Tanh)
    return modules + [torch.nn.Tanh()] * squashed


def layers_of(modules: Sequence[Any]) -> list[Layer] | None:
    """These torch modules as layers; None if one is of another kind."""
    layers: list[Layer] = []
    for module in modules:
        name = type(module).__name__
        changed = any(getattr(module, key, usual) != usual for key, usual in _DEFAULTS.items())
        if package(type(module)) != "torch" or changed:
            return None
        if name == "Linear" and module.bias is not None:
            layers.append(Layer(*(p.detach().cpu().numpy() for p in (module.weight, module.bias))))
        elif name in ACTIVATIONS and layers and layers[-1].activation == "Identity":
            layers[-1] = layers[-1]._replace(activation=name)
        else:
            return None
    return layers


def flatten(layers: Sequence[Layer]) -> tuple[dict[str, int], Floats]:
    """The network's sizes, and its layers as ``run_layers`` reads them."""
    parts = []
    for layer in layers:
        weights = np.pad(layer.weights.T, ((0, -layer.weights.shape[1] % _GROUP), (0, 0)))
        shape = *weights.shape, ACTIVATIONS.index(layer.activation)
        parts += [np.array(shape), layer.biases, weights.ravel()]
    inputs = layers[0].weights.shape[1]
    widest = max(inputs, *(len(layer.biases) for layer in layers)) + _GROUP
    return {"inputs": inputs, "layers": len(layers), "widest": widest}, np.concatenate(parts)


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
def run_layers(numbers: Any, start: int, layers: int, widest: int, values: Any) -> tuple[int, int]:
    """Take the first values through the layers, and say where the outputs are, and how many.

    ``values`` has room for twice the ``widest``.
    """
    source, target, outputs = 0, widest, 0
    for _ in range(layers):
        outputs = int(numbers[start + 1])
        start = _layer(numbers, start, values, source, target)
        source, target = target, source
    return source, outputs
