"""Closed forms for a static level behind a line that loses jobs.

With Poisson arrivals at rate λ and exponential sizes, the number of jobs is a birth-death chain, in
either order of admission. A time-out τ under oldest first multiplies the weight of j waiting jobs
by ``P(j, r τ)``, the regularised lower incomplete gamma function, where r is the full server's rate
of completions. With no room to wait, the law does not depend on the sizes' shape.
"""

import numpy as np

from sdlps_baselines.exact.phases import SHARED, no_method
from sdlps_gym import Evaluation, Line, Policy, Scenario, tabulate
from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.policies.resolving import resolve
from sdlps_gym.simulation.evaluation import cost_figures


def _jobs_wait(line: Line) -> bool:
    return line.max_waiting > 0 and line.timeout != 0


def closed_form_line(scenario: Scenario) -> Line:
    """The scenario's line; ``NoExactMethodError`` says why the closed forms do not apply."""
    line = scenario.line
    if not scenario.shares_service:
        raise no_method(SHARED)
    if line is None or scenario.clients:
        raise no_method("a scenario with no deadline")
    if not scenario.is_poisson or scenario.server.schedule:
        raise no_method("a fixed server and Poisson arrivals at a constant rate, behind a line")
    waits = _jobs_wait(line)
    if (waits and scenario.sizes.distribution != "exponential") or scenario.sizes.from_trace:
        raise no_method("exponential sizes, behind a line in which jobs wait")
    if waits and line.timeout is not None and line.order == "newest":
        raise no_method("the oldest job first, behind a line with a time-out")
    return line


def kept_level(scenario: Scenario, policy: Policy) -> int:
    """The one level to which a policy must keep, to have exact figures behind a line."""
    closed_form_line(scenario)
    resolved = resolve(policy, scenario)
    if resolved.static_level is None:
        raise no_method("a static level, behind a line")
    tabulate(resolved, scenario, 1)  # checks the number of levels
    return resolved.static_level


def _log_lower_gamma(places: Ints, reach: float) -> Floats:
    """``log P(j, reach)``. Under overload it matters even where P itself is too small to hold."""
    from scipy.special import gammainc, gammaln, hyp1f1, xlogy

    far = places > reach + 10 * np.sqrt(reach)
    j, logs = places[far], np.empty(len(places))
    logs[far] = xlogy(j, reach) - reach - gammaln(j + 1) + np.log(hyp1f1(1, j + 1, reach))
    logs[~far] = np.log(gammainc(places[~far], reach))
    return logs


def _paces(scenario: Scenario, level: int, line: Line) -> Floats:
    """Completions per unit time with 1, 2, ... jobs."""
    return np.pad(scenario.rates[1 : level + 1] / scenario.mean_size, (0, line.max_waiting), "edge")


def shares_with_line(scenario: Scenario, level: int) -> Floats:
    """The shares of time with 0, 1, 2, ... jobs at this level."""
    line, rate = closed_form_line(scenario), scenario.arrival_rate
    paces, places = _paces(scenario, level, line), np.arange(1, line.max_waiting + 1)
    log_weights = np.concatenate(([0.0], np.cumsum(np.log(rate / paces))))
    if line.timeout is not None:
        log_weights[level + 1 :] += _log_lower_gamma(places, paces[-1] * line.timeout)
    law = np.exp(log_weights - log_weights.max())
    return law / law.sum()


def static_with_line(scenario: Scenario, level: int) -> Evaluation:
    """The exact figures of this level."""
    line, rate, cost = closed_form_line(scenario), scenario.arrival_rate, scenario.cost
    law, paces = shares_with_line(scenario, level), _paces(scenario, level, line)
    refused = float(law[-1])
    missed = refused if line.timeout is None else max(1 - float(law[1:] @ paces) / rate, refused)
    jobs = np.arange(len(law))
    mean_jobs, serving = float(law @ jobs), np.minimum(jobs, level)
    average = missed if cost.counts_misses else float(law @ cost.rate(serving, jobs - serving))
    # Little's law gives the sojourn time of the answered only if the others spend no time here.
    at_once = not _jobs_wait(line) or (line.order == "oldest" and line.timeout is None)
    sojourn = mean_jobs / rate / (1 - missed) if at_once else None
    return Evaluation(
        method="exact",
        stable=True,
        **cost_figures(cost, average),
        mean_jobs=mean_jobs,
        half_width=0.0,
        mean_sojourn=sojourn,
        mean_sojourn_half_width=sojourn and 0.0,
        missed=missed,
        missed_half_width=0.0,
        goodput=rate * (1 - missed),
        goodput_half_width=0.0,
        refused=refused,
        refused_half_width=0.0,
        timed_out=missed - refused,
        timed_out_half_width=0.0,
        late=0.0,
        late_half_width=0.0,
    )
