"""The built-in scenarios, and the one way from a name, a path or an object to a ``Scenario``."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sdlps_gym.errors import InputError
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.spec import suggest

ScenarioLike = str | os.PathLike[str] | Scenario
DEFAULT_SCENARIO = "paper-scv4-0.8"

_PAPER_SERVER = {"curve": "quadratic", "rate": 1.25, "curvature": 1 / 150, "levels": 13}
_DATABASE = {"curve": "usl", "rate": 1.0, "contention": 0.05, "coherency": 0.015, "levels": 24}
_SCALABLE = {"curve": "usl", "rate": 0.35, "contention": 0.01, "coherency": 0.001, "levels": 32}
# The times, in seconds, are fitted to a public llama-batched-bench table of a dense model.
_LANGUAGE_MODEL = {
    "kind": "tokens",
    "levels": 256,
    "step_time": 0.035,
    "per_job": 0.00048,
    "per_held": 3.1e-7,
    "per_read": 0.00043,
}


def _sizes(distribution: str, scv: float, mean: float = 1.0) -> dict[str, Any]:
    return {"distribution": distribution, "mean": mean, "scv": scv}


_BUILT_IN: dict[str, dict[str, Any]] = {
    f"paper-scv{scv}-{rate}": {
        "description": f"The paper's falling curve; Poisson arrivals; H* sizes of SCV {scv}",
        "server": _PAPER_SERVER,
        "arrivals": {"rate": rate},
        "sizes": _sizes("degenerate-hyperexponential", scv),
    }
    for scv in (4, 19)
    for rate in (0.7, 0.8, 0.9)
} | {
    "hyperexponential-scv19-0.8": {
        "description": "The paper's curve with two-phase sizes: many short jobs, a few long ones",
        "server": _PAPER_SERVER,
        "arrivals": {"rate": 0.8},
        "sizes": _sizes("hyperexponential", 19),
    },
    "lognormal-scv19-0.8": {
        "description": "The paper's curve with lognormal sizes, whose ages tell what is left",
        "server": _PAPER_SERVER,
        "arrivals": {"rate": 0.8},
        "sizes": _sizes("lognormal", 19),
    },
    "database": {
        "description": "A 24-level hump that peaks at 8 jobs; short queries with H* sizes",
        "server": _DATABASE,
        "arrivals": {"rate": 62.0},
        "sizes": _sizes("degenerate-hyperexponential", 10, mean=0.05),
    },
    "low-variability": {
        "description": "The database hump with regular arrivals and sizes (SCV 0.3)",
        "server": _DATABASE,
        "arrivals": {"distribution": "gamma", "rate": 62.0, "scv": 0.3},
        "sizes": _sizes("gamma", 0.3, mean=0.05),
    },
    "daily-cycle": {
        "description": "The database hump under a sinusoidal load that peaks near capacity",
        "server": _DATABASE,
        "arrivals": {
            "rate": 48.0,
            "schedule": {"kind": "sinusoid", "amplitude": 0.5, "period": 100.0},
        },
        "sizes": _sizes("hyperexponential", 10, mean=0.05),
    },
    "load-steps": {
        "description": "The paper's curve under a load that steps between three rates",
        "server": _PAPER_SERVER,
        "arrivals": {
            "schedule": {
                "kind": "piecewise",
                "rates": [0.5, 0.8, 1.1],
                "durations": [2000.0, 2000.0, 1000.0],
            }
        },
        "sizes": _sizes("hyperexponential", 10),
    },
    "bursty": {
        "description": "The paper's curve; Markov-modulated bursts overload it for a while",
        "server": _PAPER_SERVER,
        "arrivals": {
            "schedule": {"kind": "bursts", "rates": [0.5, 1.3], "durations": [1800.0, 200.0]}
        },
        "sizes": _sizes("hyperexponential", 19),
    },
    "shifting-mix": {
        "description": "A server that switches at random between curves that peak at 8 and 31 jobs",
        "server": {
            "schedule": {
                "kind": "bursts",
                "durations": [3000.0, 3000.0],
                "curves": [_DATABASE | {"levels": 32}, _SCALABLE],
            }
        },
        "arrivals": {"rate": 3.0},
        "sizes": _sizes("hyperexponential", 4),
    },
    "surge": {
        "description": "A hump that thrashes, under surges to twice its peak; the newest go first",
        "server": _DATABASE | {"levels": 64},
        "arrivals": {
            "schedule": {"kind": "bursts", "rates": [40.0, 150.0], "durations": [60.0, 15.0]}
        },
        "sizes": _sizes("hyperexponential", 4, mean=0.05),
        "line": {"max_waiting": 200, "timeout": 0.5, "order": "newest"},
        "clients": {"deadline": 1.0},
    },
    "heavy-overload": {
        "description": "The database hump at 1.5 times its peak, with lognormal sizes of SCV 10",
        "server": _DATABASE,
        "arrivals": {"rate": 110.0},
        "sizes": _sizes("lognormal", 10, mean=0.05),
        "line": {"max_waiting": 40, "timeout": 0.75},
        "clients": {"deadline": 1.0},
    },
    "paper-deadline": {
        "description": "paper-scv4-0.8 with a deadline and no drops: a miss is a long sojourn",
        "server": _PAPER_SERVER,
        "arrivals": {"rate": 0.8},
        "sizes": _sizes("degenerate-hyperexponential", 4),
        "clients": {"deadline": 20.0},
    },
}
_BUILT_IN |= {
    f"tail-{name}": {
        "description": f"The paper's curve with {words} sizes of SCV {scv}; the time above 20 jobs",
        "server": _PAPER_SERVER,
        "arrivals": {"rate": 0.8},
        "sizes": _sizes(distribution, scv),
        "cost": {"kind": "tail", "above": 20},
    }
    for name, words, distribution, scv in (
        ("scv4", "H*", "degenerate-hyperexponential", 4),
        ("scv19", "H*", "degenerate-hyperexponential", 19),
        ("lognormal", "lognormal", "lognormal", 4),
    )
}
# The rates are 0.9 of the most that the best watermark carries.
_BUILT_IN |= {
    f"llm-{name}": {
        "description": f"A language model's server: {words}",
        "time_unit": "s",
        "work_unit": "tokens",
        "server": _LANGUAGE_MODEL | {"memory": memory},
        "arrivals": {"rate": rate},
        "sizes": _sizes("lognormal", 1.25, mean=size),
        "prompts": _sizes("lognormal", 1.25, mean=prompt),
    }
    for name, words, prompt, size, memory, rate in (
        ("chat", "long prompts, short answers, little memory", 1000, 250, 24_000, 0.776),
        ("reasoning", "short prompts, long answers, little memory", 300, 1200, 24_000, 0.2),
        ("roomy", "the jobs of llm-chat, four times the memory", 1000, 250, 100_000, 1.177),
    )
}


def scenario_names() -> list[str]:
    """The names of the built-in scenarios."""
    return list(_BUILT_IN)


def load_scenario(scenario: ScenarioLike | Mapping[str, Any]) -> Scenario:
    """The scenario for a built-in name, TOML file or dictionary. A ``Scenario`` passes through."""
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, Mapping):
        return Scenario.from_dict({str(key): value for key, value in scenario.items()})
    if not isinstance(scenario, str | os.PathLike):
        raise InputError(f"scenario: must be a name, a path or a Scenario, not {scenario!r:.60}")
    if isinstance(scenario, str) and scenario in _BUILT_IN:
        return Scenario(name=scenario, **_BUILT_IN[scenario])
    path = Path(scenario)
    if not path.exists() and path.suffix.lower() != ".toml":
        raise InputError(
            f"scenario: {str(scenario)!r} is neither a built-in name nor a file; "
            + suggest(scenario, _BUILT_IN)
        )
    from sdlps_gym.scenarios.scenario_file import read_scenario

    return read_scenario(path)
