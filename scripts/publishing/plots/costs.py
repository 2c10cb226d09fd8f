"""The plots of the suites ``tail`` and ``llm``."""

from publishing.dots import Dot, Panel, Plot, Series
from publishing.evidence import NO_LIMIT, STATIC, WATERMARK, Benchmark
from publishing.figures.benchmarks import Llm, Tail
from publishing.plots.benchmarks import (
    CLASSICAL,
    DIFFUSION,
    FROM_STATIC,
    LEARNED,
    change,
    panels_of,
)
from sdlps_cli.plotting import COLOURS

_OPTIMUM = Series("exact optimum", "0.1", "x")
_FOR_THE_TAIL = (
    DIFFUSION[0],
    ("Diffusion, for this cost", CLASSICAL, "diffusion-cost"),
    DIFFUSION[1],
    ("Thresholds, tuned", CLASSICAL, "thresholds-tuned"),
    ("Search", LEARNED, "ars"),
    ("PPO", LEARNED, "ppo"),
    ("Optimum", _OPTIMUM, "optimal"),
)
_WITH_MEMORY = (
    ("No limit", CLASSICAL, NO_LIMIT),
    *DIFFUSION,
    ("self-tuning", CLASSICAL, "self-tuning"),
    ("Search, without the memory", LEARNED, "ars-no-memory"),
    ("Watermark of 3%", CLASSICAL, "watermark:0.03"),
    ("Watermark, tuned", CLASSICAL, WATERMARK),
    ("Search", LEARNED, "ars"),
    ("PPO", LEARNED, "ppo"),
)


def tail_plot(tail: Benchmark) -> Plot:
    """Each policy's cost on each scenario, and below it what that does to the mean."""

    def mean_jobs(scenario: str) -> Panel:
        dots = []
        for name, series, label in _FOR_THE_TAIL:
            if (row := tail.row(label, scenario)) and row.sound:
                found = Tail(tail).jobs_change(label, scenario)
                value, width = 100 * found.value, 100 * found.half_width
                dots.append(Dot(name, series, value, (value - width, value + width)))
        return Panel(f"{scenario}: mean jobs", dots)

    costs = panels_of(tail, tail.scenarios, _FOR_THE_TAIL, STATIC)
    panels = [panel._replace(title=f"{panel.title}: the cost") for panel in costs]
    panels += map(mean_jobs, tail.scenarios)
    return Plot("Change from the best static level", panels, across=len(costs))


def llm_plot(llm: Benchmark) -> Plot:
    """Each policy on each built-in scenario."""
    return Plot(FROM_STATIC, panels_of(llm, Llm(llm).built_in, _WITH_MEMORY, STATIC), across=3)


def llm_room_plot(llm: Benchmark) -> Plot:
    """The tuned watermark, and no limit, along each sweep."""
    shown = {
        WATERMARK: Series("tuned watermark", COLOURS[0]),
        NO_LIMIT: Series("no limit", COLOURS[1], "D"),
    }
    dots = [
        dot
        for point in Llm(llm).points
        for label, series in shown.items()
        for dot in change(
            f"{point.memory:,.0f} tokens, {point.rate:.2f} requests/s",
            series,
            llm.row(label, point.scenario),
            llm.row(STATIC, point.scenario),
        )
    ]
    return Plot(FROM_STATIC, [Panel("", dots)])
