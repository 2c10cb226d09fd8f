"""A policy that was made for another highest level, on a server of this one."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from sdlps_gym import TablePolicy
from sdlps_gym.policies.resolving import Resolved, declared


def capped(policy: Resolved, highest: int) -> Resolved:
    """The policy, by the same route, with ``highest`` in place of any level above it."""

    def predict(*arguments: Any, **keywords: Any) -> tuple[Any, Any]:
        levels, state = policy.predict(*arguments, **keywords)
        return np.minimum(levels, highest), state

    form = policy.compiled
    if form is None:
        return replace(policy, predict=predict)
    if isinstance(form, TablePolicy):  # Z never passes a table's own highest level.
        rows = np.minimum(np.arange(highest + 1), len(form.levels) - 1)
        return declared(TablePolicy(np.minimum(form.levels[rows], highest)))
    form = copy.copy(form)
    form.max_level = min(form.max_level, highest)
    return declared(form)
