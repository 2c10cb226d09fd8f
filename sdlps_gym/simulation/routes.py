"""Each policy's way through a simulation: as a table, as compiled code, or by ``predict``."""

import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

from sdlps_gym.model.scenario import Scenario
from sdlps_gym.policies.adapting import ExaminedPolicy
from sdlps_gym.policies.holds import hold_of
from sdlps_gym.policies.kinds import Policy, compiled_form
from sdlps_gym.policies.tabulating import table_of
from sdlps_gym.simulation.lineup import Runnable
from sdlps_gym.simulation.plans import Measurements, Plan, Progress
from sdlps_gym.simulation.runs import run_alone, run_batched, run_compiled, run_held
from sdlps_gym.simulation.stability import table_is_stable

_FIRST_WIDTH, _WIDENING, _MOST_CELLS = 512, 8, 1 << 21
_SLOW_ALONE = 2_000_000  # jobs; about a minute's worth


class Route(NamedTuple):
    """How a policy runs: ``compiled`` if it can be, or else ``by_predict``.

    ``stable`` is None unless the rates decide it; False spares the run. A table that only stands
    for the policy is right for queues under its ``width``.
    """

    compiled: Runnable | None = None
    stable: bool | None = None
    width: int | None = None
    by_predict: Callable[[Plan, Policy, Progress], Measurements] = run_batched


class Run(NamedTuple):
    """A policy's measurements, unless it was known to be unstable, and its route's ``stable``."""

    measured: Measurements | None
    stable: bool | None


def choose_route(policy: Policy, scenario: Scenario, width: int = _FIRST_WIDTH) -> Route:
    """The fastest route that is right. A table is widened for as long as it looks unstable."""
    if isinstance(policy, ExaminedPolicy) and policy.alone:
        return Route(by_predict=run_alone)
    if hold_of(policy):
        return Route(by_predict=run_held)
    while table := table_of(policy, scenario, width):
        stable = table_is_stable(table, scenario)
        whole = table is policy or _wider(width, scenario) <= width
        if stable is not False:
            return Route(table, stable, None if whole else width)
        if whole:
            return Route(stable=False)
        width = _wider(width, scenario)
    return Route(compiled_form(policy))


def _wider(width: int, scenario: Scenario) -> int:
    return min(_WIDENING * width, _MOST_CELLS // (scenario.max_level + 1))


def measure(
    plan: Plan, policies: Sequence[Policy], threads: int | None, progress: Progress
) -> list[Run]:
    """Run examined policies by their routes: together, as far as the compiled loop takes them."""
    routes = [choose_route(policy, plan.scenario) for policy in policies]
    alone = any(route.by_predict is run_alone for route in routes)
    if alone and plan.jobs * plan.replications > _SLOW_ALONE:
        warnings.warn(
            "The policy keeps one memory for a whole batch, so replications must run in turn, "
            "which takes minutes. Ask for fewer jobs, or keep the memory in the returned state.",
            stacklevel=3,
        )
    found: dict[int, Measurements] = {}
    while pending := {i: r.compiled for i, r in enumerate(routes) if r.compiled and i not in found}:
        runs = run_compiled(plan, list(pending.values()), threads, progress)
        for i, measured in zip(pending, runs, strict=True):
            width = routes[i].width
            if width is None or measured.meters["longest_queue"].max() < width:
                found[i] = measured
            else:  # The queue outgrew the table, so the run does not count.
                routes[i] = choose_route(policies[i], plan.scenario, _wider(width, plan.scenario))
    for i, route in enumerate(routes):
        if i not in found and route.stable is not False:
            found[i] = route.by_predict(plan, policies[i], progress)
    return [Run(found.get(i), route.stable) for i, route in enumerate(routes)]
