"""The agents that ship: one for each built-in scenario, and one for all servers by objective."""

import os
import shlex
from pathlib import Path

from sdlps_agents.learners.names import SUITES
from sdlps_agents.stored.agent import Agent
from sdlps_agents.stored.generalist import Generalist
from sdlps_gym import InputError, load_scenario, scenario_names
from sdlps_gym.model.spec import FieldError, suggest, whole_number
from sdlps_gym.scenarios.catalog import ScenarioLike

SHIPPED = Path(__file__).with_name("shipped")
"""Has a run folder for each built-in scenario, under its name, and for each generalist."""


def pretrained_folder(scenario: ScenarioLike) -> Path:
    """The run folder for this built-in scenario, or for a copy of it under another name."""
    queue = load_scenario(scenario)
    for name in scenario_names():
        if load_scenario(name).fingerprint() == queue.fingerprint():
            return SHIPPED / name
    given = (
        shlex.quote(os.fspath(scenario)) if isinstance(scenario, str | Path) else "SCENARIO.toml"
    )
    raise InputError(
        f"pretrained: agents ship for the built-in scenarios only, and {queue.name} is none of "
        f"them; train one in a minute with: sdlps train {given} --algo ars --out agent"
    )


def load_pretrained(scenario: ScenarioLike) -> Agent:
    """The shipped agent for a built-in scenario. Its ``features`` say what it must be shown."""
    return Agent(pretrained_folder(scenario))


def generalist_folder(objective: str = "jobs") -> Path:
    """The run folder of the shipped agent for all servers that has this objective."""
    if objective not in (known := list(SUITES.values())):
        raise FieldError("objective", f"{objective!r:.60} is unknown; {suggest(objective, known)}")
    return SHIPPED / f"generalist-{objective}"


def load_generalist(highest: int, objective: str = "jobs") -> Generalist:
    """The shipped agent for all servers, told only the ``highest`` level that it may set.

    Its objective is the mean number of ``"jobs"``, or the share of them that are ``"missed"``.
    """
    return Generalist(generalist_folder(objective), whole_number("highest", highest, 1))
