"""The standard picture of overload: goodput against the offered load, for each policy."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdlps_cli.plotting import COLOURS, MARKERS, Picture, figure_style, picture, shortened
from sdlps_cli.report.figures import sweep_legend, varied
from sdlps_cli.results.summary import Sweep

_CAPTION = (
    "Goodput, the jobs answered in time per unit time. Higher is better, and the dotted line is "
    "the arrival rate. A point is the policy, or the median of its training seeds, and a bar its "
    "95% confidence interval. A policy has no point where it is unstable or does not apply."
)


def _draw(axes: Axes, sweep: Sweep) -> None:
    offered = np.full(len(sweep.values), np.nan)
    for number, policy in enumerate(row.policy for row in sweep.rows):
        points = np.full((len(sweep.values), 2), np.nan)
        for place, each in enumerate(sweep.comparisons):
            if (row := each.row(policy)) and (goodput := row.figure("goodput")):
                points[place] = goodput
                if row.cost and row.cost.value < 1:
                    offered[place] = goodput.value / (1 - row.cost.value)
        axes.errorbar(
            sweep.values,
            points[:, 0],
            points[:, 1],
            fmt=f"{MARKERS[number % len(MARKERS)]}-",
            color=COLOURS[number % len(COLOURS)],
            ms=4,
            capsize=2,
            label=shortened(policy, 32),
        )
    top = 1.15 * axes.get_ylim()[1]
    axes.plot(sweep.values, offered, ":", color="0.4", label="every job in time", zorder=1)
    axes.set(
        xlabel=varied(sweep),
        ylabel="goodput\n(jobs answered in time, per unit time)",
        ylim=(0, top),
    )
    axes.set_title(shortened(sweep.base, 48))
    axes.grid()
    lines = axes.containers, axes.lines[-1:]
    shown = [line for group in lines for line in group]
    names = [str(line.get_label()) for line in shown]  # Unasked, one that starts with _ is hidden.
    sweep_legend(axes, shown, names)


@figure_style()
def goodput_picture(sweeps: Sequence[Sweep]) -> Picture:
    """Goodput against the number that varies, with a panel for each sweep."""
    figure = Figure(figsize=(8, 3.8 * len(sweeps)))
    for axes, sweep in zip(figure.subplots(len(sweeps), squeeze=False).flat, sweeps, strict=True):
        _draw(axes, sweep)
    return picture(figure, _CAPTION, 110)
