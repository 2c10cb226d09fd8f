"""A training recipe's fingerprint, which is the same on every processor.

A full run amplifies the last bit of a sum until it ends elsewhere. A miniature takes the same code
through every stage in a few updates, so that its figures still agree to several digits.
"""

import math
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sdlps_agents import train
from sdlps_agents.learners.names import suite_named
from sdlps_agents.stored.run_folder import CurvePoint, RunFolder
from sdlps_gym.scenarios.catalog import ScenarioLike

Fingerprint = dict[str, float | None]

# Relative. Between AVX2 and the plainest instructions, no figure moves by more than 3e-7.
TOLERANCE = 1e-3

_SHORT = {"checkpoints": 3, "validation_jobs": 20_000}
_SIZES = {
    "ppo": {"envs": 64, "steps": 12_288},
    "sac": {"envs": 64, "steps": 1536},
    "ars": {"episode_jobs": 2000, "steps": 3_000_000},
}
_FOR_ALL_SERVERS = {"envs": 32, "steps": 3072, "validation_jobs": 4000}


def fingerprint(scenario: ScenarioLike, seed: int, **how: Any) -> Fingerprint:
    """The figures of a miniature of this call of ``train``, in the order in which they arise."""
    size, states = _FOR_ALL_SERVERS if suite_named(scenario) else _SIZES[how["algo"]], {}
    how["overrides"] = {**how.get("overrides", {}), **_SHORT, **size}
    with tempfile.TemporaryDirectory() as path, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # So short a run may learn nothing.
        folder = RunFolder(path)

        def keep_state(*_: int) -> None:
            if saved := folder.checkpoint():
                states[saved[0].curve[-1].steps] = saved[1]

        agent = train(scenario, path, seed=seed, progress=keep_state, **how)
        chosen = folder.weights()
    figures: Fingerprint = {}
    before: dict[str, Any] = {}
    for number, point in enumerate(map(CurvePoint.model_validate, agent.curve)):
        parts = _parts(states.get(point.steps, {}))
        found = {"steps": point.steps, **dict(_sizes(parts, before)), "cost": point.cost}
        figures |= {f"{name} at checkpoint {number}": value for name, value in found.items()}
        before = parts
    return figures | {
        "chosen steps": agent.chosen_steps,
        "chosen weights": math.hypot(*map(np.linalg.norm, _parts(chosen).values())),
        "static level": getattr(agent, "static_level", None),
        "events": agent.events,
    }


def _parts(state: Mapping[str, Any]) -> dict[str, Any]:
    """A learner's state as a few vectors: its network, each moment of each optimiser, and so on."""
    parts = defaultdict(list)
    for name, tensor in sorted(state.items()):
        first, *rest = name.split("/")
        part = " ".join([first] if first in ("network", "chosen") else [first, *rest[-1:]])
        parts[part].append(np.asarray(tensor).astype(float).ravel())
    return {part: np.concatenate(pieces) for part, pieces in parts.items()}


def _sizes(parts: Mapping[str, Any], before: Mapping[str, Any]) -> Iterator[tuple[str, float]]:
    for name, vector in parts.items():
        yield name, float(np.linalg.norm(vector))
        if name in ("network", "weights") and name in before:
            yield f"change of {name}", float(np.linalg.norm(vector - before[name]))


def departure(found: Fingerprint, recorded: Fingerprint) -> str:
    """The first recorded figure that differs by more than rounding; empty if none does."""
    for name, before in recorded.items():
        value = found.get(name)
        if value is None or before is None:
            same = value is before
        else:
            same = math.isclose(value, before, rel_tol=TOLERANCE)
        if not same:
            return f"in miniature, {name} is {value}, recorded as {before}"
    return ""
