"""From the meters of a run to its figures and their intervals."""

import math
from typing import Any

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.engine.metering import bin_edges
from sdlps_gym.model.losses import MISSES
from sdlps_gym.simulation.estimates import (
    bootstrap_replicates,
    histogram_quantile,
    mean_estimate,
    ratio_replicates,
)
from sdlps_gym.simulation.evaluation import Evaluation
from sdlps_gym.simulation.plans import Measurements, Plan
from sdlps_gym.simulation.stability import keeps_growing

_FEWEST_FOR_CONTROL = 20


def summarise(
    plan: Plan, measured: Measurements | None, stable: bool | None, control_variate: bool
) -> Evaluation:
    """What a policy's runs found. ``stable`` is None unless the rates decided that."""
    replay = plan.scenario.arrivals.from_trace
    run: dict[str, Any] = {
        "method": "replay" if replay else "simulate",
        "jobs": plan.jobs * (1 if replay else plan.replications),
        "seed": plan.seed,
    }
    if measured is None:
        note = "Under a long queue the policy keeps to levels that cannot carry the load."
        return Evaluation(**run, stable=False, note=note)
    length = plan.warm_up + plan.jobs
    in_doubt = stable is None and not (replay or plan.scenario.line)
    if in_doubt and keeps_growing(plan.scenario, length, measured.meters):
        return Evaluation(**run, stable=False, note="The queue kept growing to the end of the run.")
    figures = (
        _replay_figures(plan, measured) if replay else _figures(plan, measured, control_variate)
    )
    if plan.scenario.objective == "missed":
        figures |= _misses(plan, measured.meters)
    return Evaluation(**run, stable=True, **figures)


def _misses(plan: Plan, meters: Any) -> dict[str, Any]:
    """The shares of the jobs that ended which were missed, in all and in each way."""
    counts = {name: meters[name].astype(float) for name in MISSES}
    ended = np.maximum(meters["departures"] + counts["refused"] + counts["timed_out"], 1)
    figures: dict[str, Any] = {}
    for name, count in (counts | {"missed": np.sum([*counts.values()], axis=0)}).items():
        if plan.scenario.arrivals.from_trace:
            shares = bootstrap_replicates(count[0] / ended[0], count[1:] / ended[1:])
        else:
            shares = ratio_replicates(count, ended)
        share, half_width = mean_estimate(shares)
        figures |= {name: min(max(share, 0.0), 1.0), f"{name}_half_width": half_width}
    if not count.any() or (count == ended).all():  # No spread is not certainty: the rule of three.
        figures["missed_half_width"] = float(3 / ended.sum())
    rate = plan.scenario.arrival_rate
    return figures | {
        "goodput": rate * (1 - figures["missed"]),
        "goodput_half_width": rate * figures["missed_half_width"],
        "replicates": tuple(shares.tolist()),
    }


def _figures(plan: Plan, measured: Measurements, control_variate: bool) -> dict[str, Any]:
    scenario, meters = plan.scenario, measured.meters
    control = None
    all_served = scenario.line is None
    if (
        control_variate
        and scenario.is_poisson
        and all_served
        and plan.replications >= _FEWEST_FOR_CONTROL
    ):
        # The square of the workload has no drift under a stable policy, so the mean of
        # W (lambda m - mu) is minus lambda E[S^2] / 2, which is lambda m m_e.
        known = scenario.offered_work * scenario.mean_residual_size
        control = meters["drift"] + known * meters["time"]
    departures = np.maximum(meters["departures"], 1).astype(float)
    figures = _means(
        ratio_replicates(meters["job_time"], meters["time"], control),
        ratio_replicates(meters["sojourn"], departures, control),
    )
    figures |= _percentiles(plan, measured.histograms.sum(0), measured.histograms, 1.0)
    length = plan.warm_up + plan.jobs
    slow = np.mean(length - meters["last_clear"]) > plan.warm_up / 10
    slow |= not all_served and meters["longest_queue"].max() > plan.warm_up / 5
    if slow or scenario.cycle * scenario.arrival_rate > plan.warm_up:
        figures["note"] = "The run is short for this queue, so the figures may be low: add jobs."
    return figures


def _replay_figures(plan: Plan, measured: Measurements) -> dict[str, Any]:
    sojourn = measured.meters["sojourn"] / plan.jobs
    sojourns = bootstrap_replicates(sojourn[0], sojourn[1:])
    # Little's law, at the trace's own rate.
    jobs = sojourns * plan.scenario.arrival_rate
    if plan.scenario.line:  # Jobs that are lost were there too, and have no sojourn time.
        present = measured.meters["job_time"] / plan.jobs * plan.scenario.arrival_rate
        sojourn = measured.meters["sojourn"] / measured.meters["departures"]
        jobs, sojourns = (bootstrap_replicates(each[0], each[1:]) for each in (present, sojourn))
    figures = _means(jobs, sojourns)
    spread = math.sqrt(plan.replications - 1)
    figures |= _percentiles(plan, measured.histograms[0], measured.histograms[1:], spread)
    return figures | {"note": "One pass through the trace; intervals from a block bootstrap of it."}


def _means(jobs: Floats, sojourns: Floats) -> dict[str, Any]:
    names = "mean_jobs", "half_width", "mean_sojourn", "mean_sojourn_half_width"
    figures = dict(zip(names, mean_estimate(jobs) + mean_estimate(sojourns), strict=True))
    return figures | {"replicates": tuple(jobs.tolist())}


def _percentiles(plan: Plan, pooled: Any, parts: Any, spread: float) -> dict[str, float]:
    """Percentiles of ``pooled``, with ``spread`` times the interval of the mean over ``parts``."""
    edges, figures = bin_edges() * plan.time_unit, {}
    for percent in (95, 99):
        value, resolution = histogram_quantile(pooled, edges, percent / 100)
        each = [histogram_quantile(part, edges, percent / 100).value for part in parts]
        figures[f"p{percent}_sojourn"] = float(value)
        half_width = max(spread * mean_estimate(each).half_width, resolution)
        figures[f"p{percent}_sojourn_half_width"] = float(half_width)
    return figures
