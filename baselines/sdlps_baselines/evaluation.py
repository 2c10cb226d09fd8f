"""What any policy does: exactly where that is possible, otherwise by simulation."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from numpy.typing import NDArray

from sdlps_baselines.exact import NoExactMethodError, evaluate_exact, exact_jobs_distribution
from sdlps_baselines.registry import make_baseline
from sdlps_gym import DEFAULT_JOBS, Evaluation, Policy, Scenario, load_scenario, simulate
from sdlps_gym.arrays import Floats
from sdlps_gym.model.spec import FieldError, suggest
from sdlps_gym.policies.resolving import Resolved, resolve
from sdlps_gym.scenarios.catalog import ScenarioLike
from sdlps_gym.simulation.plans import Progress, make_plan
from sdlps_gym.simulation.recordings import record_jobs, simulate_distributions
from sdlps_gym.simulation.summary import SHORT_RUN

PolicyLike = Policy | Callable[[Any], Any] | str
Found = TypeVar("Found")

DEFAULT_RECORDS = 100_000

_METHODS = ("auto", "exact", "simulate")


def evaluate(
    scenario: ScenarioLike,
    policy: PolicyLike,
    method: str = "auto",
    *,
    jobs: int = DEFAULT_JOBS,
    seed: int = 0,
    replications: int | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """The long-run performance of a policy, a plain function, or the baseline with this name.

    The ``method`` ``auto`` is exact for a policy of Z and Q alone on a Markov queue, and for a
    static level with a finite buffer where a closed form is known. Otherwise it acts as
    ``simulate``; the result's ``method`` says which. The method ``exact`` also covers
    hyperexponential sizes and ``bursts`` schedules, but gives no percentiles. The other arguments
    are those of ``sdlps_gym.simulate``.
    """
    scenario, chosen = _resolved(scenario, policy, method)
    return exactly(evaluate_exact, scenario, chosen, method) or simulate(
        scenario,
        chosen,
        jobs=jobs,
        seed=seed,
        replications=replications,
        threads=threads,
        progress=progress,
    )


def jobs_distribution(
    scenario: ScenarioLike,
    policy: PolicyLike,
    method: str = "auto",
    *,
    jobs: int = DEFAULT_JOBS,
    seed: int = 0,
    replications: int | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Floats:
    """The long-run share of time with 0, 1, 2, ... jobs in the system.

    It takes what ``evaluate`` takes, and is exact where that is. A simulated distribution ends at
    the most jobs that were seen, and comes with a warning if the run was too short. An unstable
    policy is refused.
    """
    scenario, chosen = _resolved(scenario, policy, method)
    if scenario.cost.growth:  # The jobs may have a steady state where such a cost has no mean.
        scenario = scenario.replace({"cost": None})
    if (exact := exactly(exact_jobs_distribution, scenario, chosen, method)) is not None:
        return exact
    plan = make_plan(scenario, jobs, seed, replications)
    found, time_with, *_ = simulate_distributions(plan, chosen, threads, progress)
    if not found.stable:
        raise FieldError("policy", f"is unstable, so the jobs have no distribution. {found.note}")
    if SHORT_RUN in found.note:
        warnings.warn(SHORT_RUN, stacklevel=2)
    return time_with.sum(axis=0) / time_with.sum()


def job_records(
    scenario: ScenarioLike,
    policy: PolicyLike,
    jobs: int = DEFAULT_RECORDS,
    seed: int = 0,
    *,
    progress: Progress | None = None,
) -> dict[str, NDArray[Any]]:
    """A record of each of the first ``jobs`` to arrive at an empty server, in order of arrival.

    They are the jobs of ``env.reset(seed=seed)``. Each is followed until it leaves, while later
    jobs keep arriving. A replayed trace may have fewer. The columns suit ``pandas.DataFrame``:

    - ``arrived``, ``admitted``, ``left``: times. A job that was never admitted has NaN for that.
    - ``size``: its work.
    - ``outcome``: ``"done"``, ``"late"``, ``"refused"`` or ``"timed_out"``.
    - On a ``tokens`` server, also the time of the ``first_token``, and the job's ``evictions``.
    """
    return record_jobs(*_resolved(scenario, policy), jobs, seed, progress)


def exactly(
    solve: Callable[[Scenario, Resolved], Found],
    scenario: Scenario,
    policy: Resolved,
    method: str = "auto",
) -> Found | None:
    """What an exact method finds; None where ``method`` leaves the policy to a simulation."""
    if method == "exact" or (method == "auto" and (scenario.is_markov or scenario.line)):
        try:
            return solve(scenario, policy)
        except NoExactMethodError:
            if method == "exact":
                raise
    return None


def _resolved(
    scenario: ScenarioLike, policy: PolicyLike, method: str = "auto"
) -> tuple[Scenario, Resolved]:
    if method not in _METHODS:
        raise FieldError("method", f"{method!r} is unknown; {suggest(method, _METHODS)}")
    scenario = load_scenario(scenario)
    named = make_baseline(policy, scenario) if isinstance(policy, str) else policy
    return scenario, resolve(named, scenario)
