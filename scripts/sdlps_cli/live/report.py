"""A comparison on a real target as a table, a few sentences and warnings."""

import math
from collections.abc import Iterator

import numpy as np

from sdlps_cli.console import print_table, say, warn
from sdlps_cli.formatting import with_interval
from sdlps_cli.live.generator import SATURATED
from sdlps_cli.live.results import Comparison, Trial
from sdlps_gym import Estimate

_MUCH_DRIFT, _MUCH_LATENESS = 0.1, 0.1


def _milliseconds(time: Estimate) -> str:
    return with_interval(1e3 * time.value, 1e3 * time.half_width)


def _row(trial: Trial, first: Trial) -> list[str]:
    measured, predicted, ratio = trial.measured(), trial.predicted, trial.over(first)
    bound = "≥ " if trial.total("unfinished").any() else ""
    error = ""
    if measured and predicted:
        spread = math.hypot(*(time.half_width / time.value for time in (measured, predicted)))
        times = measured.value / predicted.value
        error = bound + with_interval(times, times * spread)
    return [
        trial.name,
        f"{trial.total('mean_level').mean():.1f}",
        bound + _milliseconds(measured) if measured else "failed",
        _milliseconds(predicted) if predicted else "unstable",
        error,
        # One that was cut off is all but unstable: the two times say more than their ratio.
        with_interval(*ratio) if ratio and trial is not first and not bound else "",
    ]


def table(results: Comparison) -> list[list[str]]:
    """The headings, and a row for each policy."""
    first = results.trials[0]
    headings = ["Policy", "Mean level", "Measured, ms", "Predicted, ms", "Over predicted"]
    return [[*headings, f"Over {first.name}"], *(_row(trial, first) for trial in results.trials)]


def conditions(results: Comparison) -> str:
    """The load, the rounds and the drift of the capacity."""
    peak, drift = max(results.curve), results.drift
    return (
        f"{results.arrival_rate:.0f} requests a second, with sizes of SCV {results.size_scv:.3g}, "
        f"in {results.rounds} rounds of {results.block_seconds:g} s for each policy. That is a "
        f"load of {results.arrival_rate / peak:.2f} on a peak of {peak:.0f} a second, at level "
        f"{np.argmax(results.curve) + 1}. Between the rounds the capacity was {drift.min():+.0%} "
        f"to {drift.max():+.0%} from that, and {drift.mean():+.0%} on average."
    )


def warnings(results: Comparison) -> Iterator[str]:
    """What may make the figures mislead."""
    if abs(drift := results.drift.mean()) > _MUCH_DRIFT:
        yield f"The capacity was {drift:+.0%} from the scenario's, so the predictions may be off."
    for trial in results.trials:
        if failed := trial.total("failed").sum():
            yield f"{trial.name}: {failed:,.0f} requests failed, and are not in its mean."
        if dropped := trial.total("unfinished").sum():
            yield (
                f"{trial.name}: {dropped:,.0f} requests still waited when their block was cut off, "
                "so its mean is a lower bound."
            )
        lateness, measured = trial.total("lateness").mean(), trial.measured()
        late = measured and lateness > _MUCH_LATENESS * measured.value
        if late or trial.total("busy").mean() > SATURATED:
            yield (
                f"{trial.name}: the load generator fell behind, and sent requests "
                f"{1e3 * lateness:.2g} ms late on average. That time is in the mean."
            )


def print_comparison(results: Comparison) -> None:
    """The table and its conditions, and any warnings on standard error."""
    headings, *rows = table(results)
    print_table(headings, rows, title=f"Mean time in the system on {results.target}")
    say(conditions(results))
    for warning in warnings(results):
        warn(warning)
