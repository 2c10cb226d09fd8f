"""Keeping a server from a user's policy, and naming what reaches the policy all the same.

This stops honest mistakes. Code that runs in the same process can always cheat on purpose.
"""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from numba import carray

from sdlps_cli.unseen.entrants import EVERYTHING, stand_in
from sdlps_gym import Hold, Policy, Scenario, SdLPSVectorEnv, compile_rule
from sdlps_gym.compiling.rules import call_rule
from sdlps_gym.engine.holding import with_totals
from sdlps_gym.policies.driving import Driver
from sdlps_gym.policies.kinds import TablePolicy
from sdlps_gym.policies.probing import own_copy
from sdlps_gym.policies.resolving import Resolved, declared, resolve
from sdlps_gym.policies.sb3_policy import ModelPolicy
from sdlps_gym.policies.snapshots import restoring

BY_INTERVAL = "the arrival rate and the sizes' SCV, by its default interval"
BY_PROXY = "the sizes' mean and SCV, by the workload proxy"
BY_FEATURE = {
    "completions": None,  # Anyone in front of a server can time its jobs.
    "last_event": "each finished job's size",
    "arrival_rate": "the true arrival rate, at which that feature starts",
    "workload": "the work that is left",
    "system": "the arrival rate, the mean size and both SCVs",
    "ages": "the work done on each job",
    "speed": "the server's speed",
    "phase": "which curve holds",
}

_TRIAL_STEPS, _TRIAL_LINE, _TRIAL_LEVELS = 256, 100, 32
_TRIAL_FACTORS = 1e-4, 1e4  # of the proxy: beyond the family's mean sizes on both sides


def blinded(thing: Policy, server: Scenario, shown: Scenario) -> tuple[Resolved, list[str]]:
    """A copy of the policy that is ready to run on the server, and what it will learn of it.

    Every trial is on the stand-in that it was ``shown``. It gets the true proxy only if that is
    listed, so a policy whose use of it the trial misses gains nothing.
    """
    policy = resolve(own_copy(thing), shown)
    features, hold = policy.features, policy.hold
    told = [BY_FEATURE.get(name, f"the feature {name}") for name in features]
    if hold and hold.interval is None:
        told.append(BY_INTERVAL)
    if policy.scenario and policy.scenario.server == server.server:  # under any line
        told.append(EVERYTHING)
    if hold and type(hold).length is not Hold.length:  # That method is given the server.
        told.append(EVERYTHING)
    if isinstance(thing, ModelPolicy) or reads_proxy(policy, shown.max_level):
        told.append(BY_PROXY)
    else:
        policy = without_proxy(policy)
    return policy, [each for each in told if each]


def reads_proxy(policy: Resolved, highest: int) -> bool:
    """Whether its levels differ between runs that differ in the proxy alone. Doubt counts too."""
    if policy.table:
        return False
    columns = with_totals(policy.features) if policy.hold else policy.features
    seen = _trial_observations(tuple(columns), highest)
    with suppress(Exception):
        plain = _levels(policy, seen, 1)
        return any(_levels(policy, seen, factor) != plain for factor in _TRIAL_FACTORS)
    return True


@cache
def _trial_observations(features: Sequence[str], highest: int) -> Any:
    env = SdLPSVectorEnv(1, stand_in(highest), features, {"waiting": _TRIAL_LINE}, None)
    levels = np.random.default_rng(0).integers(1, min(_TRIAL_LEVELS, highest), (_TRIAL_STEPS, 1))
    return np.array([env.reset(seed=0)[0], *(env.step(level)[0] for level in np.sort(levels, 0))])


def _levels(policy: Resolved, observations: Any, factor: float) -> list[int]:
    observations = observations.copy()
    observations[..., 2] *= factor
    with restoring(policy.predict):
        driver = Driver(own_copy(policy.predict))
        return [driver(seen).item() for seen in observations]


def without_proxy(policy: Resolved) -> Resolved:
    """The policy, by the same route, with the stand-in's proxy Z + Q for the true one."""

    def predict(observation: Any, *arguments: Any, **keywords: Any) -> tuple[Any, Any]:
        seen = np.array(observation)
        seen[..., 2] = seen[..., 0] + seen[..., 1]
        return policy.predict(seen, *arguments, **keywords)

    form = policy.compiled
    if isinstance(form, TablePolicy):
        return policy
    if form is None:
        return replace(policy, predict=predict)
    hidden = copy.copy(form)
    hidden.rule, hidden.settings = _hide_proxy, np.append(form.rule.address, form.settings)
    vars(hidden)["_inner"] = form  # A rule's code lasts only as long as the rule.
    return declared(hidden)


@compile_rule
def _hide_proxy(settings: Any, memory: Any, seen: Any) -> int:
    """The settings are another rule's address, which a float holds exactly, and then its own."""
    seen[2] = seen[0] + seen[1]
    return call_rule(int(settings[0]), carray(settings, 2)[1:], carray(memory, 1), carray(seen, 3))
