"""A wide family of servers and workloads, for policies that must cope without being told which."""

from typing import Any

import numpy as np
from numpy.random import Generator

from sdlps_gym.arrays import Floats
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.spec import FieldError, whole_number
from sdlps_gym.scenarios.family import Family

LEVELS = 256

_SIZES = (
    ("gamma", 0.25),
    ("gamma", 1),
    ("hyperexponential", 4),
    ("hyperexponential", 19),
    ("lognormal", 1),
    ("lognormal", 4),
    ("lognormal", 10),
)
_STREAM = 0x5E12FE  # keeps a server's draws apart from those of an environment with the same seed


def random_server(seed: int, changing: bool = False) -> Scenario:
    """The server of the family that has this seed. A ``changing`` one has two curves in turn.

    A fixed server and a changing one have nothing in common, even for the same seed.
    """
    seed, changing = whole_number("seed", seed, 0), _flag(changing)
    generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAM, changing)))
    return _draw(generator, changing, f"{'changing' if changing else 'fixed'}-{seed}")


class RandomServers(Family):
    """As an environment's ``scenario``: each reset draws another fixed or ``changing`` server."""

    def __init__(self, changing: bool = False) -> None:
        self.changing = _flag(changing)
        self.base = self.draw(np.random.default_rng(0))

    def draw(self, generator: Generator) -> Scenario:
        return _draw(generator, self.changing, "random-server")


def _flag(changing: Any) -> bool:
    if not isinstance(changing, bool | np.bool_):
        raise FieldError("changing", f"must be True or False, not {changing!r:.60}")
    return bool(changing)


def _draw(generator: Generator, changing: bool, name: str) -> Scenario:
    knee = _log_uniform(generator, 2.5, 48)
    shape, speeds = _curve(generator, knee)
    distribution, scv = _SIZES[generator.integers(len(_SIZES))]
    mean_size = _log_uniform(generator, 0.001, 100)
    bursty = generator.random() < 0.3
    load = generator.uniform(0.5, 0.8 if bursty else 0.9)
    rate = load / mean_size
    arrivals: dict[str, Any] = {"rate": rate}
    if bursty:  # A fifth of the time at 1.5 times the mean rate.
        rates, durations = [0.875 * rate, 1.5 * rate], [800 / rate, 200 / rate]
        arrivals["schedule"] = {"kind": "bursts", "rates": rates, "durations": durations}
    server: dict[str, Any] = {"rates": speeds.tolist()}
    if changing:
        moved = max(knee * generator.uniform(2, 4) ** generator.choice((-1, 1)), 1.0)
        other_shape, other = _curve(generator, moved)
        curves = [server, {"rates": (other * generator.uniform(1, 1.3)).tolist()}]
        durations = [generator.uniform(10_000, 40_000) / rate] * 2
        server = {"schedule": {"kind": "bursts", "durations": durations, "curves": curves}}
        shape += f", in turn with {other_shape}"
    sizes = {"distribution": distribution, "mean": mean_size, "scv": scv}
    traffic = f"{'bursts' if bursty else 'Poisson arrivals'} at load {load:.2f}"
    labels = {"name": name, "description": f"{shape}; {traffic}; {distribution} sizes of SCV {scv}"}
    return Scenario.from_dict(labels | {"server": server, "arrivals": arrivals, "sizes": sizes})


def _curve(generator: Generator, knee: float) -> tuple[str, Floats]:
    """One of three shapes, in words and as speeds with a peak of one."""
    n = np.arange(1.0, LEVELS + 1)
    match generator.integers(3):
        case 0:  # The Universal Scalability Law.
            contention = generator.uniform(0, 0.3)
            coherency = (1 - contention) / knee**2
            shape, speeds = "hump", n / (1 + (n - 1) * (contention + coherency * n))
        case 1:
            loss = _log_uniform(generator, 0.005, 0.3)
            shape, speeds = "cores", np.minimum(n, knee) / (1 + loss * np.maximum(n / knee - 1, 0))
        case _:
            edge = generator.uniform(1.2, 2.5) * knee
            shape, speeds = "cliff", n / (n + knee / 3) * (0.4 + 0.6 / (1 + (n / edge) ** 8))
    return f"{shape} with its knee at {knee:.1f}", speeds / speeds.max()


def _log_uniform(generator: Generator, low: float, high: float) -> float:
    return low * (high / low) ** generator.random()
