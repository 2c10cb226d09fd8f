"""Exact evaluation of policies that depend on (Z, Q) alone."""

from functools import partial
from typing import Any

import numpy as np

from sdlps_baselines.exact import averages
from sdlps_baselines.exact.chain import NoExactMethodError, build_chain
from sdlps_baselines.exact.losses import evaluate_with_line
from sdlps_baselines.exact.phase_chain import phase_cost
from sdlps_baselines.exact.phases import no_method, phases_of
from sdlps_baselines.exact.tail import descend
from sdlps_gym import (
    CompiledPolicy,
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
    """One table of levels for after an arrival, and another for after a departure."""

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
    """The policy's mean number of jobs and mean sojourn time, free of sampling error.

    A table's endless tail is summed in closed form. Any other policy is tabulated until longer
    queues no longer matter, and is unstable if it cannot carry the load at very long queues,
    however rare. Raises ``NoExactMethodError`` where only simulation applies: unless arrivals are
    Poisson, sizes have one or two exponential phases, and any schedule is of ``bursts``. Where
    jobs can be missed, only a static level behind some lines has exact figures.
    """
    scenario = load_scenario(scenario)
    if scenario.objective == "missed":
        return evaluate_with_line(scenario, policy)
    mean_jobs = _tabulate(scenario, policy, _FIRST_WIDTH)[1]
    if mean_jobs == np.inf:
        note = "Under a long queue the policy keeps to levels that cannot carry the load."
        return Evaluation(method="exact", stable=False, note=note)
    return Evaluation(
        method="exact",
        stable=True,
        mean_jobs=mean_jobs,
        half_width=0.0,
        mean_sojourn=mean_jobs / scenario.arrival_rate,
        mean_sojourn_half_width=0.0,
    )


def relative_values(scenario: ScenarioLike, policy: Policy, width: int) -> tuple[float, Floats]:
    """The mean number of jobs, and ``h[Z, Q]`` for every Z and every Q below ``width``.

    ``h`` is the job-time that a start at (Z, Q), before the decision and with no zero-size job in
    service, adds to that of an empty start. The policy must be stable from all of these states.
    """
    scenario = markov_scenario(scenario)
    width = whole_number("width", width, 1)
    tables, mean_jobs = _tabulate(scenario, policy, max(2 * width, _FIRST_WIDTH))
    chain = build_chain(scenario, tables, width)
    if mean_jobs == np.inf or (descent := descend(chain)) is None:
        raise InputError("policy: has no relative values, since it is unstable from some states")
    return mean_jobs, averages.solve_values(chain, descent).observed


def markov_scenario(scenario: ScenarioLike) -> Scenario:
    """The scenario, if Z and Q are all that there is to know of its state."""
    scenario = load_scenario(scenario)
    if not scenario.is_markov:
        raise NoExactMethodError(
            "the optimum and relative values need a fixed server, Poisson arrivals at a constant "
            "rate, exponential or degenerate-hyperexponential sizes, and no line or deadline"
        )
    return scenario


def table_cost(scenario: Scenario, tables: Ints, beyond: int = 0) -> tuple[float, float]:
    """Mean jobs (infinite if unstable), and the part from times with more than ``beyond``."""
    chain = build_chain(scenario, tables)
    descent = descend(chain)
    return (np.inf, np.inf) if descent is None else averages.mean_jobs(chain, descent, beyond)


def _tabulate(scenario: Scenario, policy: Policy, width: int) -> tuple[Ints, float]:
    """Tables that stand for the policy, and their mean number of jobs."""
    cost = (
        partial(table_cost, scenario)
        if scenario.is_markov
        else partial(phase_cost, phases_of(scenario))
    )
    policy = resolve(policy, scenario)
    if isinstance(pair := policy.compiled, EventTables):
        tabulate(TablePolicy(pair.tables[0]), scenario, width)  # checks the number of levels
        return pair.tables, cost(pair.tables)[0]
    widest = _MOST_CELLS // (scenario.max_level + 1)
    while table := tabulate(policy, scenario, width):
        if table is policy.table:
            tables = trim(table.levels[None])
            return tables, cost(tables)[0]
        queues, far = _far_columns(scenario, policy, width)
        # Each different column that the policy turns to later is tried as the table's last.
        columns, kinds = np.unique(far, axis=1, return_inverse=True)
        options = [trim(np.column_stack((table.levels, column))[None]) for column in columns.T]
        costs = np.array([cost(tables, width) for tables in options])[kinds.ravel()]
        overloaded = queues[costs[:, 0] == np.inf]
        if overloaded.size and 2 * overloaded[-1] > widest:
            return options[0], np.inf
        settled = len(options) == 1 and options[0].shape[2] < width // 2
        if settled or (not overloaded.size and (costs[:, 1] <= _NEGLIGIBLE * costs[:, 0]).all()):
            return options[kinds.flat[0]], float(costs[0, 0])
        if width >= widest:
            raise no_method(f"a policy that settles, and this one varies with {width} jobs waiting")
        width = min(4 * width, widest)
    raise no_method(f"a policy that depends on (Z, Q) alone, and this one {policy.why_no_table}")


def _far_columns(scenario: Scenario, policy: Policy, width: int) -> tuple[Ints, Ints]:
    """Queue lengths that double from ``width`` on, and the policy's levels at each."""
    queues = width << np.arange(max(_LONGEST_QUEUE // width, 1).bit_length())
    return queues, levels_at(policy, scenario, queues)
