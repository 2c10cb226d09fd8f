"""Little's law: the jobs in service are the throughput times the mean latency."""

import re
from dataclasses import dataclass

import numpy as np

from sdlps_gym.arrays import Floats
from sdlps_gym.model.server import MAX_LEVELS
from sdlps_gym.readers.headings import is_latency, is_percentile, says, work_unit
from sdlps_gym.readers.profile import Profile
from sdlps_gym.readers.questions import Option, QuestionError
from sdlps_gym.readers.table import Table
from sdlps_gym.readers.units import SECONDS, period_of, time_unit_of, words_of

LATENCY_UNITS = ("s", "ms", "us", "ns")

# Bounds on throughput times latency over the level. A percentile bounds the mean only from above.
_MEAN, _PERCENTILE, _SAME = (0.5, 1.5), (0.0, 20.0), (0.8, 1.2)
_MOSTLY, _FEWEST_VALUES = 0.66, 4
_MEDIAN = re.compile("50|med", re.IGNORECASE)
_FEWEST_JOBS = 1.5  # at the top of a curve that has two levels
_WHOLE_REQUEST = re.compile(r"latenc|resp(onse)?[\W_]*time|sojourn|e2e", re.IGNORECASE)


@dataclass(frozen=True)
class Latency:
    """A column of the time that whole requests took, and its ``unit`` if anything gives it."""

    column: Profile
    unit: str | None
    is_mean: bool

    def jobs(self, rate: Floats, unit: str) -> Floats:
        """The jobs in service at this ``rate`` a second; NaN where a row does not say."""
        jobs = rate * self.column.by_row * SECONDS[unit]
        return np.where(jobs > 0, jobs, np.nan)

    def agrees(self, level: Floats, rate: Floats, closely: bool = False) -> bool:
        """Whether the law holds in some unit that the column may have, or nothing can be said."""
        low, high = _SAME if closely else _MEAN if self.is_mean else _PERCENTILE
        for unit in [self.unit] if self.unit else LATENCY_UNITS:
            ratios = self.jobs(rate, unit) / np.where(level > 0, level, np.nan)
            if not (known := np.isfinite(ratios)).any():
                return not closely
            inside = (ratios[known] > low) & (ratios[known] < high)
            # Clients that pause between requests matter less as the server fills.
            at_peak = inside[rate[known].argmax()] and ratios[known].max() < high
            if inside.mean() > _MOSTLY or (at_peak and self.unit and not closely):
                return True
        return False


def latencies_in(profiles: list[Profile], named: int | None, unit: str | None) -> list[Latency]:
    """The columns of mean latency, or failing those of percentiles. A ``named`` one is a mean."""

    def latency(column: Profile, is_mean: bool) -> Latency:
        units = (time_unit_of(word) for word in reversed(words_of(column.name)))
        return Latency(column, unit or next(filter(None, units), None), is_mean)

    if named is not None:
        return [latency(p, True) for p in profiles if p.index == named]
    # Among samples in time, a "total" is over the whole run so far.
    other = ["spread", "part", "label", "failure", "offered"]
    other += ["total"] * any(p.seconds_per_unit and not is_latency(p.name) for p in profiles)
    usable = [p for p in profiles if p.kind == "number" and p.varies and not period_of(p.name)]
    usable = [p for p in usable if not (says(p.name, *other) or work_unit(p.name))]
    # A column of a few repeated values is a setting, such as a delay that was added.
    usable = [p for p in usable if np.unique(p.values).size >= min(_FEWEST_VALUES, p.values.size)]
    percentiles = [p for p in usable if is_percentile(p.name)]
    means = [p for p in usable if p not in percentiles and _is_mean(p.name, bool(percentiles))]
    means.sort(key=lambda p: not says(p.name, "mean"))
    return [latency(p, bool(means)) for p in means or percentiles]


def _is_mean(heading: str, beside_percentiles: bool) -> bool:
    words = words_of(heading)
    if _WHOLE_REQUEST.search(heading) or not {"lat", "rt", "rtt"}.isdisjoint(words):
        return True
    return says(heading, "mean") and (is_latency(heading) or (beside_percentiles and not words[1:]))


def levels_from(table: Table, latencies: list[Latency], rate: Floats) -> Floats:
    """The jobs in service in each row, at this ``rate`` of all requests a second."""
    latency = latencies[0]
    rivals = [
        e for e in latencies if says(e.column.name, "mean") >= says(latency.column.name, "mean")
    ]
    if len(rivals) > 1 or not latency.is_mean:
        rivals = [each for each in rivals if each.is_mean or _MEDIAN.search(each.column.name)]
        proviso = "if it is close to the mean time of a whole request"
        raise QuestionError(
            f"{table.path}: no column is plainly the concurrency, or the mean latency that would "
            "give it; choose with --concurrency-column or --latency-column",
            [Option("latency_column", table.label(each.column.index), proviso) for each in rivals],
        )
    name, units = latency.column.name, [latency.unit] if latency.unit else list(LATENCY_UNITS)
    most = {unit: np.nan_to_num(latency.jobs(rate, unit)).max() for unit in units}
    if not latency.unit:
        units = [unit for unit in units if _FEWEST_JOBS < most[unit] <= MAX_LEVELS]
    if len(units) != 1:
        raise QuestionError(
            f"{table.path}: throughput times {name!r} would give the levels, but its unit is in "
            "doubt; say it with --latency-unit",
            [Option("latency_unit", unit) for unit in units],
        )
    (unit,) = units
    if most[unit] <= _FEWEST_JOBS:
        raise QuestionError(
            f"{table.path}: throughput times {name!r} in {unit} is at most {most[unit]:.3g} jobs "
            "in service, which is no curve; check the units, or give --concurrency-column"
        )
    guess = ", the only unit that gives usual levels; --latency-unit changes that"
    table.notes.append(
        f"{table.path}: the levels are throughput times {name!r} (Little's law), in {unit}"
        f"{guess * (not latency.unit)}. They include any requests that waited inside the server."
    )
    return np.nan_to_num(latency.jobs(rate, unit))


def disagreement(latency: Latency, heading: str, level: Floats, rate: Floats) -> tuple[str, float]:
    """How the law fails, as part of a sentence, and the usual ratio of its jobs to the level."""
    level = np.where(level > 0, level, np.nan)
    units = [latency.unit] if latency.unit else LATENCY_UNITS
    ratios = {unit: float(np.nanmedian(latency.jobs(rate, unit) / level)) for unit in units}
    unit = min(ratios, key=lambda unit: abs(np.log(ratios[unit])))
    jobs = latency.jobs(rate, unit)
    row = np.nanargmax(np.where(np.isfinite(jobs * level), rate, np.nan))
    return (
        f"by Little's law, a throughput of {rate[row]:,.5g}/s and {latency.column.name!r} of "
        f"{latency.column.by_row[row]:,.5g} {unit} mean {jobs[row]:,.4g} jobs in service, but "
        f"{heading!r} is {level[row]:,.5g} there",
        ratios[unit],
    )
