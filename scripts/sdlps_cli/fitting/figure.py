"""The picture of a fit: the curve through its measurements, and what the log looks like."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter

from sdlps_cli.plotting import figure_style, png_bytes
from sdlps_gym import Scenario, Trace
from sdlps_gym.fitting import Fit, StepFit

_MOST_POINTS, _MOST_PROMPTS = 2000, 6
_SHADE: dict[str, Any] = {"color": "0.5", "alpha": 0.15, "linewidth": 0}


@figure_style()
def fit_picture(fit: Fit, level: int | None) -> bytes:
    """A PNG image of the server with any recommended ``level``, and of a log's times and sizes."""
    log = fit.log
    panels = 1 if log is None else 2 if log.sizes is None else 3
    figure = Figure(figsize=(2 + 4.2 * panels, 4.6))
    axes = figure.subplots(1, panels, squeeze=False)[0]
    if fit.steps:
        _draw_steps(axes[0], fit.steps)
    else:
        _draw_server(axes[0], fit, level)
    if log is not None:
        _draw_arrivals(axes[1], log, fit.scenario)
        if log.sizes is not None:
            _draw_sizes(axes[2], log.sizes)
    for each in axes:
        each.legend(loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2)
    figure.suptitle(fit.scenario.name)
    return png_bytes(figure)


def _draw_server(axes: Axes, fit: Fit, level: int | None) -> None:
    scenario, curve = fit.scenario, fit.curve
    label = "Stand-in curve"
    if curve is not None:
        label = "Universal Scalability Law" if curve.parameters else "Interpolated"
        shown = slice(None, None, -(-curve.concurrency.size // _MOST_POINTS))
        points = curve.concurrency[shown], curve.throughput[shown]
        axes.plot(*points, "o", color="0.15", markersize=3.5, zorder=3, label="Measured")
        axes.plot(*curve.measured.peak, "o", color="C3", fillstyle="none", label="Measured peak")
        if not curve.is_measured(scenario.max_level):
            axes.axvspan(
                curve.concurrency.max(), scenario.max_level, label="Not measured", **_SHADE
            )
    axes.plot(scenario.rates, color="C0", label=label)
    training = scenario.for_training()
    offered = "Offered work" if training is scenario else "Offered, held-out part"
    axes.axhline(scenario.offered_work, color="C1", linestyle="--", label=offered)
    if training is not scenario:
        axes.axhline(
            training.offered_work, color="C1", linestyle=":", label="Offered, training part"
        )
    if level is not None:
        advice = f"Recommended level, {level}"
        axes.axvline(level, color="C2", linestyle=":", linewidth=2, label=advice)
    axes.set(xlabel="Jobs in service", title="Server", xlim=(0, None), ylim=(0, None))
    axes.set_ylabel(f"Throughput ({scenario.work_unit}/s)")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_steps(axes: Axes, steps: StepFit) -> None:
    """The measured steps and the fit, for a few lengths of prompt."""
    measured, lengths = steps.measured, np.unique(steps.measured.prompt)
    for place, length in enumerate(lengths[:: -(-lengths.size // _MOST_PROMPTS)]):
        rows = np.flatnonzero(measured.prompt == length)
        rows = rows[np.argsort(measured.jobs[rows])]
        jobs, colour = measured.jobs[rows], f"C{place}"
        axes.plot(jobs, 1000 * measured.step[rows], "o", color=colour, markersize=3.5)
        axes.plot(jobs, 1000 * steps.fitted[rows], color=colour, label=f"Prompts of {length:,.0f}")
    axes.set(xlabel="Jobs in service", ylabel="Time of a step (ms)", xlim=(0, None), ylim=(0, None))
    axes.set_title("Steps: measured (dots) and fitted")


def _draw_arrivals(axes: Axes, log: Trace, scenario: Scenario) -> None:
    times = log.times - log.times[0]
    counts, edges = np.histogram(times, bins=min(max(times.size // 30, 1), 120))
    width = edges[1] - edges[0]
    axes.stairs(counts / width, edges, fill=True, color="C0", label=f"Over {width:.3g} s")
    axes.axhline(1 / np.diff(times).mean(), color="C1", linestyle="--", label="Mean")
    if scenario.trace is not None and scenario.trace.holdout:
        axes.axvspan(times[scenario.trace.split], times[-1], label="Held out", **_SHADE)
    axes.set(xlabel="Time in the log (s)", ylabel="Requests/s", title="Arrivals, as logged")


def _draw_sizes(axes: Axes, sizes: np.ndarray) -> None:
    largest_first = np.sort(sizes[sizes > 0])[::-1] / sizes.mean()
    ranks = np.unique(np.geomspace(1, largest_first.size, _MOST_POINTS).round().astype(int))
    shown = largest_first[ranks - 1]
    axes.loglog(shown, ranks / sizes.size, color="C0", drawstyle="steps-pre", label="Log")
    grid = np.geomspace(shown[-1], max(np.log(sizes.size), shown[-1]), 200)
    axes.loglog(grid, np.exp(-grid), color="C1", linestyle="--", label="Exponential")
    axes.set(xlabel="Size over the mean size", ylabel="Share at least this large", title="Sizes")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
