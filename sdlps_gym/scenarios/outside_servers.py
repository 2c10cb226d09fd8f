"""Servers unlike those of ``random_server``, to test a policy outside the family it was made on.

Nothing may be trained or tuned on them, so they are no ``Family``.
"""

from typing import Any

import numpy as np
from numpy.random import Generator

from sdlps_gym.arrays import Floats
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.spec import whole_number
from sdlps_gym.scenarios.random_servers import SHARED, of_kind

_STREAM = 0x0075DE  # keeps the draws apart from the family's, and from the jobs'
_HIGHEST_LEVELS = (24, 64, 128, 400, 600)
_SIZES = (
    ("weibull", 0.5),
    ("weibull", 3),
    ("weibull", 10),
    ("bounded-pareto", 2),
    ("bounded-pareto", 15),
)
_GAPS = (("deterministic", 0), ("gamma", 0.25), ("lognormal", 2), ("hyperexponential", 4))


def outside_server(seed: int, kind: str = SHARED) -> Scenario:
    """The fixed server outside the family that has this seed.

    Its curve's shape, its highest level, its sizes and its arrivals all differ from the family's.
    """
    sequence = np.random.SeedSequence(whole_number("seed", seed, 0), spawn_key=(_STREAM,))
    generator = np.random.default_rng(sequence)
    highest = _HIGHEST_LEVELS[generator.integers(len(_HIGHEST_LEVELS))]
    shape, speeds = _curve(generator, highest)
    distribution, scv = _SIZES[generator.integers(len(_SIZES))]
    mean_size = 10 ** generator.uniform(-3, 2)
    traffic, arrivals = _arrivals(generator, mean_size)
    shared = Scenario.from_dict(
        {
            "name": f"outside-{seed}",
            "description": f"{shape}; {traffic}; {distribution} sizes of SCV {scv}",
            "server": {"rates": speeds.tolist()},
            "arrivals": arrivals,
            "sizes": {"distribution": distribution, "mean": mean_size, "scv": scv},
        }
    )
    return of_kind(shared, kind)


def _arrivals(generator: Generator, mean_size: float) -> tuple[str, dict[str, Any]]:
    distribution, scv = _GAPS[generator.integers(len(_GAPS))]
    load = generator.uniform(0.5, 0.9)
    arrivals: dict[str, Any] = {"distribution": distribution, "scv": scv}
    words = f"{distribution} gaps of SCV {scv} at load {load:.2f}"
    if generator.random() < 0.5:  # The load that was drawn is then that of the day's peak.
        amplitude = generator.uniform(0.2, 0.6)
        load /= 1 + amplitude
        period = generator.uniform(20_000, 100_000) * mean_size / load
        arrivals["schedule"] = {"kind": "sinusoid", "amplitude": amplitude, "period": period}
        words += " at the peak of a daily cycle"
    return words, arrivals | {"rate": load / mean_size}


def _curve(generator: Generator, highest: int) -> tuple[str, Floats]:
    """One of five shapes, in words and as speeds with a peak of one."""
    knee = 2 * (highest / 8) ** generator.random()
    x = np.arange(1.0, highest + 1) / knee
    match generator.integers(5):
        case 0:
            shape, speeds = "plateau", 1 - np.exp(-2 * x)
        case 1:
            rise, fall = generator.uniform(0.4, 1), generator.uniform(0.2, 1)
            shape, speeds = "ridge", np.minimum(x**rise, x**-fall)
        case 2:
            floor = generator.uniform(0.05, 0.2)
            shape, speeds = "collapse", np.minimum(x, floor + (1 - floor) * np.exp(1 - x))
        case 3:
            second = generator.uniform(0.7, 1.4) * np.exp(-8 * np.log(x / 3) ** 2)
            shape, speeds = "two humps", np.maximum(2 * x / (1 + x**2), second)
        case _:  # As when jobs are served in rounds of `knee`, and the last round is not full.
            loss = generator.uniform(0.02, 0.2)
            shape, speeds = "saw", x / np.ceil(x) / (1 + loss * (np.ceil(x) - 1))
    return f"{shape} with its knee at {knee:.1f} of {highest} levels", speeds / speeds.max()
