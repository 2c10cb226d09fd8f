"""What each plot of the results page shows."""

import math
from collections.abc import Iterable, Sequence

from publishing.dots import Dot, Panel, Plot, Series
from publishing.evidence import CHANGING, LIMITERS, NEAR, STATIC, Evidence
from publishing.figures import Unseen
from sdlps_cli.plotting import COLOURS
from sdlps_cli.report import tables
from sdlps_cli.results.records import HELD
from sdlps_cli.results.rows import Row
from sdlps_cli.results.statistics import half_width
from sdlps_cli.results.summary import ENOUGH
from sdlps_cli.unseen.entrants import EVERYTHING
from sdlps_cli.unseen.tables import KINDS
from sdlps_gym.scenarios.random_servers import LEVELS

_BLUE, _RED, _GREEN, _PINK, *_, _GREY = COLOURS
_CLASSICAL, _LEARNED = Series("classical", _RED, "D"), Series("learned", _BLUE)
_DIFFUSION = (
    ("Diffusion, the paper's", _CLASSICAL, "diffusion"),
    ("Diffusion, tuned", _CLASSICAL, "diffusion-tuned"),
)
_FROM_STATIC = "Change in mean jobs from the best static level"

Shown = Sequence[tuple[str, Series, str]]
"""For each dot of a panel: its row, its kind, and the policy's label."""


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


def _panels(evidence: Evidence, scenarios: Iterable[str], shown: Shown, rival: str) -> list[Panel]:
    """For each scenario, a row for each policy against the rival."""

    def panel(scenario: str) -> Panel:
        other, dots = evidence.row(rival, scenario), []
        for name, series, label in shown:
            dots += _change(name, series, evidence.row(label, scenario), other)
        return Panel(scenario, dots)

    return [panel(scenario) for scenario in scenarios]


def _diffusion(evidence: Evidence) -> Plot:
    shown = (
        ("Best static level", _CLASSICAL, STATIC),
        *_DIFFUSION,
        ("Search", _LEARNED, "ars"),
        ("Shaped PPO", _LEARNED, "ppo"),
        ("Stock PPO", _LEARNED, "ppo-interval"),
    )
    panels = _panels(evidence, evidence.paper, shown, "optimal")
    return Plot("Mean jobs above the exact optimum", panels, across=3)


def _stock_learners(evidence: Evidence) -> Plot:
    shown = list(_DIFFUSION)
    for name, label in (("Stock PPO", "ppo-interval"), ("Stock SAC", "sac-interval")):
        shown += [(name, _LEARNED, label), (f"{name}, held", _LEARNED, label + HELD)]
    return Plot(_FROM_STATIC, _panels(evidence, [*evidence.paper, "bursty"], shown, STATIC), 3)


def _other_traffic(evidence: Evidence) -> Plot:
    scenarios = [name for name in evidence.fixed if name not in evidence.paper]

    def panel(title: str, shown: dict[str, Series]) -> Panel:
        dots = [
            dot
            for name in scenarios
            for label, series in shown.items()
            for dot in _change(name, series, evidence.row(label, name), evidence.row(STATIC, name))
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
    return Plot(_FROM_STATIC, panels, across=2)


def _told_nothing(evidence: Evidence) -> Plot:
    remarks = {"hill-climber": " (ours)", f"static:{LEVELS}": " (no limit)"}

    def dot(name: str, told: str, changing: bool) -> Dot:
        near = Unseen(evidence.unseen).near(name, changing)
        series = Series("", _BLUE if name == "self-tuning" else _GREY)
        label = name + remarks.get(name, "") + f" (told {told})" * (told == EVERYTHING)
        return Dot(
            label, series, 100 * near.servers / near.total, (100 * near.low, 100 * near.high)
        )

    policies = evidence.unseen.policies
    panels = [
        Panel(
            f"{kind.capitalize()} servers", [dot(p.name, p.told, flag) for p in policies], (0, 100)
        )
        for kind, flag in KINDS.items()
    ]
    axis = f"Share of servers with at most {NEAR:.0%} more jobs than under the best static level"
    return Plot(axis, panels, across=2)


def _room(evidence: Evidence) -> Plot:
    dots = []
    for name in evidence.fixed:
        each = evidence.scenarios[name]
        static = each.best_static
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
    return Plot(_FROM_STATIC, [panel])


def _changing_server(evidence: Evidence) -> Plot:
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
        dots, static = [], evidence.row(STATIC, scenario)
        for name, kind, label in shown:
            dots += _mean_jobs(name, kind, evidence.row(label, scenario))
        lines = (float(static.costs.mean()),) if static else ()
        return Panel(scenario + " (fixed)" * (scenario not in CHANGING), dots, lines)

    panels = [panel(scenario) for scenario in (*CHANGING, "database")]
    axis = "Mean jobs. The line is the best static level"
    return Plot(axis, panels, across=3, logarithmic=True)


def plots(evidence: Evidence) -> dict[str, Plot]:
    """Each plot, by the path of its image in the checkout."""
    return {
        "docs/results/diffusion.png": _diffusion(evidence),
        "docs/results/stock-learners.png": _stock_learners(evidence),
        "docs/results/other-traffic.png": _other_traffic(evidence),
        "docs/results/room.png": _room(evidence),
        "docs/results/changing.png": _changing_server(evidence),
        "docs/results/told-nothing.png": _told_nothing(evidence),
    }
