"""From a scenario's distributions and schedule to the numbers that the samplers read."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.engine import records as kinds
from sdlps_gym.model.arrivals import Schedule
from sdlps_gym.model.distribution import DEFAULT_TAIL_INDEX, Distribution, Sizes
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.shapes import bounded_pareto, weibull_power

_PHASED = {"piecewise": kinds.PIECEWISE, "bursts": kinds.BURSTS}
_QUICK, _FIXED = (kinds.EXPONENTIAL, kinds.TWO_PHASE), (kinds.STEADY,)
PLAIN_KINDS = {
    "gaps": _QUICK,
    "sizes": _QUICK,
    "schedule": _FIXED,
    "server": _FIXED,
    "cost": (kinds.JOBS,),
    "prompts": (),
}


class Encoded(NamedTuple):
    """The fields of a sampler or schedule record, and the table that it points to."""

    fields: dict[str, Any]
    table: NDArray[np.float64] | None = None


def encode(scenario: Scenario) -> dict[str, Encoded]:
    """The samplers, schedules and cost of a supply record, by their names there."""
    if scenario.arrivals.from_trace:
        gaps = scenario.trace_gaps()
        # One mean gap joins the end of the trace to its start.
        arrivals = _column(kinds.REPLAY, np.concatenate(([gaps.mean()], gaps)))
    else:
        arrivals = _unit_mean(scenario.arrivals)
    arrivals.fields["mean"] = 1 / scenario.arrival_rate
    jobs = {"gaps": arrivals, "sizes": _work(scenario.sizes, scenario.trace_sizes)}
    if scenario.prompts:
        jobs["prompts"] = _work(scenario.prompts, scenario.trace_prompts)
    schedules = {"schedule": _schedule(scenario.arrivals.schedule), "server": _server(scenario)}
    return jobs | schedules | {"cost": _cost(scenario)}


def _work(shape: Sizes, traced: Callable[[], NDArray[np.float64]]) -> Encoded:
    if shape.from_trace:
        encoded = _column(
            kinds.REPLAY if shape.distribution == "trace" else kinds.RESAMPLE, traced()
        )
    else:
        encoded = _unit_mean(shape)
    encoded.fields["mean"] = float(traced().mean()) if shape.from_trace else shape.mean_size()
    return encoded


def _cost(scenario: Scenario) -> Encoded:
    cost = scenario.cost
    if cost.is_mean or cost.counts_misses:
        return Encoded({"kind": kinds.JOBS if cost.is_mean else kinds.MISSED})
    lengths, values = cost.table(scenario.max_level)
    fields = {"kind": kinds.TABULATED, "count": len(lengths), "width": values.shape[1]}
    least = {"least": values[values > 0].min(initial=np.inf)}
    return Encoded(fields | least, np.concatenate((values.ravel(), lengths)))


def _column(kind: int, values: NDArray[np.float64]) -> Encoded:
    return Encoded({"kind": kind, "count": len(values)}, values / values.mean())


def _unit_mean(shape: Distribution) -> Encoded:
    name, scv = shape.distribution, shape.shape_scv()
    if name == "quantiles":
        values = np.array(shape.values)
        return Encoded({"kind": kinds.QUANTILES, "count": len(values)}, values)
    if name == "discrete":
        values, weights = np.array(shape.values), np.array(shape.weights)
        table = [weights.cumsum() / weights.sum(), values / np.average(values, weights=weights)]
        return Encoded({"kind": kinds.ATOMS, "count": len(values)}, np.concatenate(table))
    return Encoded(dict(zip(("kind", "a", "b", "c"), _parameters(shape, scv), strict=False)))


def _parameters(shape: Distribution, scv: float) -> tuple[float, ...]:
    match shape.distribution:
        case "exponential":
            return (kinds.EXPONENTIAL,)
        case "deterministic":
            return (kinds.CONSTANT,)
        case "gamma" | "erlang":
            return kinds.GAMMA, 1 / scv
        case "lognormal":
            return kinds.LOGNORMAL, math.sqrt(math.log1p(scv))
        case "degenerate-hyperexponential":
            return kinds.TWO_PHASE, 2 / (1 + scv), (1 + scv) / 2, 0.0
        case "hyperexponential":  # balanced means: each phase brings half of the work
            rare = (1 - math.sqrt((scv - 1) / (scv + 1))) / 2
            return kinds.TWO_PHASE, rare, 0.5 / rare, 0.5 / (1 - rare)
        case "weibull":
            power = weibull_power(scv)
            return kinds.WEIBULL, power, 1 / math.gamma(1 + power)
        case _:
            exponent = shape.tail_index or DEFAULT_TAIL_INDEX
            lower, span = bounded_pareto(exponent, scv)
            return kinds.PARETO, exponent, lower, math.exp(-exponent * span)


def _schedule(schedule: Schedule | None) -> Encoded:
    if schedule is None:
        return Encoded({"kind": kinds.STEADY})
    if schedule.is_smooth:
        wave = {"amplitude": schedule.amplitude, "frequency": 2 * math.pi / schedule.cycle}
        return Encoded({"kind": kinds.SINUSOID} | wave)
    rates, durations = np.array(schedule.rates), np.array(schedule.durations)
    table = np.concatenate((rates / np.average(rates, weights=durations), durations))
    return Encoded({"kind": _PHASED[schedule.kind], "count": len(rates)}, table)


def _server(scenario: Scenario) -> Encoded:
    schedule = scenario.server.schedule
    if schedule is None:
        return Encoded({"kind": kinds.STEADY})
    shares = scenario.phase_rates / np.maximum(np.arange(scenario.max_level + 1), 1)
    table = np.concatenate((schedule.durations, shares.ravel()))
    return Encoded({"kind": _PHASED[schedule.kind], "count": len(shares)}, table)
