"""What the spread of a run's replications cannot show: that it is too short, or its cost rare."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sdlps_gym.engine.metering import bin_edges
from sdlps_gym.model.cost_table import DENSE
from sdlps_gym.simulation.plans import Measurements, Plan

_FEWEST_SIGHTINGS = 10  # replications with any cost; with fewer, their mean is far from normal


def is_short(plan: Plan, meters: Any, figures: Mapping[str, float]) -> bool:
    """Whether the queue may still remember its empty start after the warm-up.

    It may if the line is slow to clear or to fill, if a schedule's cycle is longer than the
    warm-up, or if the jobs themselves stay about as long.
    """
    scenario, length = plan.scenario, plan.warm_up + plan.jobs
    slow_line = np.mean(length - meters["last_clear"]) > plan.warm_up / 10
    slow_line |= scenario.line is not None and meters["longest_queue"].max() > plan.warm_up / 5
    stay = max(3 * figures["mean_sojourn"], figures["p99_sojourn"])
    memory = max(scenario.cycle, stay if meters["departures"].all() else np.inf)
    return bool(slow_line or memory * scenario.arrival_rate > plan.warm_up)


def rare_cost(plan: Plan, measured: Measurements) -> tuple[float, str]:
    """The least half width of a cost that few replications reached, and a note; else 0 and none.

    By the rule of three, a run may have seen three spells of such a cost too few. Each is taken to
    last as long as the longest stay of any job, at the highest cost near where the cost sets in.
    """
    scenario, meters = plan.scenario, measured.meters
    cost, reached, onset = scenario.cost, meters["cost"] > 0, scenario.cost.threshold
    serving = np.arange(scenario.max_level + 1)[:, None]
    if onset is not None and cost.rate(serving.clip(0, onset), 0).any():
        reached = meters["most_jobs"] > onset  # It is paid all along, and jumps there.
    elif onset is None:
        lengths = np.append(np.arange(DENSE), cost.lengths or ())
        onset = lengths[cost.rate(serving, lengths).any(axis=0).argmax()]
    if (count := int(reached.sum())) >= min(_FEWEST_SIGHTINGS, len(meters)):
        return 0.0, ""
    bins = np.flatnonzero(measured.histograms.any(axis=0))
    longest = bin_edges()[bins[-1] + 1] * plan.time_unit if bins.size else meters["time"].max()
    time = meters["time"][0] if scenario.arrivals.from_trace else meters["time"].sum()
    least = cost.rate(serving, 2 * onset + 1).max() * min(3 * longest / time, 1.0)
    return float(least), (
        f"Only {count} of {len(meters)} replications reached the states that cost most, so the "
        "cost's interval is a rough bound: add jobs."
    )
