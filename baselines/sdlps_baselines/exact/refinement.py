"""A local search for the best table, where admitting in batches has a cost.

To cross a dip in the curve, or to get back under a cost's threshold, a policy admits several jobs
at once. It then cannot tell (Z, Q) with some of them about to leave from (Z, Q) with none, so one
entry must serve several states of the chain, and policy iteration is no longer sure to improve.
Here each entry takes the level that is best on average over its visits, and a set of changes stands
only if the exact cost falls.
"""

from typing import Any

import numpy as np

from sdlps_baselines.exact import averages
from sdlps_baselines.exact.chain import Chain, build_chain
from sdlps_baselines.exact.evaluation import table_cost
from sdlps_baselines.exact.tail import descend
from sdlps_baselines.static import best_static_level
from sdlps_gym import Scenario
from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.compiling.jit import jit
from sdlps_gym.policies.tabulating import trim

_MOST_ROUNDS, _MOST_CELLS = 50, 1 << 22
_RARE = 1e-13  # the share of visits below which a state counts as never seen


def refine(scenario: Scenario, levels: Ints, width: int) -> tuple[Ints, float]:
    """The best table, and its mean cost, found from ``levels`` and from the best static level."""
    static = np.full((len(levels), 1), best_static_level(scenario))
    width = min(width, _MOST_CELLS // len(levels) ** 2)
    return min((_search(scenario, start, width) for start in (levels, static)), key=lambda x: x[1])


def _search(scenario: Scenario, levels: Ints, width: int) -> tuple[Ints, float]:
    """Change entries for queues shorter than ``width`` until none of the proposals helps."""
    levels = np.pad(levels, ((0, 0), (0, max(width + 1 - levels.shape[1], 0))), "edge")
    cost = table_cost(scenario, levels[None], scenario.cost)[0]
    for _ in range(_MOST_ROUNDS if width else 0):
        proposed, gains = _propose(scenario, levels, width)
        changes = np.argsort(-gains, axis=None)[: np.count_nonzero(gains)]
        while changes.size:
            trial, cells = levels.copy(), np.unravel_index(changes, gains.shape)
            trial[cells] = proposed[cells]
            trial_cost = table_cost(scenario, trial[None], scenario.cost)[0]
            if trial_cost <= cost * (1 + 1e-13):
                levels, cost = trial, trial_cost
                break
            changes = changes[: changes.size // 2]
        else:
            break
    return trim(levels), cost


def _propose(scenario: Scenario, levels: Ints, width: int) -> tuple[Ints, Floats]:
    """The best level for each entry if all else stays, and the first-order gain from taking it."""
    chain = build_chain(scenario, levels[None], width + 1)
    if (descent := descend(chain, scenario.cost)) is None:  # The cost is infinite from some rows.
        return levels[:, :width], np.zeros((len(levels), width))
    values = averages.solve_values(chain, descent, scenario.cost)
    weights = _decisions(chain, values.visits, len(levels), width)
    weights[:, :, 0] += _RARE * scenario.arrival_rate
    held = averages.holding_values(scenario, values.average, values.observed)
    has_size = scenario.mean_size / scenario.mean_residual_size
    after = _values_after(levels, held, has_size)

    rows = len(levels)
    costs = np.full((rows, width, rows), np.inf)  # of each level at [Z, Q]
    for batch in range(min(rows, width)):
        serving = np.arange(rows - batch)
        reached = after[batch:, : width - batch, batch:]
        weighted = weights[: rows - batch, batch:, : rows - batch] * reached
        costs[serving, batch:, serving + batch] = weighted.sum(2)
    costs[0, 1:, 0] = np.inf  # An empty server must take a job.
    serving, waiting = np.indices((rows, width))
    present = costs[serving, waiting, levels[:, :width].clip(1).clip(serving, serving + waiting)]
    gains = present - costs.min(2)
    return costs.argmin(2), np.where(gains > averages.TIE * np.abs(present), gains, 0)


def _decisions(chain: Chain, visits: Floats, rows: int, width: int) -> Floats:
    """Decisions per unit time at each ``[Z, Q, U]``, with U as in the chain."""
    rates = np.zeros((rows, width + 1, rows))
    visits = np.where(visits > _RARE * visits.max(), visits, 0)
    waiting = chain.jobs - chain.serving
    arrivals = chain.serving, np.minimum(waiting + 1, width)
    np.add.at(rates[:, :, 0], arrivals, visits * chain.chances * (chain.unknown == 0))
    departures = chain.serving - 1, np.minimum(waiting, width), np.maximum(chain.unknown - 1, 0)
    np.add.at(rates, departures, visits * (1 - chain.chances))
    return rates[:, :width]


@jit
def _values_after(levels: Any, held: Any, has_size: float) -> Any:
    """The relative value just after a decision at every ``[Z, Q, U]``, reachable or not."""
    rows, width = held.shape
    after = np.zeros((rows, width, rows))
    for waiting in range(width):
        for serving in range(rows):
            after[serving, waiting, 0] = held[serving, waiting]
        for others in range(rows - 1):
            batch = min(max(max(levels[others, waiting], 1) - others, 0), waiting)
            for unknown in range(others + 1):
                stays = after[others + 1, waiting, unknown]
                leaves = after[others + batch, waiting - batch, unknown + batch]
                after[others + 1, waiting, unknown + 1] = has_size * stays + (1 - has_size) * leaves
    return after
