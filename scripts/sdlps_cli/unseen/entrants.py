"""The policies that enter a suite, and what each is told of the server that it will meet."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NamedTuple

from sdlps_baselines import baseline_names, make_baseline
from sdlps_baselines.limiters.pretuned import PRETUNED
from sdlps_cli.benchmark.packing import packed
from sdlps_cli.policies import PRETRAINED, call_factory, load_named, policy_kind, resolve_policy
from sdlps_gym import InputError, Policy, Scenario, TablePolicy
from sdlps_gym.model.losses import Objective
from sdlps_gym.scenarios.random_servers import LEVELS

NOTHING, EVERYTHING = "the highest level", "the true server"
_PARTLY_TOLD = {"aimd-untuned": "a lone job's mean latency"}
BLIND_BASELINES = (
    "self-tuning",
    "self-tuning-peak",
    "vegas-untuned",
    "gradient-untuned",
    "envoy",
    "hill-climber",
    "mongodb",
    "failsafe",
    *PRETUNED,
)
NO_LIMIT = f"static:{LEVELS}"
"""The family's highest level. On any other server it stands for that server's highest."""


@cache
def stand_in(levels: int = LEVELS, objective: Objective = "jobs") -> Scenario:
    """What a policy that is told nothing is made for. It has no deadline, and the default line."""
    return Scenario.from_dict(
        {
            "name": "unseen",
            "description": "Stands for a server of which only the number of levels is known",
            "server": {"curve": "constant", "rate": 1.0, "levels": levels},
            "arrivals": {"rate": 0.5},
            "sizes": {"mean": 1.0},
            "line": {} if objective == "missed" else None,
        }
    )


class Entrant(NamedTuple):
    """What a policy is ``told`` when it is made, and a function that makes it from a scenario."""

    told: str
    make: Callable[[Scenario], Policy]


def entrant(name: str) -> Entrant:
    """The entrant that ``--policy`` names. A factory sees the server if it has ``knows_server``."""
    if name == PRETRAINED:
        raise InputError(f"policy: each {PRETRAINED} agent is for one built-in scenario only")
    if name == NO_LIMIT:
        return Entrant(NOTHING, lambda shown: TablePolicy.static(shown.max_level, shown.max_level))
    if policy_kind(name) == "factory":
        factory = load_named(name)
        told = EVERYTHING if getattr(factory, "knows_server", False) else NOTHING
        return Entrant(told, partial(call_factory, name, factory))
    if name in baseline_names():
        told = NOTHING if name in BLIND_BASELINES else _PARTLY_TOLD.get(name, EVERYTHING)
        return Entrant(told, partial(make_baseline, name))
    return Entrant(NOTHING, partial(_load, name))


@contextmanager
def _on_any_server() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* was trained on .* which differs")
        yield


def _load(name: str, shown: Scenario) -> Policy:
    with _on_any_server():
        return resolve_policy(name, shown)


def packed_entrant(name: str, objective: Objective) -> dict[str, Any]:
    """The fields of a cell that carry it. One that is unknown or does not load is refused."""
    entrant(name)
    with _on_any_server():
        return packed(name, stand_in(LEVELS, objective))


def all_told(*told: str) -> str:
    """These things that a policy is told, as one text that says each once."""
    parts = dict.fromkeys(part for each in told for part in each.split("; ") if part)
    return EVERYTHING if EVERYTHING in parts else "; ".join(parts)
