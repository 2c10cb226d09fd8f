"""Each policy's way through a simulation: as a table, as compiled code, or by ``predict``."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.spec import whole_number
from sdlps_gym.policies.resolving import Resolved
from sdlps_gym.policies.tabulating import tabulate
from sdlps_gym.simulation.lineup import Runnable
from sdlps_gym.simulation.plans import Measurements, Plan, Progress
from sdlps_gym.simulation.runs import run_by_predict, run_compiled
from sdlps_gym.simulation.stability import Verdict, judge

_FIRST_WIDTH, _WIDENING, _MOST_CELLS = 512, 8, 1 << 21
_SLOW_ALONE = 2_000_000  # jobs; about a minute's worth


class Route(NamedTuple):
    """How a policy runs: ``compiled`` if it can be, or else by ``predict``.

    A table that only stands for the policy is right for queues under its ``width``.
    """

    compiled: Runnable | None
    verdict: Verdict
    width: int | None = None


class Run(NamedTuple):
    """A policy's measurements, unless it was known to be unstable, and its route's verdict."""

    measured: Measurements | None
    verdict: Verdict


def choose_route(policy: Resolved, scenario: Scenario, width: int = _FIRST_WIDTH) -> Route:
    """The fastest route that is right. A table is widened for as long as it looks unstable."""
    while table := tabulate(policy, scenario, width):
        verdict = judge(policy, table, scenario)
        whole = table is policy.table or _wider(width, scenario) <= width
        if whole or verdict.stable is not False:
            return Route(table, verdict, None if whole else width)
        width = _wider(width, scenario)
    return Route(policy.compiled, judge(policy, None, scenario))


def _wider(width: int, scenario: Scenario) -> int:
    return min(_WIDENING * width, _MOST_CELLS // (scenario.max_level + 1))


def measure(
    plan: Plan, policies: Sequence[Resolved], threads: int | None, progress: Progress
) -> list[Run]:
    """Run policies by their routes: together, as far as the compiled loop takes them."""
    if threads is not None:
        whole_number("threads", threads, 1)
    routes = [choose_route(policy, plan.scenario) for policy in policies]
    if any(policy.alone for policy in policies) and plan.jobs * plan.replications > _SLOW_ALONE:
        warnings.warn(
            "The policy keeps one memory for a whole batch, so replications must run in turn, "
            "which takes minutes. Ask for fewer jobs, or keep the memory in the returned state.",
            stacklevel=3,
        )
    found: dict[int, Measurements] = {}

    def is_due(i: int) -> bool:
        return i not in found and not (plan.spares_unstable and routes[i].verdict.stable is False)

    while pending := {i: r.compiled for i, r in enumerate(routes) if r.compiled and is_due(i)}:
        runs = run_compiled(plan, list(pending.values()), threads, progress)
        for i, measured in zip(pending, runs, strict=True):
            width = routes[i].width
            if width is None or measured.meters["longest_queue"].max() < width:
                found[i] = measured
            else:  # The queue outgrew the table, so the run does not count.
                routes[i] = choose_route(policies[i], plan.scenario, _wider(width, plan.scenario))
    for i in filter(is_due, range(len(routes))):
        found[i] = run_by_predict(plan, policies[i], progress)
    return [Run(found.get(i), route.verdict) for i, route in enumerate(routes)]
