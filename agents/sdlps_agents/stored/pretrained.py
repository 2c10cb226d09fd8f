"""The model-free agents that ship with the package, one for each built-in scenario."""

import os
import shlex
from pathlib import Path

from sdlps_agents.stored.agent import Agent
from sdlps_gym import InputError, load_scenario, scenario_names
from sdlps_gym.scenarios.catalog import ScenarioLike

SHIPPED = Path(__file__).with_name("shipped")
"""Has a run folder for each built-in scenario, under its name."""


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
