"""The policies that enter a suite, and what each is told of the server that it will meet."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

from sdlps_baselines import baseline_names, make_baseline
from sdlps_cli.benchmark.cell import read_files
from sdlps_cli.benchmark.sources import deciding_code, digest, read_sources
from sdlps_cli.policies import (
    PRETRAINED,
    call_factory,
    load_named,
    model_files,
    module_file,
    policy_kind,
    resolve_policy,
    run_folder,
)
from sdlps_gym import InputError, Policy, Scenario, TablePolicy
from sdlps_gym.model.losses import Objective
from sdlps_gym.packages import OUR_PACKAGES
from sdlps_gym.scenarios.random_servers import LEVELS

NOTHING, EVERYTHING = "the highest level", "the true server"
BLIND_BASELINES = (
    "self-tuning",
    "vegas-untuned",
    "gradient-untuned",
    "envoy",
    "hill-climber",
    "mongodb",
)
_PARTLY_TOLD = {"aimd-untuned": "a lone job's mean latency"}
LIMITERS = (*BLIND_BASELINES, *_PARTLY_TOLD)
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


def _load(name: str, shown: Scenario) -> Policy:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* was trained on .* which differs")
        return resolve_policy(name, shown)


def check_entrant(name: str, objective: Objective) -> None:
    """Refuse a name that is unknown or a file that does not load, before any work is done."""
    if policy_kind(name) != "factory" and name not in baseline_names():
        entrant(name).make(stand_in(LEVELS, objective))


def all_told(*told: str) -> str:
    """These things that a policy is told, as one text that says each once."""
    parts = dict.fromkeys(part for each in told for part in each.split("; ") if part)
    return EVERYTHING if EVERYTHING in parts else "; ".join(parts)


def identity(name: str, objective: Objective) -> str:
    """A hash of a baseline's code, or of the files that a user's policy is known to come from."""
    content: Any
    match policy_kind(name):
        case "baseline":
            content = deciding_code(read_sources(*OUR_PACKAGES), "sdlps_baselines.registry")
        case "folder":
            content = read_files(run_folder(name, stand_in(LEVELS, objective)))
        case "model":
            content = [path.read_bytes() for path in model_files(name)]
        case kind:
            source = Path(name) if kind == "table" else module_file(name)
            content = source and source.read_bytes()
    return digest(name, content)
