"""The plots of the suites ``full`` and ``goodput``."""

import math
from collections.abc import Iterable, Sequence

from publishing.dots import Dot, Panel, Plot, Series
from publishing.evidence import CHANGING, LIMITERS, STATIC, Benchmark
from publishing.figures.benchmarks import more_in_time
from sdlps_cli.plotting import COLOURS
from sdlps_cli.report import tables
from sdlps_cli.results.records import HELD
from sdlps_cli.results.rows import Row
from sdlps_cli.results.statistics import half_width
from sdlps_cli.results.summary import ENOUGH, Comparison
from sdlps_gym import Scenario

_BLUE, _RED, _GREEN, *_, _GREY = COLOURS
CLASSICAL, LEARNED = Series("classical", _RED, "D"), Series("learned", _BLUE)
DIFFUSION = (
    ("Diffusion, the paper's", CLASSICAL, "diffusion"),
    ("Diffusion, tuned", CLASSICAL, "diffusion-tuned"),
)
FROM_STATIC = "Change in mean jobs from the best static level"

Shown = Sequence[tuple[str, Series, str]]
"""For each dot of a panel: its row, its kind, and the policy's label."""


def _dot(name: str, series: Series, row: Row, value: float, width: float) -> Dot:
    return Dot(name, series, value, None if row.provisional else (value - width, value + width))


def change(name: str, series: Series, row: Row | None, other: Row | None) -> list[Dot]:
    """The mean over seeds against another policy, in per cent; no dot if either did not run."""
    if row is None or other is None:
        return []
    if both := row.beside(other):
        return [Dot(name, series, None, words=both)]
    if row is other:
        return [_dot(name, series, row, 0.0, 0.0)]
    if (found := row.against(other)) is None:
        return [Dot(name, series, None, words=tables.trouble(row))]
    return [_dot(name, series, row, 100 * found.value, 100 * found.half_width)]


def _mean_jobs(name: str, series: Series, row: Row | None) -> list[Dot]:
    """The mean over seeds, with the noise of simulation and the spread of the seeds."""
    if row is None:
        return []
    if not row.sound:
        return [Dot(name, series, None, words=tables.trouble(row))]
    width = math.hypot(half_width(row.costs.mean(0)), half_width(row.costs.mean(1)))
    return [_dot(name, series, row, float(row.costs.mean()), width)]


def panels_of(full: Benchmark, scenarios: Iterable[str], shown: Shown, rival: str) -> list[Panel]:
    """For each scenario, a row for each policy against the rival."""

    def panel(scenario: str) -> Panel:
        other, dots = full.row(rival, scenario), []
        for name, series, label in shown:
            dots += change(name, series, full.row(label, scenario), other)
        return Panel(scenario, dots)

    return [panel(scenario) for scenario in scenarios]


def _diffusion(full: Benchmark) -> Plot:
    shown = (
        ("Best static level", CLASSICAL, STATIC),
        *DIFFUSION,
        ("Search", LEARNED, "ars"),
        ("Shaped PPO", LEARNED, "ppo"),
        ("Stock PPO", LEARNED, "ppo-interval"),
    )
    panels = panels_of(full, full.paper, shown, "optimal")
    return Plot("Mean jobs above the exact optimum", panels, across=3)


def _stock_learners(full: Benchmark) -> Plot:
    shown = list(DIFFUSION)
    for name, label in (("Stock PPO", "ppo-interval"), ("Stock SAC", "sac-interval")):
        shown += [(name, LEARNED, label), (f"{name}, held", LEARNED, label + HELD)]
    return Plot(FROM_STATIC, panels_of(full, [*full.paper, "bursty"], shown, STATIC), 3)


def _other_traffic(full: Benchmark) -> Plot:
    scenarios = [name for name in full.fixed if name not in full.paper]

    def panel(title: str, shown: dict[str, Series]) -> Panel:
        dots = [
            dot
            for name in scenarios
            for label, series in shown.items()
            for dot in change(name, series, full.row(label, name), full.row(STATIC, name))
        ]
        return Panel(title, dots)

    others = {
        "diffusion-tuned": Series("tuned diffusion", _RED, "D"),
        "ars": Series("search", _BLUE),
        "ars-rate-ages": Series("search that sees the rate and the ages", _GREEN, "s"),
    }
    panels = [
        panel("The paper's diffusion policy", {"diffusion": Series("", _GREY, "D")}),
        panel("Tuned and learned, on a finer scale", others),
    ]
    return Plot(FROM_STATIC, panels, across=2)


def _room(full: Benchmark) -> Plot:
    dots = []
    for name in full.fixed:
        each = full.scenarios[name]
        static = each.best_static
        dots += change(name, Series("best classical policy", _GREY), each.best_classical, static)
        agents = [r for r in each.rows if r.role == "agent" and r.sound and not r.too_few_seeds]
        best = min(agents, key=lambda row: row.costs.mean(), default=None)
        dots += change(name, Series("best agent", _GREEN, "s"), best, static)
        if each.room is not None:
            most = -100 * each.room
            dots.append(
                Dot(name, Series("the most that can be saved", "0.1", "x"), most, (most, most))
            )
    panel = Panel("", dots, (0, -100 * ENOUGH))
    return Plot(FROM_STATIC, [panel])


def _changing_server(full: Benchmark) -> Plot:
    agent, tuned = Series("agent", _GREEN, "s"), Series("tuned", _BLUE)
    untuned = Series("untuned", _RED, "^")
    shown = [
        ("Search, with the speed", agent, "ars-speed"),
        ("Stock PPO, with the speed", agent, "ppo-interval-speed"),
        ("The speed limiter", tuned, "speed-tuned"),
    ]
    for name, labels in {"Diffusion": ("diffusion", "diffusion-tuned"), **LIMITERS}.items():
        shown += [(name, untuned, labels[0]), (name, tuned, labels[1])]

    def panel(scenario: str) -> Panel:
        dots, static = [], full.row(STATIC, scenario)
        for name, kind, label in shown:
            dots += _mean_jobs(name, kind, full.row(label, scenario))
        lines = (float(static.costs.mean()),) if static else ()
        return Panel(scenario + " (fixed)" * (scenario not in CHANGING), dots, lines)

    panels = [panel(scenario) for scenario in (*CHANGING, "database")]
    axis = "Mean jobs. The line is the best static level"
    return Plot(axis, panels, across=3, logarithmic=True)


def full_plots(full: Benchmark) -> dict[str, Plot]:
    """Those of the full suite, by name."""
    return {
        "diffusion": _diffusion(full),
        "stock-learners": _stock_learners(full),
        "other-traffic": _other_traffic(full),
        "room": _room(full),
        "changing": _changing_server(full),
    }


def goodput_plot(goodput: Benchmark) -> Plot:
    """Every policy on each scenario, against the best static level."""
    limiter = Series("limiter", _GREY, "s")

    def dot(row: Row, static: Row, highest: bool) -> Dot:
        classical = row.policy.startswith(("static", "diffusion"))
        series = LEARNED if row.role != "baseline" else CLASSICAL if classical else limiter
        name = "no limit" if highest else row.policy
        if (gain := more_in_time(row, static)) is None:
            return Dot(name, series, None, words=tables.trouble(row))
        return _dot(name, series, row, 100 * gain.value, 100 * gain.half_width)

    panels = []
    for name, each in goodput.scenarios.items():
        if static := each.best_static:
            no_limit = f"static:{_highest(each)}"
            dots = [dot(r, static, r.policy == no_limit) for r in each.rows]
            panels.append(Panel(name, dots))
    axis = "Change in answers in time from the best static level"
    return Plot(axis, panels, across=min(len(panels), 3), linear_within=1)


def _highest(each: Comparison) -> int | None:
    return Scenario.from_dict(each.record.definition).max_level if each.record else None
