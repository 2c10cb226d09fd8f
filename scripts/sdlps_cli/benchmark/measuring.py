"""What a cell computes. A saved cell is keyed on this module and on all that it imports."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sdlps_baselines import evaluate, exact_static_level, lower_bound
from sdlps_cli.results.records import REGION_QUEUES, Outcome
from sdlps_gym import Evaluation, InputError, Policy, Scenario, tabulate
from sdlps_gym.policies.holds import held_form
from sdlps_gym.policies.resolving import resolve
from sdlps_gym.simulation.evaluation import cost_figures


def trained_policy(
    scenario: Scenario, folder: Path, seed: int, how: Mapping[str, Any], settings: Mapping[str, Any]
) -> Policy:
    """The agent that ``train`` makes of these arguments, which must come to ``settings``."""
    from sdlps_agents import resolve_settings, train

    if resolve_settings(scenario, **how).model_dump(mode="json") != settings:
        raise InputError("its worker has other training presets; give every worker the same code")
    return train(scenario, folder, seed=seed, **how)


def measure(scenario: Scenario, policy: Any, simulation: Mapping[str, Any], agent: bool) -> Outcome:
    """The policy's cost and its admit region, and for an ``agent`` how it was trained."""
    # Off a Markov queue some policies have no exact value, so all are simulated, and all pair.
    how = {"method": "auto" if scenario.is_markov or scenario.line else "simulate", **simulation}
    tried = resolve(policy, scenario)
    outcome = Outcome(
        evaluation=evaluate(scenario, tried, threads=1, **how),
        note=tried.note,
        features=list(tried.features),
        level=tried.static_level,
    )
    if table := tabulate(tried, scenario, REGION_QUEUES[-1] + 1):
        levels = table.levels[:, np.minimum(REGION_QUEUES, table.levels.shape[1] - 1)]
        admits = np.maximum(levels, 1) > np.arange(len(levels))[:, None]
        outcome.admits = ["".join(map(str, row.astype(int))) for row in admits[:-1]]
    if agent:
        outcome.settings, outcome.curve = policy.settings.model_dump(mode="json"), policy.curve
        # An agent that fell back to a static level is still labelled with what it was shown.
        outcome.chosen_steps, outcome.features = policy.chosen_steps, list(policy.settings.features)
        outcome.uses_model, outcome.training_steps = policy.uses_model, policy.steps
        outcome.training_seconds, outcome.training_events = round(policy.seconds, 1), policy.events
    if held := held_form(policy):
        outcome.held = measure(scenario, held, simulation, agent)
        outcome.held.curve = []  # It was not measured with the level held.
    return outcome


def yardstick(name: str, scenario: Scenario) -> Outcome:
    """The exact cost of the ``best static`` level, or the ``bound``; empty where there is none."""
    if scenario.can_miss:  # A level may collapse in the long run, and then anchor no simulation.
        return Outcome()
    if name == "bound":
        level, cost = None, lower_bound(scenario)
    else:
        level, cost = exact_static_level(scenario) or (None, None)
    if not cost:
        return Outcome()
    found = Evaluation(method="exact", stable=True, **cost_figures(scenario.cost, cost))
    return Outcome(evaluation=found, level=level)
