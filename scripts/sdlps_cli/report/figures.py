"""The pictures of a report, as PNG images."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator

from sdlps_cli.console import printable
from sdlps_cli.formatting import percent
from sdlps_cli.plotting import COLOURS, MARKERS, figure_style, png_bytes, shortened
from sdlps_cli.results.records import REGION_QUEUES, CellResult
from sdlps_cli.results.rows import Row
from sdlps_cli.results.summary import Comparison, Sweep
from sdlps_gym.arrays import Floats

_KINDS = "baseline", "agent, with the model", "agent, without the model", "your own"
_ADMIT = LinearSegmentedColormap.from_list("admit", ["#f4f4f4", COLOURS[5]])
_DPI = 110
_LONGEST_LABEL, _LONGEST_LINE = 32, 44


def _label(text: str) -> str:
    return shortened(text, _LONGEST_LABEL)


def _above(comparison: Comparison) -> str:
    """What a gap is."""
    reference = _label(comparison.reference.policy) if comparison.reference else "nothing"
    return textwrap.fill(f"{comparison.cost.name}, against {reference}", _LONGEST_LINE)


def _kind(row: Row) -> int:
    if row.role == "agent":
        return 2 if row.training and not row.training.uses_model else 1
    return 0 if row.role == "baseline" else 3


def _legend_label(row: Row) -> str:
    if row.training is None:
        return _label(row.policy)
    return f"{_label(row.policy)} ({'with' if row.training.uses_model else 'without'} the model)"


def _panels(count: int, across: int, width: float, height: float) -> tuple[Figure, list[Any]]:
    columns = min(count, across)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(width * columns, 6.5), height * rows + 0.4))
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _percent_axis(axes: Any, which: str, values: Sequence[float]) -> None:
    """Gaps run from 0.1% to 1000%, so a wide axis is logarithmic away from zero."""
    axis, low, high = getattr(axes, f"{which}axis"), min([0, *values]), max([0.2, *values])
    margin = 0.06 * (high - low)
    if high - low > 12:
        linear = 10 if high - low > 1000 else 1
        getattr(axes, f"set_{which}scale")("symlog", linthresh=linear, linscale=1)
        decades = linear * 10.0 ** np.arange(8)
        ticks, limits = [*-decades[::-1], 0, *decades], (1.4 * low - 0.2 * linear, 1.4 * high)
        ticks = [tick for tick in ticks if limits[0] <= tick <= limits[1]]
        if which == "x" and len(ticks) > 4:
            ticks = ticks[ticks.index(0) % 2 :: 2]
        axis.set_ticks(ticks)
        axis.set_ticks([], minor=True)
    else:
        axis.set_major_locator(MaxNLocator(4 if which == "x" else 6, steps=[1, 2, 5, 10]))
        limits = low - margin, high + margin
    axes.set(**{f"{which}lim": limits})
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))


def _draw_gap(axes: Any, comparison: Comparison, row: Row, place: int) -> list[float]:
    """One policy's line of a panel. Returns the values that the axis must hold."""
    gap, colour = comparison.median_gap(row), COLOURS[_kind(row)]
    both = row.beside(comparison.reference)
    seeds = np.zeros(0) if both else 100 * comparison.seed_gaps(row)
    seeds = seeds[np.isfinite(row.capped_costs[:, 0])] if seeds.size else seeds
    axes.plot(seeds, np.full(len(seeds), place), "|", color=colour, alpha=0.6)
    words = both or (percent(gap.value) if gap else "unstable" if row.unstable else "")
    words = words or ("failed" if row.failed else "not compared")
    if row.diverged and len(row.cells) > 1:
        words = f"{row.diverged} of {len(row.cells)} diverged"
    where = {"transform": axes.get_yaxis_transform(), "va": "center", "color": "0.3"}
    axes.text(1.02, place, words, size="small", **where)
    if gap is None or both or 2 * row.diverged >= len(row.costs):
        return list(seeds)
    value, width = 100 * gap.value, 100 * gap.half_width
    axes.errorbar(value, place, xerr=width, fmt="o", color=colour, markersize=4)
    return [*seeds, value - width, value + width]


@figure_style()
def gaps(comparisons: Sequence[Comparison]) -> bytes:
    """Each policy's gap on each scenario: the median seed with its interval, and every seed."""
    shown = [[row for row in each.rows if row.role != "ablation"] for each in comparisons]
    across = 2 if len(comparisons) in (2, 4) else 3
    figure, panels = _panels(len(comparisons), across, 4.9, 1.0 + 0.2 * max(map(len, shown)))
    kinds = sorted({_kind(row) for rows in shown for row in rows})
    legend = {_KINDS[k]: Line2D([], [], color=COLOURS[k], marker="o", ls="") for k in kinds}
    for axes, comparison, rows in zip(panels, comparisons, shown, strict=True):
        drawn = [x for place, r in enumerate(rows) for x in _draw_gap(axes, comparison, r, place)]
        if comparison.bound and (floor := comparison.reference) and not floor.costless:
            drawn.append(100 * (comparison.bound / floor.median_run.mean() - 1))
            legend["bound, not attainable"] = axes.axvline(drawn[-1], color="0.3", ls=":")
        axes.set_yticks(range(len(rows)), [_label(row.policy) for row in rows])
        axes.set(ylim=(len(rows) - 0.5, -0.5), xlabel=_above(comparison))
        axes.set_title(_label(comparison.scenario))
        axes.axvline(0, color="0.6", linewidth=0.8)
        axes.grid()
        _percent_axis(axes, "x", drawn)
    if len(legend) > 1:
        columns = 3 if len(comparisons) == 1 else len(legend)
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=columns)
    return png_bytes(figure, _DPI)


@figure_style()
def sweep_gaps(sweep: Sweep) -> bytes:
    """Each policy's gap against the number that varies, with its 95% interval."""
    figure = Figure(figsize=(8, 3.8))
    axes, drawn, legend = figure.add_subplot(), [], []
    for number, row in enumerate(sweep.rows):
        found = [gap or (np.nan,) * 3 for gap in sweep.gaps(row.policy)]
        values, simulation, seeds = 100 * np.array(found).T
        widths, style = np.hypot(simulation, seeds), f"{MARKERS[number % len(MARKERS)]}-"
        colour = COLOURS[number % len(COLOURS)]
        line = axes.errorbar(sweep.values, values, widths, fmt=style, color=colour, ms=4, capsize=2)
        legend.append((line, _legend_label(row)))
        drawn += [end for end in (*(values - widths), *(values + widths)) if np.isfinite(end)]
    if legend:
        axes.legend(*zip(*legend, strict=True), loc="upper left", bbox_to_anchor=(1, 1))
    if min(sweep.values) > 0 and max(sweep.values) >= 30 * min(sweep.values):
        axes.set_xscale("log")
        axes.minorticks_off()
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.set(xlabel=printable(sweep.vary), ylabel=textwrap.fill(sweep.measure, _LONGEST_LINE))
    axes.set_title(_label(sweep.base))
    axes.axhline(0, color="0.6", linewidth=0.8)
    axes.grid()
    _percent_axis(axes, "y", drawn)
    return png_bytes(figure, _DPI)


def _curve(row: Row, cell: CellResult) -> tuple[Floats, Floats]:
    """A seed's steps and costs, scaled so that the kept checkpoint has its reported cost.

    Its checkpoints share their validation jobs, so this removes most of those jobs' luck.
    """
    older = "missed" if row.counts_misses else "mean_jobs"  # Before version 5 there is no cost.
    points = [(point["steps"], point.get("cost", point.get(older))) for point in cell.curve]
    steps, costs = np.array(points, float).T
    own, kept = replace(row, cells=[cell]).cost, costs[steps == cell.chosen_steps]
    return steps, costs * own.value / kept[0] if own and kept.size and kept[0] > 0 else costs


def _by_length(agents: Sequence[Row]) -> list[list[Row]]:
    """The agents in groups that can share an axis: search takes far more steps than the rest."""

    def length(row: Row) -> float:
        return max(point["steps"] or 1 for cell in row.cells for point in cell.curve)

    groups: list[list[Row]] = []
    for row in sorted(agents, key=length):
        if not groups or length(row) > 5 * length(groups[-1][0]):
            groups.append([])
        groups[-1].append(row)
    return groups


@figure_style()
def learning_curves(comparison: Comparison) -> bytes | None:
    """Each seed's cost during training, against the baselines' lines."""
    agents = [r for r in comparison.rows if r.role == "agent" and any(c.curve for c in r.cells)]
    if not agents or comparison.reference is None or comparison.reference.costless:
        return None
    gaps_of, groups = comparison.reference.gaps_of, _by_length(agents)
    lines = comparison.reference, comparison.best_static, comparison.best_classical
    baselines = {row.policy: row for row in lines if row and row.sound}
    figure, drawn, marks = Figure(figsize=(6.5 + 2 * len(groups), 3.6)), [], {}
    legend: dict[str, Line2D] = {}
    panels = figure.subplots(1, len(groups), sharey=True, squeeze=False)[0]
    for axes, group in zip(panels, groups, strict=True):
        for row in group:
            colour = COLOURS[len(legend) % len(COLOURS)]
            for steps, jobs in (_curve(row, cell) for cell in row.cells if cell.curve):
                costs = 100 * gaps_of(jobs)
                (line,) = axes.plot(steps, costs, ".-", color=colour, linewidth=0.9, alpha=0.8)
                drawn += list(costs[np.isfinite(costs)])
            legend[_legend_label(row)] = line
        for row, style in zip(baselines.values(), ("-", "--", ":"), strict=False):
            drawn.append(100 * gaps_of(row.costs).mean())
            marks[_label(row.policy)] = axes.axhline(drawn[-1], color="0.2", linestyle=style)
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.xaxis.set_major_formatter(EngFormatter())
        axes.set(xlabel="environment steps")
    legend |= marks
    panels[-1].legend(legend.values(), legend, loc="upper left", bbox_to_anchor=(1, 1))
    panels[0].set(ylabel=_above(comparison))
    _percent_axis(panels[0], "y", drawn)
    return png_bytes(figure, _DPI)


def _admit_share(row: Row) -> Any:
    regions = [[list(map(int, line)) for line in cell.admits] for cell in row.cells if cell.admits]
    return np.mean(regions, axis=0)


def _admit_window(rows: Sequence[Row]) -> tuple[range, range]:
    """The values of Z, and the places in ``REGION_QUEUES``, around the sound policies' edges."""
    shares = np.array([_admit_share(row) for row in [r for r in rows if r.sound] or rows]) >= 0.5
    edges = shares.cumprod(1).sum(1)  # by policy and Q: the first Z at which it holds
    moves = np.flatnonzero(np.diff(edges).any(0))
    columns = min(moves[-1] + 4, len(REGION_QUEUES)) if moves.size else len(REGION_QUEUES)
    return range(max(edges.min() - 1, 0), min(edges.max() + 1, shares.shape[1])), range(columns)


@figure_style()
def admit_regions(comparison: Comparison) -> bytes | None:
    """Where each (Z, Q) policy admits, with the edge of the optimum's region drawn over it."""
    rows = [r for r in comparison.rows if r.role != "ablation" and any(c.admits for c in r.cells)]
    if not rows:
        return None
    optimal, (serving, queues) = comparison.baseline("optimal"), _admit_window(rows)
    figure, panels = _panels(len(rows), 5, 2.2, 1.7)
    ticks = queues[:: math.ceil(len(queues) / 5)]
    for axes, row in zip(panels, rows, strict=True):
        axes.imshow(_admit_share(row), _ADMIT, vmin=0, vmax=1, origin="lower", aspect="auto")
        if optimal in rows:
            edge = _admit_share(optimal).cumprod(0).sum(0) - 0.5
            axes.stairs(edge, np.arange(len(edge) + 1) - 0.5, baseline=None, color="0.1")
        axes.set_xticks(ticks, [str(REGION_QUEUES[tick]) for tick in ticks])
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
        axes.set(xlim=(-0.5, queues.stop - 0.5), ylim=(serving.start - 0.5, serving.stop - 0.5))
        axes.set_title(_label(row.policy))
    figure.supxlabel("jobs waiting, Q", size="medium")
    figure.supylabel("jobs in service, Z", size="medium")
    return png_bytes(figure, _DPI)
