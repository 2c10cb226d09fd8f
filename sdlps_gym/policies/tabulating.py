"""The table of levels of a policy that depends on (Z, Q) alone."""

from typing import Any

import numpy as np

from sdlps_gym.arrays import Ints
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.spec import FieldError
from sdlps_gym.policies.adapting import examined
from sdlps_gym.policies.holds import hold_of
from sdlps_gym.policies.kinds import Policy, TablePolicy
from sdlps_gym.policies.probing import ask, observations, valid_levels


def why_no_table(policy: Any, scenario: Scenario) -> str:
    """For a policy that ``tabulate`` refuses: what it does that no table can."""
    policy = examined(policy, scenario)
    if hold_of(policy):
        return "holds its level for an interval"
    if features := getattr(policy, "features", ()):
        return f"uses the features {', '.join(features)}"
    return getattr(policy, "doubt", "") or "has a memory, or says memoryless = False"


def tabulate(policy: Any, scenario: Scenario, width: int) -> TablePolicy | None:
    """The policy's levels for queues shorter than ``width``; None unless (Z, Q) fixes them.

    That is taken on trust from SB3's feed-forward models and from ``memoryless = True``. Any other
    policy must pass a trial for chance and hidden memory. A ``TablePolicy`` comes back as it is.
    """
    return table_of(examined(policy, scenario), scenario, width)


def table_of(policy: Policy, scenario: Scenario, width: int) -> TablePolicy | None:
    """``tabulate``, for a policy that has been through ``examined``."""
    rows = scenario.max_level + 1
    if hold_of(policy):
        return None
    if isinstance(policy, TablePolicy):
        if len(policy.levels) != rows:
            raise FieldError(
                "policy", f"is for {len(policy.levels) - 1} levels, but the server has {rows - 1}"
            )
        return policy
    if getattr(policy, "features", ()) or getattr(policy, "memoryless", None) is False:
        return None
    return ask_for_table(policy, scenario, width)


def ask_for_table(policy: Policy, scenario: Scenario, width: int) -> TablePolicy:
    """The table of a policy that is known to depend on (Z, Q) alone."""
    states = observations(scenario, np.arange(width))
    levels = valid_levels(ask(policy, states), len(states), scenario.max_level)
    return TablePolicy(levels.reshape(width, -1).T, getattr(policy, "note", ""))


def trim(tables: Ints) -> Ints:
    """The same tables without the repeats of their last column."""
    varying = np.flatnonzero((tables != tables[..., -1:]).reshape(-1, tables.shape[-1]).any(0))
    return tables[..., : varying.max(initial=-1) + 2]
