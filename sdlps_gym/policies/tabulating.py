"""The table of levels of a policy that depends on (Z, Q) alone."""

from typing import Any

import numpy as np

from sdlps_gym.arrays import Ints
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.spec import FieldError
from sdlps_gym.policies.driving import ask, valid_levels
from sdlps_gym.policies.kinds import Policy, TablePolicy
from sdlps_gym.policies.probing import observations
from sdlps_gym.policies.resolving import resolve


def tabulate(policy: Any, scenario: Scenario, width: int) -> TablePolicy | None:
    """The policy as a lookup table for Q below ``width``; None unless Z and Q fix its level.

    SB3's feed-forward models, and policies with ``memoryless = True``, are trusted in that. Any
    other policy is first tested for randomness and hidden state. A ``TablePolicy`` comes back as it
    is.
    """
    resolved = resolve(policy, scenario)
    if table := resolved.table:
        if (highest := len(table.levels) - 1) != scenario.max_level:
            problem = f"is for {highest} levels, but the server has {scenario.max_level}"
            raise FieldError("policy", problem)
        return table
    if not resolved.memoryless:
        return None
    return TablePolicy(levels_at(resolved, scenario, np.arange(width)), resolved.note)


def levels_at(policy: Policy, scenario: Scenario, queues: Ints) -> Ints:
    """The levels of a policy of (Z, Q) alone: a row for each Z, and a column for each queue."""
    levels = valid_levels(ask(policy.predict, observations(scenario, queues)), scenario.max_level)
    return levels.reshape(len(queues), -1).T


def trim(tables: Ints) -> Ints:
    """The same tables without the repeats of their last column."""
    varying = np.flatnonzero((tables != tables[..., -1:]).reshape(-1, tables.shape[-1]).any(0))
    return tables[..., : varying.max(initial=-1) + 2]
