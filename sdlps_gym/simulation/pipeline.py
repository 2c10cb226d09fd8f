"""Evaluation on common jobs: adapt each policy, choose its route, run it and summarise."""

from collections.abc import Sequence

from sdlps_gym.model.spec import FieldError
from sdlps_gym.policies.kinds import Policy
from sdlps_gym.policies.resolving import resolve
from sdlps_gym.scenarios.catalog import ScenarioLike, load_scenario
from sdlps_gym.simulation.evaluation import Evaluation
from sdlps_gym.simulation.plans import Progress, make_plan
from sdlps_gym.simulation.routes import measure
from sdlps_gym.simulation.summary import summarise

DEFAULT_JOBS = 16_000_000

_MOST_AT_ONCE = 32  # policies; each has a histogram for every replication


def simulate(
    scenario: ScenarioLike,
    policy: Policy,
    *,
    jobs: int = DEFAULT_JOBS,
    seed: int = 0,
    replications: int | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    control_variate: bool = True,
) -> Evaluation:
    """Estimate a policy's cost, mean jobs, sojourn times and any misses, with 95% intervals.

    ``jobs`` is the total measured over all replications; each first discards, as its warm-up, a
    tenth as many as it measures. A ``seed`` gives the same jobs under every policy. A replayed
    trace runs once to its end, whatever ``jobs`` is, and its intervals come from a block bootstrap.
    ``threads`` (default: all cores) never changes the result. ``progress(done, total)`` is called
    now and then. ``control_variate`` reduces the variance, but only with a ``shared`` server,
    Poisson arrivals, no ``line`` and at least 20 replications.
    """
    return simulate_many(
        scenario,
        [policy],
        jobs=jobs,
        seed=seed,
        replications=replications,
        threads=threads,
        progress=progress,
        control_variate=control_variate,
    )[0]


def simulate_many(
    scenario: ScenarioLike,
    policies: Sequence[Policy],
    *,
    jobs: int = DEFAULT_JOBS,
    seed: int = 0,
    replications: int | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    control_variate: bool = True,
) -> list[Evaluation]:
    """``simulate`` for several policies on common random numbers; faster than one call for each.

    Any two of the results can go to ``paired_difference``.
    """
    plan = make_plan(load_scenario(scenario), jobs, seed, replications)
    if not isinstance(policies, Sequence) or isinstance(policies, str):
        raise FieldError("policies", f"must be a list of policies, not {policies!r:.60}")
    resolved = [resolve(policy, plan.scenario) for policy in policies]
    found: list[Evaluation] = []

    def report(done: int, total: int) -> None:
        if progress:
            at_once = min(len(policies) - len(found), _MOST_AT_ONCE)
            progress(len(found) * total + at_once * done, len(policies) * total)

    for first in range(0, len(policies), _MOST_AT_ONCE):
        group = resolved[first : first + _MOST_AT_ONCE]
        for policy, run in zip(group, measure(plan, group, threads, report), strict=True):
            found.append(summarise(plan, *run, control_variate, policy.remark))
    return found
