"""What each plot of the results page shows."""

import math

from scipy.stats import binomtest

from publishing.dots import Dot, Panel, Plot, Series
from publishing.evidence import LIMITERS, NEAR, PPO, SAC, SEARCH, Evidence, learner
from sdlps_cli.plotting import COLOURS
from sdlps_cli.report import tables
from sdlps_cli.results.records import HELD
from sdlps_cli.results.rows import Row
from sdlps_cli.results.statistics import half_width
from sdlps_cli.results.summary import ENOUGH, Comparison
from sdlps_cli.unseen.entrants import EVERYTHING
from sdlps_cli.unseen.tables import KINDS

_BLUE, _RED, _GREEN, _PINK, *_, _GREY = COLOURS


def _dot(name: str, series: Series, row: Row, value: float, width: float) -> Dot:
    return Dot(name, series, value, None if row.too_few_seeds else (value - width, value + width))


def _change(name: str, series: Series, row: Row | None, other: Row | None) -> list[Dot]:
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


def _stock_learners(evidence: Evidence) -> Plot:
    shown = (
        ("PPO", PPO, _BLUE),
        ("PPO, held", PPO + HELD, _BLUE),
        ("SAC", SAC, _RED),
        ("SAC, held", SAC + HELD, _RED),
        ("Search", SEARCH, _GREEN),
    )

    def panel(each: Comparison) -> Panel:
        static, dots = each.best_static, []
        for name, label, colour in shown:
            dots += _change(name, Series("", colour), learner(each, label), static)
        return Panel(
            each.scenario, dots + _change("Optimum", Series("", "0.1"), each.optimum, static)
        )

    panels = [panel(each) for each in evidence.paper + evidence.harder]
    return Plot("Change in mean jobs from the best static level", panels, across=3)


def _told_nothing(evidence: Evidence) -> Plot:
    def dot(name: str, told: str, changing: bool) -> Dot:
        near, count = evidence.near(name, changing)
        low, high = binomtest(near, count).proportion_ci()
        series = Series("", _BLUE if name == "self-tuning" else _GREY)
        label = name + f" (told {told})" * (told == EVERYTHING)
        return Dot(label, series, 100 * near / count, (100 * low, 100 * high))

    policies = evidence.unseen.policies
    panels = [
        Panel(
            f"{kind.capitalize()} servers", [dot(p.name, p.told, flag) for p in policies], (0, 100)
        )
        for kind, flag in KINDS.items()
    ]
    axis = f"Share of servers with at most {NEAR:.0%} more jobs than under the best static level"
    return Plot(axis, panels, across=2)


def _search(evidence: Evidence) -> Plot:
    shown = {
        SEARCH: Series("ars", _GREEN),
        "ars-rate-ages": Series("ars-rate-ages", _PINK, "s"),
        "ppo": Series("ppo, with the model", _BLUE, "^"),
    }
    dots = [
        dot
        for each in evidence.fixed
        for label, series in shown.items()
        for dot in _change(each.scenario, series, each.row(label), each.best_classical)
    ]
    return Plot("Change in mean jobs from the best classical policy", [Panel("", dots)])


def _room(evidence: Evidence) -> Plot:
    dots = []
    for each in evidence.fixed:
        name, static = each.scenario, each.best_static
        dots += _change(name, Series("best classical policy", _GREY), each.best_classical, static)
        agents = [r for r in each.rows if r.role == "agent" and r.sound and not r.too_few_seeds]
        best = min(agents, key=lambda row: row.costs.mean(), default=None)
        dots += _change(name, Series("best agent", _GREEN, "s"), best, static)
        if each.room is not None:
            most = -100 * each.room
            dots.append(
                Dot(name, Series("the most that can be saved", "0.1", "x"), most, (most, most))
            )
    panel = Panel("", dots, (0, -100 * ENOUGH))
    return Plot("Change in mean jobs from the best static level", [panel])


def _changing_server(evidence: Evidence) -> Plot:
    agent, tuned = Series("agent", _GREEN, "s"), Series("tuned", _BLUE)
    shown = [
        ("ars-speed", agent, "ars-speed"),
        ("speed-tuned", tuned, "speed-tuned"),
        ("diffusion-tuned", tuned, "diffusion-tuned"),
    ]
    for name, labels in LIMITERS.items():
        shown += [(name, Series("untuned", _RED, "^"), labels[0]), (name, tuned, labels[1])]

    def panel(each: Comparison) -> Panel:
        dots = [
            dot for name, kind, label in shown for dot in _mean_jobs(name, kind, each.row(label))
        ]
        lines = (float(each.best_static.costs.mean()),) if each.best_static else ()
        return Panel(each.scenario + " (fixed)" * (each.scenario == "database"), dots, lines)

    panels = [panel(each) for each in evidence.changing + evidence.named(["database"])]
    axis = "Mean jobs. The line is the best static level"
    return Plot(axis, panels, across=3, logarithmic=True)


def plots(evidence: Evidence) -> dict[str, Plot]:
    """Each plot, by the path of its image in the checkout."""
    return {
        "docs/results/stock-learners.png": _stock_learners(evidence),
        "docs/results/told-nothing.png": _told_nothing(evidence),
        "docs/results/search.png": _search(evidence),
        "docs/results/room.png": _room(evidence),
        "docs/results/changing.png": _changing_server(evidence),
    }
