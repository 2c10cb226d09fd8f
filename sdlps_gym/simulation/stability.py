"""Whether a policy keeps the queue stable: by the server's rates alone, or by a simulation."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.spec import FieldError
from sdlps_gym.policies.kinds import TablePolicy
from sdlps_gym.policies.resolving import Resolved
from sdlps_gym.policies.tabulating import levels_at, trim
from sdlps_gym.simulation.estimates import mean_estimate

OVERLOADED = "Under a long queue the policy keeps to levels that cannot carry the load."
_NO_MEAN = (
    "Under this policy the cost has no finite mean: it grows faster than long queues thin out."
)
_NO_VARIANCE = "The cost grows so fast that its variance is infinite, and its interval unreliable."
_BACKLOG = (
    "The policy cannot clear a backlog: under a full line it keeps to levels that are slower than "
    "the load. An exact figure includes such spells, however rarely they begin, and a run from "
    "empty may never reach one."
)
_BACKLOG_QUEUES = 512  # the most lengths of the line at which the policy is asked


class Verdict(NamedTuple):
    """What is known of a policy before any run. ``stable`` is None unless the rates decide it."""

    stable: bool | None = None
    note: str = ""


def judge(policy: Resolved, table: TablePolicy | None, scenario: Scenario) -> Verdict:
    """Whether a policy has a long-run cost, by its table if it has one, and what to warn of."""
    if scenario.line:
        return Verdict(True, backlog_note(policy, scenario))
    stable = table_is_stable(table, scenario) if table else None
    if stable is False:
        return Verdict(False, OVERLOADED)
    if not (growth := scenario.cost.growth):
        return Verdict(stable)
    rate = _best_rate(table, scenario) if table and stable else scenario.capacity
    if growth >= (decay := scenario.queue_decay(rate)):
        return Verdict(False, _NO_MEAN)
    return Verdict(stable, _NO_VARIANCE if 2 * growth >= decay else "")


def backlog_note(policy: Resolved, scenario: Scenario) -> str:
    """Behind a line: a warning if a policy of (Z, Q), once the line is full, would keep it so."""
    line = scenario.line
    if not (line and policy.memoryless and scenario.stable_levels):
        return ""
    queues = np.linspace(0, line.max_waiting + 1, min(line.max_waiting + 2, _BACKLOG_QUEUES))
    table = TablePolicy(trim(levels_at(policy, scenario, queues.round().astype(np.int64))))
    all_stable = np.isin(table.levels.clip(1), scenario.stable_levels).all()
    if all_stable or not _rates_hold(table, scenario):
        return ""
    return "" if scenario.carries(_best_rate(table, scenario)) else _BACKLOG


def _rates_hold(table: TablePolicy, scenario: Scenario) -> bool:
    """Whether the scenario's rates are those of the table's levels, under a long queue.

    Where jobs do not share the service, that needs one level, one curve and no memory to fill.
    """
    server = scenario.server
    plain = not (server.memory or server.schedule or np.ptp(table.levels.clip(1)))
    return scenario.shares_service or plain


def _best_rate(table: TablePolicy, scenario: Scenario) -> float:
    """The most work per unit time that a long queue can get, where it settles worst."""
    rates, average = scenario.phase_rates, scenario.server.time_average
    return float(min(average(rates[:, each].max(axis=1)) for each in long_queue_classes(table)))


def long_queue_classes(table: TablePolicy) -> list[NDArray[np.int64]]:
    """The closed sets of Z, after admission, that an ever longer queue can settle into.

    Only those that can be reached from an empty system count.
    """
    from scipy.sparse import coo_array, csgraph

    rows, given = table.levels.shape
    if np.ptp(table.levels) == 0:  # The graph below grows with the square of the highest level.
        return [np.maximum(table.levels[0, :1], 1)]
    # Two columns more than any admission can take keep the far end clear of the table's variation.
    width = given + rows + 1
    serving, waiting = np.divmod(np.arange(rows * width), width)
    level = np.maximum(table.levels[serving, np.minimum(waiting, given - 1)], 1)
    after = serving + np.clip(level - serving, 0, waiting)
    left = waiting - (after - serving)
    arrival = after * width + np.minimum(left + 1, width - 1)
    departure = np.maximum(after - 1, 0) * width + left
    states = np.tile(np.arange(rows * width), 2)
    moves = np.ones(len(states), bool), (states, np.concatenate((arrival, departure)))
    graph = coo_array(moves, shape=(rows * width,) * 2).tocsr()
    reached = csgraph.breadth_first_order(graph, 0, return_predecessors=False)

    far = after.reshape(rows, width)[:, -1]
    entered = np.unique(far[reached[reached % width == width - 1] // width])
    origins = np.tile(np.arange(1, rows), 2)
    targets = np.concatenate((far[1:], far[:-1]))
    tail = coo_array((np.ones(len(origins), bool), (origins, targets)), shape=(rows, rows)).tocsr()
    _, labels = csgraph.connected_components(tail, connection="strong")
    visited = np.isfinite(csgraph.dijkstra(tail, indices=entered, min_only=True))
    leaky = labels[origins[labels[origins] != labels[targets]]]
    return [np.flatnonzero(labels == label) for label in np.setdiff1d(labels[visited], leaky)]


def table_is_stable(table: TablePolicy, scenario: Scenario) -> bool | None:
    """True if a long queue always ends up at stable levels; False if it can stick at others.

    None if the answer depends on the time that it spends at each of the levels that it wanders
    among. On a changing server that time may differ from phase to phase. None also where
    the level does not fix the rate.
    """
    if scenario.line:
        return True
    if not _rates_hold(table, scenario):
        return None
    rates, average = scenario.phase_rates, scenario.server.time_average
    classes = [rates[:, levels] for levels in long_queue_classes(table)]
    if not all(scenario.carries(average(each.max(axis=1))) for each in classes):
        return False
    return all(scenario.carries(average(each.min(axis=1))) for each in classes) or None


def keeps_growing(scenario: Scenario, jobs: int, meters: NDArray[np.void]) -> bool:
    """Whether the server fell behind in those runs of ``jobs`` whose line stayed after half-time.

    The evidence is its speed against the offered work, so that a run of bad luck in the arrivals
    does not count. It must be clear over a quarter of the runs, or overwhelming in one: beyond the
    backlog that a queue at exactly critical load would reach. A changing server needs more of
    both, since one slow phase can fill a short run.
    """
    shortfalls = meters["shortfall"][meters["last_clear"] < jobs / 2] / scenario.mean_size
    variance, quorum = jobs * (scenario.arrival_scv + scenario.size_scv), 1 / 4
    if schedule := scenario.server.schedule:
        cycles = jobs / scenario.arrival_rate / schedule.cycle
        swings = (scenario.phase_rates - scenario.rates).T * schedule.durations / scenario.mean_size
        luck = (swings**2).sum(axis=1).max()
        if schedule.kind == "bursts":
            # At critical load, the luck of the durations keeps the line in half of the runs.
            variance += luck * max(cycles, 1)
            quorum = max(min(1 / 2 + len(meters) ** -0.5, 1), 1 / cycles)
        else:  # Fixed durations cancel out, but only once the second half holds a whole cycle.
            variance += luck
            quorum = quorum if cycles >= 2 else math.inf
    if np.any(shortfalls > max(5 * math.sqrt(variance), 0.01 * jobs)):
        return True
    if len(shortfalls) < max(quorum * len(meters), 2):
        return False
    shortfall, half_width = mean_estimate(shortfalls)
    return shortfall - 2 * half_width > -1e-12 * jobs  # Only equalling the load is unstable too.


class NoStableLevelError(FieldError):
    """Something builds on a static level, and none can carry the load."""


def require_stable_level(scenario: Scenario, what: str) -> None:
    """Refuse ``what``, which builds on a static level, where none can carry the load."""
    if not scenario.stable_levels:
        cause = "only a level that follows the server's phases keeps up"
        if scenario.line:
            cause = "it is overloaded. static-tuned and the limiters work there"
        raise NoStableLevelError(
            what,
            f"needs a static level that carries the load, and {scenario.name} has none: {cause}",
        )
