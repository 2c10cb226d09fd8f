"""From the meters of a run to its figures and their intervals."""

from functools import partial
from typing import Any

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.engine.metering import bin_edges
from sdlps_gym.model.losses import MISSES
from sdlps_gym.simulation.doubts import is_short, rare_cost
from sdlps_gym.simulation.estimates import (
    bootstrap_replicates,
    histogram_quantile,
    mean_estimate,
    ratio_replicates,
)
from sdlps_gym.simulation.evaluation import Evaluation, cost_figures, width_name
from sdlps_gym.simulation.plans import Measurements, Plan
from sdlps_gym.simulation.stability import Verdict, keeps_growing

_FEWEST_FOR_CONTROL = 20
SHORT_RUN = "The run is short for this queue, so the figures may be low: add jobs."
_REPLAYED = "One pass through the trace; intervals from a block bootstrap of it."


class _Figures:
    """The fields of an evaluation so far, and the replicates behind each figure."""

    def __init__(self) -> None:
        self.fields: dict[str, Any] = {}
        self.replicates: dict[str, tuple[float, ...]] = {}

    def add(
        self, name: str, replicates: Floats, *, most: float = np.inf, least_width: float = 0.0
    ) -> None:
        value, half_width = mean_estimate(replicates)
        rounding = 1e-12 * np.abs(replicates).max()  # all that is left of a trace's own zero
        self.fields[name] = min(value, most) if value > rounding else 0.0
        self.fields[width_name(name)] = max(half_width, float(least_width))
        self.replicates[name] = tuple(replicates.tolist())


def summarise(
    plan: Plan,
    measured: Measurements | None,
    verdict: Verdict,
    control_variate: bool,
    remark: str,
) -> Evaluation:
    """What a policy's runs found. The ``remark`` ends its note."""
    scenario, replay = plan.scenario, plan.scenario.arrivals.from_trace

    def evaluation(*notes: str, **fields: Any) -> Evaluation:
        return Evaluation(
            method="replay" if replay else "simulate",
            jobs=plan.jobs * (1 if replay else plan.replications),
            seed=plan.seed,
            note=" ".join(filter(None, (*notes, verdict.note, remark))),
            **fields,
        )

    if measured is None:
        return evaluation(stable=False)
    meters = measured.meters
    in_doubt = verdict.stable is None and not (replay or scenario.line)
    if in_doubt and keeps_growing(scenario, plan.warm_up + plan.jobs, meters):
        return evaluation("The queue kept growing to the end of the run.", stable=False)

    figures, control = _Figures(), _control(plan, meters) if control_variate else None
    _add_means(figures, plan, meters, control)
    _add_percentiles(figures, plan, measured.histograms)
    if scenario.can_miss:
        _add_misses(figures, plan, meters)
    if scenario.server.memory:
        _add_readings(figures, plan, meters)
    rarity = _add_cost(figures, plan, measured, control)
    return evaluation(
        _REPLAYED if replay else SHORT_RUN * is_short(plan, meters, figures.fields),
        rarity,
        stable=True,
        replicates=figures.replicates.pop("cost"),
        other_replicates=figures.replicates,
        **figures.fields,
    )


def _ratio(plan: Plan, totals: Any, weights: Any, control: Floats | None = None) -> Floats:
    """Replicates of the ratio of two totals: over all replications, or in the trace itself."""
    if not plan.scenario.arrivals.from_trace:
        return ratio_replicates(totals.astype(float), weights.astype(float), control)
    each = totals / weights
    return bootstrap_replicates(each[0], each[1:])


def _durations(plan: Plan, meters: Any) -> Floats:
    """The time that each replication's totals are spread over. A replay's draining adds none."""
    if plan.scenario.arrivals.from_trace:
        return np.full(len(meters), plan.jobs / plan.scenario.arrival_rate)
    return meters["time"]


def _control(plan: Plan, meters: Any) -> Floats | None:
    """A quantity of mean zero in each replication, where one is known."""
    scenario = plan.scenario
    holds = scenario.shares_service and scenario.is_poisson and scenario.line is None
    if not holds or plan.replications < _FEWEST_FOR_CONTROL:
        return None
    # The square of the workload has no drift under a stable policy, so the mean of
    # W (lambda m - mu) is minus lambda E[S^2] / 2, which is lambda m m_e.
    return meters["drift"] + scenario.offered_work * scenario.mean_residual_size * meters["time"]


def _add_means(figures: _Figures, plan: Plan, meters: Any, control: Floats | None) -> None:
    departures = np.maximum(meters["departures"], 1)
    figures.add("mean_jobs", _ratio(plan, meters["job_time"], _durations(plan, meters), control))
    figures.add("mean_sojourn", _ratio(plan, meters["sojourn"], departures, control))


def _add_percentiles(figures: _Figures, plan: Plan, histograms: Any) -> None:
    """Those of all replications together, or of the trace, with the spread of each one's own."""
    replay = plan.scenario.arrivals.from_trace
    pooled, parts = (histograms[0], histograms[1:]) if replay else (histograms.sum(0), histograms)
    for percent in (95, 99):
        find = partial(histogram_quantile, edges=bin_edges() * plan.time_unit, share=percent / 100)
        (value, resolution), each = find(pooled), np.array([find(part).value for part in parts])
        replicates = bootstrap_replicates(value, each) if replay else each + value - each.mean()
        figures.add(f"p{percent}_sojourn", replicates, least_width=resolution)
        figures.fields[f"p{percent}_sojourn"] = float(value)


def _add_misses(figures: _Figures, plan: Plan, meters: Any) -> None:
    """The shares of the jobs that ended which were missed, in all and in each way."""
    ended = np.maximum(meters["departures"] + meters["refused"] + meters["timed_out"], 1)
    for name in MISSES:
        figures.add(name, _ratio(plan, meters[name], ended), most=1.0)
    missed = np.sum([meters[name] for name in MISSES], axis=0)
    # No spread is not certainty: the rule of three.
    least = 3 / ended.sum() if not missed.any() or (missed == ended).all() else 0.0
    shares, rate = _ratio(plan, missed, ended), plan.scenario.arrival_rate
    figures.add("missed", shares, most=1.0, least_width=least)
    figures.add("goodput", rate * (1 - shares), most=rate, least_width=rate * least)


def _add_readings(figures: _Figures, plan: Plan, meters: Any) -> None:
    """The figures of a server whose jobs hold memory, for each job that it began to serve."""
    begun, evictions = np.maximum(meters["first_tokens"], 1), meters["evictions"]
    least = 0.0 if evictions.any() else 3 / begun.sum()
    figures.add("evictions", _ratio(plan, evictions, begun), least_width=least)
    figures.add("mean_time_to_first_token", _ratio(plan, meters["time_to_first_token"], begun))
    own = meters[:1] if plan.scenario.arrivals.from_trace else meters
    figures.fields["cut_short"] = int(own["cut_short"].sum())


def _add_cost(figures: _Figures, plan: Plan, measured: Measurements, control: Floats | None) -> str:
    """Add the scenario's cost, and give any note that it is too rare for this run."""
    cost, meters, fields, note = plan.scenario.cost, measured.meters, figures.fields, ""
    if cost.is_mean or cost.counts_misses:
        same = "mean_jobs" if cost.is_mean else "missed"
        figures.replicates["cost"] = figures.replicates[same]
        fields |= cost_figures(cost, fields[same], fields[width_name(same)])
        return note
    least, note = rare_cost(plan, measured)
    # A regression on a few replications that have any cost would only add noise.
    replicates = _ratio(plan, meters["cost"], _durations(plan, meters), None if note else control)
    figures.add("cost", replicates, most=1.0 if cost.is_share else np.inf, least_width=least)
    fields |= cost_figures(cost, fields["cost"], fields["cost_half_width"])
    return note
