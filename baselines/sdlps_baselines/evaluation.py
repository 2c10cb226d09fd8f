"""One call that evaluates any policy: exactly where that is possible, otherwise by simulation."""

from collections.abc import Callable
from typing import Any

from sdlps_baselines.exact import NoExactMethodError, evaluate_exact
from sdlps_baselines.registry import make_baseline
from sdlps_gym import DEFAULT_JOBS, Evaluation, Policy, load_scenario, simulate
from sdlps_gym.model.spec import FieldError, suggest
from sdlps_gym.policies.resolving import resolve
from sdlps_gym.scenarios.catalog import ScenarioLike
from sdlps_gym.simulation.plans import Progress

_METHODS = ("auto", "exact", "simulate")


def evaluate(
    scenario: ScenarioLike,
    policy: Policy | Callable[[Any], Any] | str,
    method: str = "auto",
    *,
    jobs: int = DEFAULT_JOBS,
    seed: int = 0,
    replications: int | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """The long-run performance of a policy, a plain function, or the baseline with this name.

    ``auto`` is exact for a (Z, Q) policy on a Markov queue, and for a static level behind a line
    that has closed forms. Otherwise it simulates; the result's ``method`` says which. ``exact``
    also covers hyperexponential sizes and ``bursts`` schedules, but gives no percentiles. The other
    arguments are those of ``sdlps_gym.simulate``.
    """
    if method not in _METHODS:
        raise FieldError("method", f"{method!r} is unknown; {suggest(method, _METHODS)}")
    scenario = load_scenario(scenario)
    named = make_baseline(policy, scenario) if isinstance(policy, str) else policy
    chosen = resolve(named, scenario)
    if method == "exact" or (method == "auto" and (scenario.is_markov or scenario.line)):
        try:
            return evaluate_exact(scenario, chosen)
        except NoExactMethodError:
            if method == "exact":
                raise
    return simulate(
        scenario,
        chosen,
        jobs=jobs,
        seed=seed,
        replications=replications,
        threads=threads,
        progress=progress,
    )
