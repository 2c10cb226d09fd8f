"""A wide family of servers and workloads, for policies that must cope without being told which."""

from typing import Any

import numpy as np
from numpy.random import Generator

from sdlps_gym.arrays import Floats
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.spec import FieldError, suggest, whole_number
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
_SURGE_STREAM = 0x5D26E5
_STREAM = 0x5E12FE  # keeps a server's draws apart from those of an environment with the same seed

LINES: dict[str, tuple[str, int, float | None]] = {
    "none": ("oldest", 0, None),
    "oldest": ("oldest", 1000, 1.0),
    "oldest-short": ("oldest", 1000, 0.1),
    "newest": ("newest", 1000, 0.5),
}
"""The lines of servers with surges: the order, ``max_waiting``, and the time-out in deadlines."""

KINDS = SHARED, ON_ENTRY = "shared", "on-entry"
"""The kinds of server that have a curve."""


def random_server(seed: int, changing: bool = False, kind: str = SHARED) -> Scenario:
    """The server of the family that has this seed. A ``changing`` one has two curves in turn.

    A fixed server and a changing one have nothing in common, even for the same seed. ``kind`` is
    ``"shared"`` or ``"on-entry"``, and changes nothing else.
    """
    seed, changing = whole_number("seed", seed, 0), _flag(changing)
    generator = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(_STREAM, changing)))
    return of_kind(Scenario.from_dict(_draw(generator, changing, _name(seed, changing))), kind)


def surging_server(
    seed: int, changing: bool = False, line: str = "newest", kind: str = SHARED
) -> Scenario:
    """A server like those of ``random_server``, with surges that overload it, and a deadline.

    ``line`` is one of ``LINES``, and changes nothing else. For the same seed, the server has
    nothing in common with that of ``random_server``.
    """
    seed, changing = whole_number("seed", seed, 0), _flag(changing)
    sequence = np.random.SeedSequence(seed, spawn_key=(_SURGE_STREAM, changing))
    name = f"{_name(seed, changing)}/{_line(line)}"
    return of_kind(_draw_surging(np.random.default_rng(sequence), changing, line, name), kind)


def of_kind(shared: Scenario, kind: str) -> Scenario:
    """A scenario with a shared server, on a server of one of the ``KINDS`` and named for it."""
    if not isinstance(kind, str) or kind not in KINDS:
        raise FieldError("kind", f"{kind!r:.60} is unknown; {suggest(kind, KINDS)}")
    if kind == SHARED:
        return shared
    # `replace` would validate the curves again, which takes as long as drawing them.
    server = shared.server.model_copy(update={"kind": kind})
    return shared.model_copy(update={"name": f"{shared.name}/{kind}", "server": server})


class RandomServers(Family):
    """As an environment's ``scenario``: each reset draws another fixed or ``changing`` server."""

    def __init__(self, changing: bool = False) -> None:
        self.changing = _flag(changing)
        self.base = self.draw(np.random.default_rng(0))

    def draw(self, generator: Generator) -> Scenario:
        return Scenario.from_dict(_draw(generator, self.changing, "random-server"))


class SurgingServers(RandomServers):
    """As ``RandomServers``, for the servers of ``surging_server`` with this ``line``."""

    def __init__(self, changing: bool = False, line: str = "newest") -> None:
        self.line = _line(line)
        super().__init__(changing)

    def draw(self, generator: Generator) -> Scenario:
        return _draw_surging(generator, self.changing, self.line, "surging-server")


def _name(seed: int, changing: bool) -> str:
    return f"{'changing' if changing else 'fixed'}-{seed}"


def _line(name: Any) -> str:
    if not isinstance(name, str) or name not in LINES:
        raise FieldError("line", f"{name!r:.60} is unknown; {suggest(name, LINES)}")
    return name


def _flag(changing: Any) -> bool:
    if not isinstance(changing, bool | np.bool_):
        raise FieldError("changing", f"must be True or False, not {changing!r:.60}")
    return bool(changing)


def _draw(generator: Generator, changing: bool, name: str) -> dict[str, Any]:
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
    return labels | {"server": server, "arrivals": arrivals, "sizes": sizes}


def _draw_surging(generator: Generator, changing: bool, line: str, name: str) -> Scenario:
    fields = _draw(generator, changing, name)
    server, mean_size = fields["server"], fields["sizes"]["mean"]
    calm, surge = generator.uniform(0.5, 0.8), _log_uniform(generator, 1.2, 3)
    spell = generator.uniform(3000, 12_000) * mean_size / calm
    rates = [calm / mean_size, surge / mean_size]
    schedule = {"kind": "bursts", "rates": rates, "durations": [spell, spell / 3]}
    curves = server["schedule"]["curves"] if changing else [server]
    patience = _log_uniform(generator, 5, 50)
    deadline = patience * mean_size / min(curve["rates"][0] for curve in curves)
    order, max_waiting, share = LINES[line]
    shape, _, sizes = fields["description"].split("; ")
    traffic = f"load {calm:.2f} with surges to {surge:.2f}"
    own = {
        "description": f"{shape}; {traffic}; {sizes}; a deadline of {patience:.0f} lone latencies",
        "arrivals": {"schedule": schedule},
        "line": {"order": order, "max_waiting": max_waiting, "timeout": share and share * deadline},
        "clients": {"deadline": deadline},
    }
    return Scenario.from_dict(fields | own)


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
