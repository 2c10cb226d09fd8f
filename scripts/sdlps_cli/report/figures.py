"""The pictures of a report, as PNG images."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator

from sdlps_cli.benchmark.results import REGION_QUEUES
from sdlps_cli.benchmark.summary import Comparison, Row
from sdlps_cli.console import printable
from sdlps_cli.formatting import percent
from sdlps_cli.plotting import COLOURS, figure_style, png_bytes

_ROLE_COLOURS = {"baseline": COLOURS[0], "agent": COLOURS[1], "user": COLOURS[2]}
_ADMIT = LinearSegmentedColormap.from_list("admit", ["#f4f4f4", COLOURS[5]])
_DPI = 110
_LONGEST_LABEL = 32


def _label(text: str) -> str:
    shown = printable(text)
    return shown if len(shown) <= _LONGEST_LABEL else "…" + shown[1 - _LONGEST_LABEL :]


def _panels(count: int, across: int, width: float, height: float) -> tuple[Figure, list[Any]]:
    columns = min(count, across)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(width * columns, 6), height * rows + 0.4))
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _percent_axis(axes: Any, which: str, values: Sequence[float]) -> None:
    """Linear within 1% and logarithmic beyond, since gaps run from 0.1% to 1000%."""
    axis, low, high = getattr(axes, f"{which}axis"), min([0, *values]), max([1, *values])
    axes.set(**{f"{which}lim": (1.3 * low - 0.1, 1.3 * high)})
    if high - low > 10:
        getattr(axes, f"set_{which}scale")("symlog", linthresh=1)
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))


@figure_style()
def gaps(comparisons: Sequence[Comparison]) -> bytes:
    """Each policy's gap on each scenario: the median seed with its interval, and every seed."""
    shown = [[row for row in each.rows if row.role != "ablation"] for each in comparisons]
    figure, panels = _panels(len(comparisons), 3, 4.2, 0.9 + 0.21 * max(map(len, shown)))
    for axes, comparison, rows in zip(panels, comparisons, shown, strict=True):
        drawn = []
        for place, row in enumerate(rows):
            gap, colour = comparison.median_gap(row), _ROLE_COLOURS[row.role]
            seeds = 100 * comparison.seed_gaps(row)
            seeds = seeds[np.isfinite(seeds)]
            axes.plot(seeds, np.full(len(seeds), place), "|", color=colour, alpha=0.6)
            words = percent(gap.value) if gap else "unstable" if row.unstable else "failed"
            where = {"transform": axes.get_yaxis_transform(), "va": "center", "color": "0.3"}
            axes.text(1.02, place, words, size="small", **where)
            if gap and math.isfinite(gap.value):
                value, width = 100 * gap.value, 100 * gap.half_width
                axes.errorbar(value, place, xerr=width, fmt="o", color=colour, markersize=4)
                drawn += [value - width, value + width]
            drawn += list(seeds)
        reference = _label(comparison.reference.policy) if comparison.reference else "nothing"
        axes.set_yticks(range(len(rows)), [_label(row.policy) for row in rows])
        axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=f"mean jobs above {reference}")
        axes.set_title(_label(comparison.scenario))
        axes.axvline(0, color="0.6", linewidth=0.8)
        axes.grid()
        _percent_axis(axes, "x", drawn)
    return png_bytes(figure, _DPI)


@figure_style()
def learning_curves(comparison: Comparison) -> bytes | None:
    """Each seed's validation cost during training, against the baselines' lines."""
    agents = [r for r in comparison.rows if r.role == "agent" and any(c.curve for c in r.cells)]
    if not agents or comparison.reference is None:
        return None
    scale = comparison.reference.median_run.mean()
    figure = Figure(figsize=(8, 3.4))
    axes, drawn, legend = figure.add_subplot(), [], []
    for number, row in enumerate(agents):
        for cell in row.cells:
            points = np.array([(p["steps"], p["mean_jobs"]) for p in cell.curve], float).reshape(
                -1, 2
            )
            costs, colour = 100 * (points[:, 1] / scale - 1), COLOURS[number % len(COLOURS)]
            (line,) = axes.plot(points[:, 0], costs, ".-", color=colour, linewidth=0.9, alpha=0.8)
            drawn += list(costs[np.isfinite(costs)])
        legend.append((line, _label(row.policy)))
    lines = comparison.reference, comparison.best_static, comparison.baseline("diffusion")
    baselines = {row.policy: row for row in lines if row and row.sound}
    for row, style in zip(baselines.values(), ("-", "--", ":"), strict=False):
        drawn.append(100 * (row.costs.mean() / scale - 1))
        legend.append((axes.axhline(drawn[-1], color="0.2", linestyle=style), _label(row.policy)))
    axes.legend(*zip(*legend, strict=True), loc="upper left", bbox_to_anchor=(1, 1))
    axes.set(xlabel="training steps", ylabel=f"above {_label(comparison.reference.policy)}")
    axes.xaxis.set_major_formatter(EngFormatter())
    _percent_axis(axes, "y", drawn)
    return png_bytes(figure, _DPI)


def _admit_share(row: Row) -> Any:
    regions = [[list(map(int, line)) for line in cell.admits] for cell in row.cells if cell.admits]
    return np.mean(regions, axis=0)


@figure_style()
def admit_regions(comparison: Comparison) -> bytes | None:
    """Where each (Z, Q) policy admits, with the edge of the optimum's region drawn over it."""
    rows = [r for r in comparison.rows if r.role != "ablation" and any(c.admits for c in r.cells)]
    if not rows:
        return None
    optimal = comparison.baseline("optimal")
    figure, panels = _panels(len(rows), 5, 2.2, 1.9)
    ticks = range(0, len(REGION_QUEUES), 4)
    for axes, row in zip(panels, rows, strict=True):
        axes.imshow(_admit_share(row), _ADMIT, vmin=0, vmax=1, origin="lower", aspect="auto")
        if optimal in rows:
            edge = _admit_share(optimal).cumprod(0).sum(0) - 0.5
            axes.stairs(edge, np.arange(len(edge) + 1) - 0.5, baseline=None, color="0.1")
        axes.set_xticks(ticks, [str(REGION_QUEUES[tick]) for tick in ticks])
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.set_title(_label(row.policy))
    figure.supxlabel("jobs waiting, Q", size="medium")
    figure.supylabel("jobs in service, Z", size="medium")
    return png_bytes(figure, _DPI)
