"""A policy that was made for another highest level, on a server of this one."""

import copy
from typing import Any

import numpy as np

from sdlps_gym import Policy, TablePolicy
from sdlps_gym.policies.adapting import ExaminedPolicy
from sdlps_gym.policies.holds import hold_of
from sdlps_gym.policies.kinds import compiled_form
from sdlps_gym.policies.probing import Findings


class Wrapped(ExaminedPolicy):
    """An examined policy behind a subclass's ``_predict``, run by the same route."""

    def __init__(self, policy: Policy) -> None:
        memoryless = getattr(policy, "memoryless", None) is not False
        super().__init__(policy, Findings(memoryless, "", getattr(policy, "alone", False)), "")
        self.hold, self._inner, self.predict = hold_of(policy), policy, self._predict

    def _predict(self, observation: Any, *arguments: Any, **keywords: Any) -> Any:
        raise NotImplementedError


def capped(policy: Policy, highest: int) -> Policy:
    """An examined policy, with ``highest`` in place of any level above it."""
    form = compiled_form(policy)
    if form is None:
        return _Capped(policy, highest)
    if isinstance(form, TablePolicy):  # Z never passes a table's own highest level.
        rows = np.minimum(np.arange(highest + 1), len(form.levels) - 1)
        return TablePolicy(np.minimum(form.levels[rows], highest))
    form = copy.copy(form)
    form.max_level = min(form.max_level, highest)
    return form


class _Capped(Wrapped):
    def __init__(self, policy: Policy, highest: int) -> None:
        super().__init__(policy)
        self._highest = highest

    def _predict(self, observation: Any, *arguments: Any, **keywords: Any) -> Any:
        levels, state = self._inner.predict(observation, *arguments, **keywords)
        return np.minimum(levels, self._highest), state
