"""The picture of a comparison: the curve, the drift, and the figures. This loads matplotlib."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from sdlps_cli.live.results import Comparison
from sdlps_cli.plotting import COLOURS, Picture, figure_style, picture, shortened
from sdlps_gym import Estimate

_MEASURED, _PREDICTED, _OFFERED = COLOURS[0], COLOURS[1], COLOURS[-1]
_CAPTION = (
    "Left: the server's throughput at each concurrency limit, as the scenario has it (line) and as "
    "a load test measured it (dots). The dotted line is the arrival rate. Middle: the peak "
    "throughput, measured again between the rounds, on the same scale. Right: each policy as "
    "measured on the server and as the simulation predicts it. Bars are 95% confidence intervals."
)


@figure_style()
def comparison_picture(comparisons: Sequence[Comparison]) -> Picture:
    """A row of three panels for each comparison."""
    heights = [max(2.9, 1 + 0.3 * len(results.trials)) for results in comparisons]
    figure = Figure(figsize=(10.5, sum(heights)))
    rows = figure.subfigures(len(comparisons), squeeze=False, height_ratios=heights)[:, 0]
    for row, results in zip(rows, comparisons, strict=True):
        row.suptitle(shortened(results.target, 80), fontweight="bold")
        curve, drift, policies = row.subplots(1, 3, width_ratios=(3, 2, 5))
        drift.sharey(curve)
        _draw_curve(curve, results)
        _draw_drift(drift, results)
        (_draw_goodput if results.can_miss else _draw_times)(policies, results)
        rates = [*results.curve, *results.capacities, *(rate for _, rate in results.points)]
        curve.set_ylim(0, 1.08 * max(*rates, results.arrival_rate))
    return picture(figure, _CAPTION)


def _draw_curve(axes: Axes, results: Comparison) -> None:
    axes.plot(np.arange(len(results.curve)) + 1, results.curve, color=_PREDICTED, label="scenario")
    if results.points:
        axes.plot(*np.transpose(results.points), ".", color=_MEASURED, label="measured")
    axes.axhline(results.arrival_rate, color=_OFFERED, linestyle=":", label="arrivals")
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(
        title="Throughput", xlabel="Concurrency limit (logarithmic)", ylabel="Requests a second"
    )
    axes.legend(loc="best", frameon=True, edgecolor="none", framealpha=1)


def _draw_drift(axes: Axes, results: Comparison) -> None:
    axes.axhline(max(results.curve), color=_PREDICTED)
    axes.axhline(results.arrival_rate, color=_OFFERED, linestyle=":")
    axes.plot(results.capacities, ".-", color=_MEASURED)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(title="Drift of the peak", xlabel="Rounds done")


def _draw_policies(
    axes: Axes,
    results: Comparison,
    measured: Sequence[Estimate | None],
    predicted: Sequence[Estimate | None],
    scale: float = 1.0,
) -> None:
    trials = results.trials
    series = (
        ("measured", _MEASURED, "o", -0.15, measured),
        ("predicted", _PREDICTED, "s", 0.15, predicted),
    )
    for label, colour, marker, shift, figures in series:
        places = [place + shift for place, figure in enumerate(figures) if figure]
        values, widths = scale * np.reshape([figure for figure in figures if figure], (-1, 2)).T
        axes.errorbar(values, places, xerr=widths, fmt=marker, ms=4, color=colour, label=label)
    for place, figure in enumerate(predicted):
        if figure is None:
            at = axes.get_yaxis_transform()
            axes.text(0.02, place + 0.2, "unstable", color=_PREDICTED, va="center", transform=at)
    axes.set_yticks(range(len(trials)), [shortened(trial.name, 24) for trial in trials])
    axes.set_ylim(len(trials) - 0.5, -0.5)
    axes.grid(axis="x")
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderaxespad=0)


def _draw_goodput(axes: Axes, results: Comparison) -> None:
    measured = [results.goodput(trial) for trial in results.trials]
    _draw_policies(axes, results, measured, [trial.predicted_goodput for trial in results.trials])
    most = max(axes.get_xlim()[1], min(max(results.curve), results.arrival_rate))
    axes.set(xlim=(-0.02 * most, most), xlabel="Answers in time a second, with their 95% interval")


def _draw_times(axes: Axes, results: Comparison) -> None:
    measured = [trial.measured() for trial in results.trials]
    predicted = [trial.predicted for trial in results.trials]
    _draw_policies(axes, results, measured, predicted, 1e3)
    axes.set_xscale("log")
    # An interval may reach below zero, which a logarithmic axis cannot show.
    if shown := [time for time in measured + predicted if time]:
        lowest, highest = min(time.value for time in shown), max(map(sum, shown))
        axes.set_xlim(1e3 * lowest / 1.6, 1e3 * highest * 1.3)
        axes.xaxis.set_major_locator(LogLocator(subs=(1,) if highest > 50 * lowest else (1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:,g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set(xlabel="Mean time in the system, ms\n(logarithmic; bars are 95% intervals)")
