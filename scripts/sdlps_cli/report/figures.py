"""The pictures of a report, each with the caption that explains it."""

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
from sdlps_cli.plotting import COLOURS, MARKERS, Picture, figure_style, picture, shortened
from sdlps_cli.results.records import REGION_QUEUES, CellResult
from sdlps_cli.results.rows import Row
from sdlps_cli.results.summary import Comparison, Sweep
from sdlps_gym.arrays import Floats

_KINDS = "baseline", "agent, trained with the model", "agent, trained without it", "your own policy"
_ADMIT = LinearSegmentedColormap.from_list("admit", ["#f4f4f4", COLOURS[5]])
_VARIED = {
    "load": "offered load, as a share of the server's peak rate",
    "arrivals.rate": "arrival rate, in jobs per unit time",
    "server.memory": "the server's memory, in tokens",
    "sizes.scv": "squared coefficient of variation of the job sizes",
}
_BOUND = "lower bound, not attainable"
_DPI = 110
_LONGEST_LABEL, _LONGEST_LINE = 32, 44

_GAPS = (
    "How much more each policy costs than the one that the axis names, on the same jobs. Left is "
    "better. A dot is the policy, or the median of its training seeds, and its figure stands on "
    "the right. A bar is the 95% confidence interval of the simulation; an exact figure has none."
)
_SWEEP = (
    "How much more each policy costs than {sweep.yardstick}, at each {sweep.vary} of {sweep.base}. "
    "Lower is better. A point is the mean over training seeds, and a bar its 95% confidence "
    "interval. A policy has no point where it is unstable or nearly so, or where a seed diverged."
)
_CURVES = (
    "Learning curves on {}. Each coloured line is one training seed, and each point a checkpoint, "
    "measured on validation jobs. Horizontal lines are baselines. Lower is better. A curve is "
    "scaled so that the checkpoint that was kept has its reported cost. Unstable checkpoints have "
    "no point, and steps spent on preparation are not counted."
)
_REGIONS = (
    "The states in which each policy admits a waiting job on {} (blue), and those in which it "
    "makes the job wait (grey). Pale blue shows that training seeds disagree. The horizontal axis "
    "is not linear, and the view is cropped to where the policies differ."
)


def _label(text: str) -> str:
    return shortened(text, _LONGEST_LABEL)


def _above(comparison: Comparison) -> str:
    """What a gap is."""
    reference = _label(comparison.reference.policy) if comparison.reference else "nothing"
    how = "minus that of" if comparison.counts_misses else "relative to"
    return f"{comparison.cost.name}, " + f"{how} {reference}".replace(" ", "\N{NO-BREAK SPACE}")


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


def _percent_axis(axes: Any, which: str, values: Sequence[float], label: str) -> None:
    """Gaps run from 0.1% to 1000%, so a wide axis is logarithmic away from zero."""
    axis, low, high = getattr(axes, f"{which}axis"), min([0, *values]), max([0.2, *values])
    margin, label = 0.06 * (high - low), textwrap.fill(label, _LONGEST_LINE, break_on_hyphens=False)
    if high - low > 12:
        linear = 10 if high - low > 1000 else 1
        getattr(axes, f"set_{which}scale")("symlog", linthresh=linear, linscale=1)
        label += f"\n(logarithmic beyond ±{linear}%)"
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
    axes.set(**{f"{which}lim": limits, f"{which}label": label})
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))


def _draw_gap(axes: Any, comparison: Comparison, row: Row, place: int) -> list[float]:
    """One policy's line of a panel. Returns the values that the axis must hold."""
    gap, colour = comparison.median_gap(row), COLOURS[_kind(row)]
    both = row.beside(comparison.reference)
    seeds = np.zeros(0) if both else 100 * comparison.seed_gaps(row)
    seeds = seeds[np.isfinite(row.capped_costs[:, 0])] if seeds.size else seeds
    if len(row.cells) > 1:
        axes.plot(seeds, np.full(len(seeds), place), "|", color=colour, markersize=9)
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
def gaps(comparisons: Sequence[Comparison]) -> Picture:
    """Each policy's gap on each scenario: the median seed with its interval, and every seed."""
    shown = [[row for row in each.rows if row.role != "ablation"] for each in comparisons]
    across = 2 if len(comparisons) <= 4 else 3
    figure, panels = _panels(len(comparisons), across, 4.9, 1.25 + 0.2 * max(map(len, shown)))
    kinds = sorted({_kind(row) for rows in shown for row in rows})
    legend = {_KINDS[k]: Line2D([], [], color=COLOURS[k], marker="o", ls="") for k in kinds}
    caption, pairs = (
        _GAPS,
        [(c, row) for c, rows in zip(comparisons, shown, strict=True) for row in rows],
    )
    if any((gap := each.median_gap(row)) and gap.half_width for each, row in pairs):
        legend["95% interval of the simulation"] = Line2D([], [], color="0.3")
    if any(len(row.cells) > 1 for _, row in pairs):
        legend["one training seed"] = Line2D([], [], color="0.3", marker="|", ms=9, ls="")
        caption += " A tick is one seed. Seeds that diverged are counted, and not drawn."
    if any(row.beside(each.reference) for each, row in pairs):
        caption += " Where a policy is nearly unstable, both mean numbers of jobs replace its dot."
    for axes, comparison, rows in zip(panels, comparisons, shown, strict=True):
        drawn = [x for place, r in enumerate(rows) for x in _draw_gap(axes, comparison, r, place)]
        if comparison.bound and (floor := comparison.reference) and not floor.costless:
            drawn.append(100 * (comparison.bound / floor.median_run.mean() - 1))
            legend[_BOUND] = axes.axvline(drawn[-1], color="0.3", ls=":")
        axes.set_yticks(range(len(rows)), [_label(row.policy) for row in rows])
        axes.set(ylim=(len(rows) - 0.5, -0.5))
        axes.set_title(_label(comparison.scenario))
        axes.axvline(0, color="0.6", linewidth=0.8)
        axes.grid()
        _percent_axis(axes, "x", drawn, _above(comparison))
    if len(legend) > 1:
        columns = int(figure.get_figwidth() / 2.4)
        figure.set_figheight(figure.get_figheight() + 0.2 * ((len(legend) - 1) // columns))
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=columns)
    caption += " No policy can be left of the dotted line." * (_BOUND in legend)
    return picture(figure, caption, _DPI)


def varied(sweep: Sweep) -> str:
    """The label of a sweep's horizontal axis."""
    return _VARIED.get(sweep.vary) or printable(sweep.vary)


def sweep_legend(axes: Any, lines: Sequence[Any], names: Sequence[str]) -> None:
    """Name the lines of a sweep, beside it, and say what their bars are."""
    where = {"loc": "upper left", "bbox_to_anchor": (1, 1), "alignment": "left"}
    axes.legend(lines, names, title="Bars are 95% intervals", **where)


@figure_style()
def sweep_gaps(sweep: Sweep) -> Picture:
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
        sweep_legend(axes, *zip(*legend, strict=True))
    if min(sweep.values) > 0 and max(sweep.values) >= 30 * min(sweep.values):
        axes.set_xscale("log")
        axes.minorticks_off()
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.set(xlabel=varied(sweep) + " (logarithmic)" * (axes.get_xscale() == "log"))
    axes.set_title(_label(sweep.base))
    axes.axhline(0, color="0.6", linewidth=0.8)
    axes.grid()
    _percent_axis(axes, "y", drawn, sweep.measure)
    return picture(figure, _SWEEP.format(sweep=sweep), _DPI)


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
def learning_curves(comparison: Comparison) -> Picture | None:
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
        axes.set(xlabel="training steps of the environment")
    legend |= marks
    panels[-1].legend(legend.values(), legend, loc="upper left", bbox_to_anchor=(1, 1))
    figure.suptitle(f"{_label(comparison.scenario)}: a line for each training seed", size="medium")
    _percent_axis(panels[0], "y", drawn, _above(comparison))
    apart = " Agents with far more steps have a panel of their own." * (len(groups) > 1)
    return picture(figure, _CURVES.format(comparison.scenario) + apart, _DPI)


def _admit_share(row: Row) -> Any:
    regions = [[list(map(int, line)) for line in cell.admits] for cell in row.cells if cell.admits]
    return np.mean(regions, axis=0)


def _admit_window(rows: Sequence[Row]) -> tuple[range, range]:
    """The values of Z, and the places in ``REGION_QUEUES``, around the sound policies' edges."""
    shares = np.array([_admit_share(row) for row in [r for r in rows if r.sound] or rows]) >= 0.5
    edges = shares.cumprod(1).sum(1)  # by policy and Q: the first Z at which it holds
    moves = np.flatnonzero(np.diff(edges).any(0))
    columns = min(moves[-1] + 4, len(REGION_QUEUES)) if moves.size else len(REGION_QUEUES)
    return range(
        max(edges.min() - 1 - np.ptp(edges) // 10, 0), min(edges.max() + 1, shares.shape[1])
    ), range(columns)


@figure_style()
def admit_regions(comparison: Comparison) -> Picture | None:
    """Where each (Z, Q) policy admits, with the edge of the optimum's region drawn over it."""
    rows = [r for r in comparison.rows if r.role != "ablation" and any(c.admits for c in r.cells)]
    if all(cell.level for row in rows for cell in row.cells):  # A static level needs no picture.
        return None
    optimal, (serving, queues) = comparison.baseline("optimal"), _admit_window(rows)
    figure, panels = _panels(len(rows), 5, 2.2, 1.8)
    ticks = queues[:: math.ceil(len(queues) / 5)]
    for axes, row in zip(panels, rows, strict=True):
        axes.imshow(_admit_share(row), _ADMIT, vmin=0, vmax=1, origin="lower", aspect="auto")
        if optimal in rows:
            edge = _admit_share(optimal).cumprod(0).sum(0) - 0.5
            axes.stairs(edge, np.arange(len(edge) + 1) - 0.5, baseline=None, color="0.1")
        axes.set_xticks(ticks, [str(REGION_QUEUES[tick]) for tick in ticks])
        axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
        axes.set(xlim=(-0.5, queues.stop - 0.5), ylim=(serving.start - 0.5, serving.stop - 0.5))
        axes.set_title(_label(row.policy))
    figure.supxlabel("jobs waiting, Q (not linear)", size="medium")
    figure.supylabel("jobs in service, Z", size="medium")
    edged = optimal in rows
    key = "blue where a waiting job is admitted" + "; the line is the optimum's edge" * edged
    figure.suptitle(f"{_label(comparison.scenario)}: {key}", size="medium", wrap=True)
    line = " The optimum admits below the dark line." * edged
    return picture(figure, _REGIONS.format(comparison.scenario) + line, _DPI)
