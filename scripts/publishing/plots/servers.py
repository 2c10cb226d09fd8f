"""The plots of the suites of random servers, and of the surge on a real one."""

from publishing.dots import Dot, Panel, Plot, Series
from publishing.figures.servers import Servers
from sdlps_cli.live.results import Comparison
from sdlps_cli.plotting import COLOURS
from sdlps_cli.unseen import UnseenResults
from sdlps_cli.unseen.entrants import NO_LIMIT
from sdlps_cli.unseen.records import HINDSIGHT
from sdlps_cli.unseen.servers import SERVER_KINDS
from sdlps_cli.unseen.statistics import NEAR, Interval, Share
from sdlps_gym import Estimate

_BLUE, _RED, *_ = COLOURS
_REMARKS = {
    "static-pretuned": " (one level)",
    NO_LIMIT: " (no limit)",
    "static": " (told the server)",
    "diffusion": " (told the server)",
    HINDSIGHT: " (in hindsight)",
}


def _dot(name: str, series: Series, figure: Interval | Share) -> Dot:
    interval = 100 * figure.low, 100 * figure.high
    return Dot(name + _REMARKS.get(name, ""), series, 100 * figure.value, interval)


def unknown_servers(results: UnseenResults) -> Plot:
    """The shares of all servers on which each entrant is near the best level, and diverges."""
    figures = Servers(results)
    near = [_dot(name, Series("", _BLUE), figures.near(name)) for name in figures.names]
    failed = [_dot(name, Series("", _RED, "D"), figures.failed(name)) for name in figures.names]
    panels = [
        Panel(f"Mean jobs within {NEAR:.0%} of\nthe best static level's", near, (100, 0)),
        Panel("The queue diverged", failed, (0, 100)),
    ]
    axis = f"Share of {len(results.servers)} random servers, with its 95% interval"
    return Plot(axis, panels, across=2)


def overload(results: UnseenResults) -> Plot:
    """Each entrant's median score and its 10th percentile, under each line."""
    figures = Servers(results)
    middle, tail = Series("the median server", _BLUE), Series("the 10th percentile", _RED, "D")

    def panel(kind: str) -> Panel:
        dots = []
        for name in figures.names:
            found = figures.spread(name, kind)
            dots += [_dot(name, middle, found.median), _dot(name, tail, found.nine_in_ten)]
        title = SERVER_KINDS[kind].title.rpartition(": ")[2].capitalize().replace(", ", ",\n")
        return Panel(title, dots, (100, 0))

    axis = "Answers in time, as a share of those under the best static level with the best line"
    return Plot(axis, [panel(kind) for kind in results.kinds], across=2)


def surge(results: Comparison) -> Plot:
    """Each policy's measured and predicted goodput."""
    peak = max(results.curve)

    def dot(name: str, series: Series, rate: Estimate | None) -> Dot:
        if rate is None:
            return Dot(name, series, None, words="unstable")
        value, width = (100 * each / peak for each in rate)
        return Dot(name, series, value, (value - width, value + width))

    dots = []
    for trial in results.trials:
        dots.append(dot(trial.name, Series("measured", _BLUE), results.goodput(trial)))
        dots.append(dot(trial.name, Series("predicted", _RED, "s"), trial.predicted_goodput))
    axis = f"Answers in time, as a share of the server's peak of {peak:.0f} a second"
    return Plot(axis, [Panel("", dots, (0, 100))])
