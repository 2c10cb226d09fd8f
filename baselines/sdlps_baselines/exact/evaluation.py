"""Exact evaluation of policies that depend on (Z, Q) alone."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sdlps_baselines.costs import MEAN, no_finite_mean
from sdlps_baselines.exact import averages
from sdlps_baselines.exact.chain import NoExactMethodError, build_chain
from sdlps_baselines.exact.losses import kept_level, shares_with_line, static_with_line
from sdlps_baselines.exact.phase_chain import phase_cost, phase_shares
from sdlps_baselines.exact.phases import no_method, phases_of
from sdlps_baselines.exact.tail import descend
from sdlps_gym import (
    CompiledPolicy,
    Cost,
    Evaluation,
    InputError,
    Policy,
    Scenario,
    TablePolicy,
    compile_rule,
    load_scenario,
    tabulate,
)
from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.compiling.fields import Fields, Rest, SeenCompletions, pack
from sdlps_gym.model.spec import whole_number
from sdlps_gym.policies.resolving import resolve
from sdlps_gym.policies.tabulating import levels_at, trim
from sdlps_gym.scenarios.catalog import ScenarioLike
from sdlps_gym.simulation.evaluation import cost_figures
from sdlps_gym.simulation.stability import OVERLOADED, backlog_note

_FIRST_WIDTH, _MOST_CELLS = 512, 1 << 21
_LONGEST_QUEUE = 1 << 24  # float32 observations count exactly up to here
_NEGLIGIBLE = 1e-10


class _Tables(Fields):
    rows: float
    width: float
    levels: Rest  # after an arrival, and then after a departure


@compile_rule
def _event_rule(tables: _Tables, memory: Any, seen: SeenCompletions) -> int:
    row = (seen.latency >= 0) * tables.rows + seen.serving
    return int(tables.levels[int(row * tables.width + min(seen.waiting, tables.width - 1))])


class EventTables(CompiledPolicy):
    """A policy with one table of levels for use after an arrival, and another after a departure."""

    def __init__(
        self, after_arrival: TablePolicy, after_departure: TablePolicy, note: str = ""
    ) -> None:
        pair = after_arrival.levels, after_departure.levels
        if len(pair[0]) != len(pair[1]):
            raise InputError("the two tables must be for the same number of levels")
        width = max(table.shape[1] for table in pair)
        self.tables = np.stack([np.pad(t, ((0, 0), (0, width - t.shape[1])), "edge") for t in pair])
        settings = pack(_Tables, rows=len(pair[0]), width=width, levels=self.tables)
        super().__init__(_event_rule, settings, [0.0], ("last_event",), note)


def evaluate_exact(scenario: ScenarioLike, policy: Policy) -> Evaluation:
    """The policy's mean cost, mean number of jobs and mean sojourn time, free of sampling error.

    It needs a ``shared`` server, Poisson arrivals, sizes of one or two exponential phases, and no
    schedule but ``bursts``. Where jobs can be missed, it needs a static level and a buffer for
    which a closed form is known. Otherwise it raises ``NoExactMethodError``.

    For a table, the infinite tail of the queue is summed in closed form. Any other policy is
    tabulated until longer queues no longer matter. A policy is unstable if it cannot carry the load
    in very long queues, however rare, or if the cost has no finite mean under it; the note says
    which.
    """
    scenario = load_scenario(scenario)
    if scenario.can_miss:
        policy = resolve(policy, scenario)
        found = static_with_line(scenario, kept_level(scenario, policy))
        return replace(found, note=backlog_note(policy, scenario))
    mean_jobs, cost = _tabulate(scenario, policy, scenario.cost)[1]
    if mean_jobs == np.inf:
        return Evaluation(method="exact", stable=False, note=OVERLOADED)
    if cost == np.inf:
        cause = no_finite_mean(scenario.cost.growth, "under this policy").problem
        return Evaluation(method="exact", stable=False, note=f"The cost {cause}.")
    return Evaluation(
        method="exact",
        stable=True,
        **cost_figures(scenario.cost, cost),
        mean_jobs=mean_jobs,
        half_width=0.0,
        mean_sojourn=mean_jobs / scenario.arrival_rate,
        mean_sojourn_half_width=0.0,
    )


def exact_cost(scenario: ScenarioLike, policy: Policy) -> float:
    """The ``cost`` of ``evaluate_exact``, for ranking: infinite where that has none."""
    scenario = load_scenario(scenario)
    if scenario.can_miss:
        cost = evaluate_exact(scenario, policy).cost
        return np.inf if cost is None else cost
    if isinstance(policy, TablePolicy):  # Nothing is cut off, so the mean need not be known.
        tabulate(policy, scenario, 1)  # checks the number of levels
        return _solver(scenario)(trim(policy.levels[None]), scenario.cost)[0]
    return _tabulate(scenario, policy, scenario.cost)[1][1]


def exact_jobs_distribution(scenario: ScenarioLike, policy: Policy) -> Floats:
    """The shares of time with 0, 1, 2, ... jobs, wherever ``evaluate_exact`` applies.

    The array ends where less than 1e-15 of the time is left.
    """
    scenario = load_scenario(scenario)
    if scenario.can_miss:
        return shares_with_line(scenario, kept_level(scenario, policy))
    tables, (mean_jobs, _) = _tabulate(scenario, policy, MEAN)
    if mean_jobs == np.inf:
        raise InputError("policy: is unstable, so the number of jobs has no distribution")
    return phase_shares(phases_of(scenario), tables)


def relative_values(scenario: ScenarioLike, policy: Policy, width: int) -> tuple[float, Floats]:
    """A policy's average cost, and its relative value function (bias) ``h[Z, Q]``.

    ``h`` covers every Z, and every Q below ``width``. It is the extra cost of starting at (Z, Q)
    instead of empty, before the decision and with no zero-size job in service. The queue must be
    Markov, and the policy stable from all of these states.
    """
    scenario = markov_scenario(scenario)
    width = whole_number("width", width, 1)
    tables, (_, cost) = _tabulate(scenario, policy, scenario.cost, max(2 * width, _FIRST_WIDTH))
    chain = build_chain(scenario, tables, width)
    if cost == np.inf or (descent := descend(chain, scenario.cost)) is None:
        if scenario.cost.growth > 0:
            raise no_finite_mean(scenario.cost.growth, "under this policy, from some states")
        raise InputError("policy: has no relative values, since it is unstable from some states")
    return cost, averages.solve_values(chain, descent, scenario.cost).observed


def markov_scenario(scenario: ScenarioLike) -> Scenario:
    """The scenario, if Z and Q are all that there is to know of its state."""
    scenario = load_scenario(scenario)
    if not scenario.is_markov:
        raise NoExactMethodError(
            "the optimum and relative values need a fixed server that is shared equally, Poisson "
            "arrivals at a constant rate, exponential or degenerate-hyperexponential sizes, and no "
            "line or deadline"
        )
    return scenario


def table_cost(
    scenario: Scenario, tables: Ints, cost: Cost, beyond: int = 0
) -> tuple[float, float]:
    """The mean cost, which may be infinite, and its part from times with more than ``beyond``."""
    chain = build_chain(scenario, tables)
    descent = descend(chain, cost)
    return averages.average(chain, descent, cost, beyond) if descent else (np.inf, np.inf)


def _solver(scenario: Scenario) -> Callable[..., tuple[float, float]]:
    """``table_cost`` for this scenario, or its like for one with phases."""
    if scenario.is_markov:
        return partial(table_cost, scenario)
    return partial(phase_cost, phases_of(scenario))


def _tabulate(
    scenario: Scenario, policy: Policy, cost: Cost, width: int = _FIRST_WIDTH
) -> tuple[Ints, list[float]]:
    """Tables that stand for the policy; and their mean number of jobs and mean cost."""
    solve = _solver(scenario)

    def means(tables: Ints, beyond: int = 0) -> Floats:
        """A row of whole means, and a row of their parts from beyond."""
        jobs = solve(tables, MEAN, beyond)
        return np.transpose((jobs, jobs if cost.is_mean else solve(tables, cost, beyond)))

    policy = resolve(policy, scenario)
    if isinstance(pair := policy.compiled, EventTables):
        tabulate(TablePolicy(pair.tables[0]), scenario, width)  # checks the number of levels
        return pair.tables, means(pair.tables)[0].tolist()
    widest = _MOST_CELLS // (scenario.max_level + 1)
    while table := tabulate(policy, scenario, width):
        if table is policy.table:
            tables = trim(table.levels[None])
            return tables, means(tables)[0].tolist()
        queues, far = _far_columns(scenario, policy, width)
        # Each different column that the policy turns to later is tried as the table's last.
        columns, kinds = np.unique(far, axis=1, return_inverse=True)
        options = [trim(np.column_stack((table.levels, column))[None]) for column in columns.T]
        found = np.array([means(tables, width) for tables in options])[kinds.ravel()]
        whole, parts = found.swapaxes(0, 1)
        infinite = whole == np.inf
        if (lasting := infinite[2 * queues > widest].any(0)).any():
            return options[0], np.where(lasting, np.inf, found[-1, 0]).tolist()
        settled = len(options) == 1 and options[0].shape[2] < width // 2
        if settled or (not infinite.any() and (parts <= _NEGLIGIBLE * whole).all()):
            return options[kinds.flat[0]], found[0, 0].tolist()
        if width >= widest:
            raise no_method(f"a policy that settles, and this one varies with {width} jobs waiting")
        width = min(4 * width, widest)
    raise no_method(f"a policy that depends on (Z, Q) alone, and this one {policy.why_no_table}")


def _far_columns(scenario: Scenario, policy: Policy, width: int) -> tuple[Ints, Ints]:
    """Queue lengths that double from ``width`` on, and the policy's levels at each."""
    queues = width << np.arange(max(_LONGEST_QUEUE // width, 1).bit_length())
    return queues, levels_at(policy, scenario, queues)
