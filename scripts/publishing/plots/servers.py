"""The plots of the suites of random servers, and of the surge on a real one."""

import math

from publishing.dots import Dot, Panel, Plot, Series
from publishing.evidence import NEAR
from sdlps_cli.live.results import Comparison
from sdlps_cli.plotting import COLOURS
from sdlps_cli.unseen import UnseenResults
from sdlps_cli.unseen.entrants import EVERYTHING, NO_LIMIT, NOTHING
from sdlps_cli.unseen.records import PolicyRecord
from sdlps_cli.unseen.servers import SERVER_KINDS
from sdlps_cli.unseen.statistics import Interval
from sdlps_cli.unseen.tables import HINDSIGHT, shown_policies, spread_on
from sdlps_gym import Estimate

_BLUE, _RED, *_ = COLOURS
_SCORES = {0.5: "0.5", 1: "1", 1.1: "1.1", 2: "2", 10: "10", 100: "100", 1e3: "1k", 1e4: "10k"}
_REMARKS = {"hill-climber": " (ours)", NO_LIMIT: " (no limit)", HINDSIGHT: " (in hindsight)"}


def _dot(policy: PolicyRecord, series: Series, score: Interval, origin: float = 0) -> Dot:
    row = policy.name + _REMARKS.get(policy.name, "")
    if math.isinf(score.value):
        return Dot(row, series, None, words="often cannot be made")
    value, low, high = (100 * (each - origin) for each in score)
    return Dot(row, series, value, (low, high))


def _title(kind: str) -> str:
    return SERVER_KINDS[kind].title.rpartition(": ")[2].capitalize().replace(", ", ",\n")


def unknown_servers(results: UnseenResults) -> Plot:
    """Each entrant's nine-in-ten score on each set. The dotted line is ``NEAR``."""
    told = {
        NOTHING: Series(f"told {NOTHING}", _BLUE),
        EVERYTHING: Series(f"told {EVERYTHING}", _RED, "D"),
    }
    partly = Series("told part of the server", COLOURS[-1], "s")

    def dot(policy: PolicyRecord, kind: str) -> Dot:
        score = spread_on(results, policy, kind).nine_in_ten
        return _dot(policy, told.get(policy.told, partly), score, origin=1)

    panels = [
        Panel(_title(kind), [dot(policy, kind) for policy in results.policies], (0, 100 * NEAR))
        for kind in results.kinds
    ]
    axis = "Mean jobs over those under the best static level: nine servers in ten do this well"
    ticks = tuple((100 * (score - 1), label) for score, label in _SCORES.items())
    return Plot(axis, panels, across=len(panels), linear_within=100 * NEAR, ticks=ticks)


def overload(results: UnseenResults) -> Plot:
    """Each entrant's median and nine-in-ten score under each line."""
    middle, tail = Series("the median server", _BLUE), Series("nine in ten", _RED, "D")

    def panel(kind: str) -> Panel:
        dots = []
        for policy in shown_policies(results):
            found = spread_on(results, policy, kind)
            dots += [_dot(policy, middle, found.median), _dot(policy, tail, found.nine_in_ten)]
        return Panel(_title(kind), dots, (100, 0))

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
