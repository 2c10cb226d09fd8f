"""The views that make up a picture of policies. Each draws on the axes that it is given."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator, StrMethodFormatter
from numpy.typing import NDArray

from sdlps_baselines import solve_diffusion
from sdlps_baselines.advice import stopping_levels
from sdlps_cli.console import printable
from sdlps_cli.pictures.stretch import Stretch
from sdlps_gym import Scenario, TablePolicy
from sdlps_gym.arrays import Floats
from sdlps_gym.simulation.load_test import measured_curve

TABLE_WIDTH = 1001
"""The queues for which a policy's table is drawn, from 0."""

_BINS, _MISS_BINS = 500, 50
_FEWEST_STEPS = 20  # behind a dot
_LINEAR_QUEUE = 100  # Longer queues get a logarithmic axis.
_NAMED_PHASES = 4
_DASHES, _MARKERS = ("-", "--", "-.", ":"), "o^sD"
_PLAIN = StrMethodFormatter("{x:,.10g}")


@dataclass(frozen=True)
class Shown:
    """A policy in the picture. It has a ``table`` if Z and Q fix its level."""

    name: str
    colour: str
    table: TablePolicy | None
    stretch: Stretch
    overall: str = ""  # its long-run figures, where jobs can be missed


def with_unit(label: str, unit: str) -> str:
    """An axis label, with the scenario's unit if it has one."""
    return f"{label} ({printable(unit)[:20]})" if unit else label


def _shade(phase: int, count: int) -> str:
    """A grey for each phase, from white for the first."""
    return f"{1 - phase / (count - 1) * (0.11 if count == 2 else 0.2):.3f}"


def _level_axis(axes: Axes, highest: float) -> None:
    axes.set_ylim(0, 1.08 * highest + 0.2)
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))


def draw_curves(axes: Axes, scenario: Scenario) -> None:
    """The curve of each phase, their average, and the offered work.

    Where jobs hold memory, it is the curve of a load test, with its upper bound.
    """
    curves, load = scenario.phase_rates, scenario.load
    levels = np.arange(1, scenario.max_level + 1)
    marker = "." if scenario.max_level <= 24 else ""
    if scenario.server.memory:
        measured = measured_curve(scenario)
        load = scenario.offered_work / measured.max()
        axes.plot(levels, measured, color="0.15", marker=marker, label="in a load test")
        axes.plot(levels, curves[0, 1:], color="0.15", ls=":", label="with no evictions")
    elif len(curves) == 1:
        axes.plot(levels, curves[0, 1:], color="0.15", marker=marker)
    else:
        for phase, rates in enumerate(curves):
            (line,) = axes.plot(levels, rates[1:], color="0.15", lw=0.4, marker=marker, ms=3)
            if _named(scenario):
                line.set(ls=_DASHES[phase], lw=1.3, label=f"phase {phase}")
        axes.plot(levels, scenario.rates[1:], color="0.7", lw=2.5, label="average", zorder=1)
    axes.axhline(scenario.offered_work, color="#b2182b", lw=1, label="offered work")
    per_time = "/".join(filter(None, (scenario.work_unit, scenario.time_unit)))
    speed = with_unit("speed", per_time if scenario.work_unit and scenario.time_unit else "")
    axes.set(title=f"The server, at load {load:.2f}", xlabel="jobs in service", ylabel=speed)
    axes.set(xlim=(0, None), ylim=(0, 1.08 * max(curves.max(), scenario.offered_work)))
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    axes.legend(fontsize="small", ncols=2 if len(curves) > 1 else 1)


def _named(scenario: Scenario) -> bool:
    """Whether the phases are few enough to tell apart."""
    return 1 < len(scenario.server.phases) <= _NAMED_PHASES


def mean_levels(stretch: Stretch, among: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """The mean queue and level of these steps, in groups whose queues are within a factor of 2."""
    among = among & (stretch.queue > 0)
    groups = np.log2(stretch.queue[among]).astype(int)
    counts = np.bincount(groups)
    kept = counts >= _FEWEST_STEPS
    queues, levels = (np.bincount(groups, each[among]) for each in (stretch.queue, stretch.level))
    return queues[kept] / counts[kept], levels[kept] / counts[kept]


def draw_levels(axes: Axes, scenario: Scenario, policies: Sequence[Shown]) -> None:
    """Each policy's level against the queue: its table, or else its mean in the stretch."""
    highest, by_phase = 1.0, _named(scenario)
    phases = range(len(scenario.server.phases) if by_phase else 1)
    for place, shown in enumerate(policies):
        if shown.table:
            levels = stopping_levels(shown.table, TABLE_WIDTH - 1)
            # Earlier lines are wider, so that policies that agree do not hide each other.
            width = 1.3 + 0.8 * sum(bool(later.table) for later in policies[place + 1 :])
            axes.step(range(1, TABLE_WIDTH), levels, where="post", color=shown.colour, lw=width)
            highest = max(highest, levels.max())
            continue
        for phase in phases:
            queues, means = mean_levels(
                shown.stretch, (shown.stretch.phase == phase) | (not by_phase)
            )
            axes.plot(
                queues, means, _MARKERS[phase] + _DASHES[phase], c=shown.colour, lw=0.7, ms=3.5
            )
            highest = max(highest, means.max(initial=1))
    if not all(shown.table for shown in policies):
        for phase in phases:
            label = f"mean in phase {phase}" if by_phase else "mean in the stretch below"
            axes.plot([], [], color="0.3", marker=_MARKERS[phase], ls="", ms=3.5, label=label)
        axes.legend(fontsize="small", ncols=2, columnspacing=0.5, handletextpad=0)
    axes.set(title="The level against the queue", xlabel="jobs waiting", ylabel="level")
    axes.set(xscale="log", xlim=(0.9, TABLE_WIDTH))
    axes.xaxis.set(major_formatter=_PLAIN, minor_locator=NullLocator())
    _level_axis(axes, highest)


def draw_workload_rule(axes: Axes, scenario: Scenario, colour: str) -> None:
    """The diffusion's level k(w), until it has all but settled at the most efficient one."""
    solution = solve_diffusion(scenario.for_training())
    unit = solution.problem.mean_residual_size
    far = max(solution.continuation_point, 3 * unit * max(solution.efficient_level, 1))
    workloads = np.linspace(0, far, 4000)
    gaps = np.abs(solution.level(workloads) - solution.efficient_level)
    unsettled = workloads[gaps > 0.5].max(initial=far / 4)
    workloads = np.linspace(0, 1.5 * unsettled, 500)
    levels = solution.level(workloads)
    axes.plot(workloads, levels, color=colour)
    axes.set(title="The diffusion's level, k(w)", xlabel=with_unit("workload", scenario.work_unit))
    axes.set(ylabel="level", xlim=(0, workloads[-1]))
    axes.xaxis.set(major_formatter=_PLAIN, major_locator=MaxNLocator(4))
    _level_axis(axes, levels.max())


def draw_stretches(
    rows: Sequence[Sequence[Axes]], scenario: Scenario, policies: Sequence[Shown]
) -> None:
    """A row for each policy: its level, its queue and any jobs that it misses, over time."""
    first = policies[0].stretch
    edges = np.linspace(0, first.times[-1] or 1 / scenario.arrival_rate, _BINS + 1)
    highest = longest = 1.0
    # Memory may keep the jobs in service far below a level, which would then squeeze them.
    busiest = max(shown.stretch.serving.max() for shown in policies)
    ceiling = 1.5 * busiest + 1 if scenario.server.memory else np.inf
    for (left, right, *_), shown in zip(rows, policies, strict=True):
        stretch, colour = shown.stretch, shown.colour
        level, serving, waiting = (
            stretch.averages(values, edges)
            for values in (stretch.level, stretch.serving, stretch.waiting)
        )
        left.stairs(serving, edges, fill=True, color=colour, alpha=0.25, lw=0)
        left.stairs(level, edges, baseline=None, color=colour, lw=1.1)
        right.stairs(waiting, edges, fill=True, color=colour, alpha=0.8, lw=0)
        left.set_title(shown.name, loc="left", color=colour, weight="bold")
        if level.max() > ceiling:
            left.set_title(
                f"level up to {level.max():,.0f}, off the scale", loc="right", size="small"
            )
        highest = max(highest, min(level.max(), ceiling), serving.max())
        longest = max(longest, waiting.max())

    if first.missed is not None:
        _draw_misses([row[2] for row in rows], policies, edges[:: _BINS // _MISS_BINS])
    for left, right, *others in rows:
        left.set(ylabel="level")
        _level_axis(left, highest)
        right.set(ylabel="waiting")
        if longest > _LINEAR_QUEUE:
            right.set_yscale("symlog", linthresh=10)
        right.set_ylim(0, 1.1 * longest)
        right.yaxis.set_major_formatter(_PLAIN)
        for axes in (left, right, *others):
            _shade_phases(axes, scenario, first, edges)
            axes.set_xlim(0, edges[-1])
            axes.locator_params("x", nbins=6)
            axes.xaxis.set_major_formatter(_PLAIN)
            axes.tick_params(labelbottom=axes in rows[-1])
    for axes in rows[-1]:
        axes.set_xlabel(with_unit("time", scenario.time_unit))


def _draw_misses(column: Sequence[Axes], policies: Sequence[Shown], edges: Floats) -> None:
    rates = [shown.stretch.misses_per_time(edges) for shown in policies]
    for axes, shown, own in zip(column, policies, rates, strict=True):
        axes.stairs(own, edges, fill=True, color=shown.colour, alpha=0.8, lw=0)
        axes.set(ylabel="missed", ylim=(0, 1.1 * np.max(rates) or 1))
        axes.set_title(shown.overall, loc="right", size="small")


def _shade_phases(axes: Axes, scenario: Scenario, stretch: Stretch, edges: Floats) -> None:
    if (count := len(scenario.server.phases)) == 1:
        return
    steps = np.searchsorted(stretch.times[:-1], (edges[:-1] + edges[1:]) / 2, "right") - 1
    phases = stretch.phase[steps].astype(int)
    starts = np.flatnonzero(np.diff(phases, prepend=-1))
    for start, stop in zip(starts, [*starts[1:], _BINS], strict=True):
        if phases[start]:
            axes.axvspan(
                edges[start], edges[stop], color=_shade(phases[start], count), lw=0, zorder=0
            )


def stretch_caption(scenario: Scenario, jobs: int) -> str:
    """What the rows over time show."""
    caption = (
        f"The same {jobs:,} jobs under each policy. Left: the level, over the jobs in service."
    )
    caption += " Right: the queue."
    if scenario.can_miss:
        caption = caption.replace("Right:", "\nMiddle:")
        caption += " Right: jobs missed per unit time, under the figures of a long run."
    count = len(scenario.server.phases)
    if count > 1:
        caption += " Grey: phase 1." if count == 2 else " Darker grey: a later phase."
    return caption
