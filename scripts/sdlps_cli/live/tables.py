"""A comparison on a real target as a table, a few sentences and warnings."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from sdlps_cli.console import warn
from sdlps_cli.formatting import with_interval
from sdlps_cli.live.generator import SATURATED, tail
from sdlps_cli.live.results import Comparison, Trial
from sdlps_cli.report.formats import Table, print_tables
from sdlps_gym import Estimate

_MUCH_DRIFT, _MUCH_LATENESS = 0.1, 0.1
_NEXT_TO_NOTHING = 0.01  # of the arrivals; a ratio to less says nothing


def _milliseconds(time: Estimate) -> str:
    return with_interval(1e3 * time.value, 1e3 * time.half_width)


def _over_predicted(measured: Estimate, predicted: Estimate) -> str:
    times = measured.value / predicted.value
    spread = math.hypot(measured.half_width, times * predicted.half_width) / predicted.value
    return with_interval(times, spread)


def _time_row(trial: Trial, first: Trial) -> list[str]:
    measured, predicted, ratio = trial.measured(), trial.predicted, trial.over(first)
    bound = "≥ " if trial.total("unfinished").any() else ""
    return [
        bound + _milliseconds(measured) if measured else "failed",
        _milliseconds(predicted) if predicted else "unstable",
        bound + _over_predicted(measured, predicted) if measured and predicted else "",
        # One that was cut off is all but unstable: the two times say more than their ratio.
        with_interval(*ratio) if ratio and trial is not first and not bound else "",
    ]


def _goodput_row(trial: Trial, results: Comparison) -> list[str]:
    measured, predicted, first = results.goodput(trial), trial.predicted_goodput, results.trials[0]
    ratio = None if trial is first else trial.goodput_over(first)
    is_some = predicted and predicted.value > _NEXT_TO_NOTHING * results.arrival_rate
    return [
        with_interval(*measured),
        with_interval(*predicted) if predicted else "unstable",
        _over_predicted(measured, predicted) if predicted and is_some else "",
        with_interval(*ratio) if ratio else "",
        f"{trial.share('refused') + trial.share('unfinished'):.0%}",
        f"{trial.share('late'):.0%}",
    ]


def table(results: Comparison) -> Table:
    """A row for each policy, over the conditions, the machine and any warnings."""
    trials, first = results.trials, results.trials[0]
    ratios = ["Over predicted", f"Over {first.name}"]
    if results.can_miss:
        headings = ["Measured, /s", "Predicted, /s", *ratios, "Not served", "Late"]
        rows = [_goodput_row(trial, results) for trial in trials]
    else:
        headings = ["Measured, ms", "Predicted, ms", *ratios]
        rows = [_time_row(trial, first) for trial in trials]
    names = ([trial.name, f"{trial.total('mean_level').mean():.1f}"] for trial in trials)
    body = [name + row for name, row in zip(names, rows, strict=True)]
    figure = "Answers in time" if results.can_miss else "Mean time in the system"
    notes = [conditions(results), f"Measured on {results.machine}.", *warnings(results)]
    return Table(f"{figure} on {results.target}", ["Policy", "Mean level", *headings], body, notes)


def _losses(results: Comparison) -> Iterator[str]:
    if line := results.trials[0].line:
        patience = "" if line.timeout is None else f", each for at most {line.timeout:g} s"
        yield f" Up to {line.max_waiting:,} requests wait{patience}, the {line.order} first"
        mixed = any(trial.line != line for trial in results.trials)
        yield " unless a row names another order." if mixed else "."
    if results.deadline:
        yield f" An answer is in time within {results.deadline:g} s."


def conditions(results: Comparison) -> str:
    """The load, the rounds and the drift of the capacity."""
    peak, drift = max(results.curve), results.drift
    return (
        f"{results.arrival_rate:.0f} requests a second, with sizes of SCV {results.size_scv:.3g}, "
        f"in {results.rounds} rounds of {results.block_seconds:g} s for each policy. That is a "
        f"load of {results.arrival_rate / peak:.2f} on a peak of {peak:.0f} a second, at level "
        f"{np.argmax(results.curve) + 1}. Between the rounds the capacity was {drift.min():+.0%} "
        f"to {drift.max():+.0%} from that, and {drift.mean():+.0%} on average."
    ) + "".join(_losses(results))


def warnings(results: Comparison) -> Iterator[str]:
    """What may make the figures mislead."""
    if abs(drift := results.drift.mean()) > _MUCH_DRIFT:
        yield f"The capacity was {drift:+.0%} from the scenario's, so the predictions may be off."
    figure = "goodput" if results.can_miss else "mean"
    # Those that are cut off after their deadline have been missed in any case.
    cuts_short = tail(results.block_seconds, results.deadline) != results.deadline
    for trial in results.trials:
        if failed := trial.total("failed").sum():
            yield f"{trial.name}: {failed:,.0f} requests failed, and are not in its {figure}."
        if cuts_short and (dropped := trial.total("unfinished").sum()):
            yield (
                f"{trial.name}: {dropped:,.0f} requests still waited when their block was cut off, "
                f"so its {figure} is a lower bound."
            )
        lateness, measured = trial.total("lateness").mean(), trial.measured()
        scale = results.deadline or (measured.value if measured else math.inf)
        if lateness > _MUCH_LATENESS * scale or trial.total("busy").mean() > SATURATED:
            yield (
                f"{trial.name}: the load generator fell behind, and sent requests "
                f"{1e3 * lateness:.2g} ms late on average. That time counts as theirs."
            )


def print_comparison(results: Comparison) -> None:
    """The table and its conditions, and any warnings on standard error."""
    print_tables([table(results)._replace(notes=[conditions(results)])])
    for warning in warnings(results):
        warn(warning)


def summary_data(results: Comparison) -> dict[str, Any]:
    """The stored results with the measured figures and the warnings, for JSON."""
    content = results.model_dump() | {"warnings": list(warnings(results))}
    for entry, trial in zip(content["trials"], results.trials, strict=True):
        entry["measured"] = trial.measured()
        entry["measured_goodput"] = results.goodput(trial) if results.can_miss else None
    return content
