"""Each policy's scores, with a dot for every server."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdlps_cli.plotting import COLOURS, Picture, figure_style, picture, shortened
from sdlps_cli.unseen.entrants import EVERYTHING, NO_LIMIT, NOTHING
from sdlps_cli.unseen.records import HINDSIGHT, PolicyRecord, UnseenResults
from sdlps_cli.unseen.servers import SERVER_KINDS
from sdlps_cli.unseen.tables import shown_policies, spread_on
from sdlps_gym.arrays import Floats

_TOLD = {NOTHING: "", EVERYTHING: f"\n(told {EVERYTHING})"}
_TICKS = {
    "jobs": np.array([0.001, 0.1, 0.5, 0.9, 1, 1.1, 2, 10, 1000, np.inf]),
    "missed": np.array([0, 0.5, 0.8, 0.9, 0.95, 1, 1.05]),
}
_AXES = {
    "jobs": "mean jobs, as a ratio to the best static level's",
    "missed": "answers in time, as a ratio to the best static level's",
}
_LINEAR = 0.06  # The axis is about linear for scores this near to one.
_FARTHEST = 1e6  # where infinity is drawn; no ratio of a run reaches it
_MOST_ACROSS = 3


def caption(results: UnseenResults) -> str:
    """How to read the picture."""
    side = "right" if results.score.higher_is_better else "left"
    diverged = " A run that diverged lies at infinity." if results.records_divergence else ""
    return (
        f"A dot is one server. The thick bar is the median, and 90% of the servers lie at or "
        f"{side} of the thin one. The axis is stretched around 1, "
        f"{results.score.yardstick}.{diverged}"
    )


def _place(results: UnseenResults, scores: Floats | float) -> Floats:
    """Where scores lie on the axis. Those of jobs on time can be 0, which has no logarithm."""
    scores = np.minimum(scores, _FARTHEST)
    return np.arcsinh((np.log(scores) if results.objective == "jobs" else scores - 1) / _LINEAR)


@figure_style()
def scores_picture(results: UnseenResults) -> Picture:
    """A panel for each set of servers and a row for each policy."""
    policies, kinds, ticks = shown_policies(results), results.kinds, _TICKS[results.objective]
    across = len(kinds) if len(kinds) <= _MOST_ACROSS else 2
    down = -(-len(kinds) // across)
    figure = Figure(figsize=(2 + 4 * across, down * (1.1 + 0.42 * len(policies))))
    panels = figure.subplots(down, across, sharex=True, sharey=True, squeeze=False).ravel()
    for axes, kind in zip(panels, kinds, strict=False):
        axes.set_xticks(_place(results, ticks), [f"{tick:g}".replace("inf", "∞") for tick in ticks])
        axes.tick_params(labelbottom=True)
        title = SERVER_KINDS[kind].title.capitalize().replace(": ", ":\n")
        axes.set(title=title, xlabel=_AXES[results.objective])
        axes.grid(axis="x")
        axes.axvline(0, color="0.6", lw=0.8, zorder=0.6)
        for row, policy in enumerate(policies):
            _draw_row(axes, row, results, policy, kind)
    panels[0].set_yticks(range(len(policies)), list(map(_label, policies)))
    panels[0].set_ylim(len(policies) - 0.5, -0.5)
    return picture(figure, caption(results), 130)


def _label(policy: PolicyRecord) -> str:
    remarks = {HINDSIGHT: "\n(in hindsight)", NO_LIMIT: "\n(no limit)"}
    remark = remarks.get(policy.name) or _TOLD.get(policy.told, "\n(told part of the server)")
    return shortened(policy.name, 32) + remark


def _draw_row(
    axes: Axes, row: int, results: UnseenResults, policy: PolicyRecord, kind: str
) -> None:
    places = _place(results, results.scores_on(policy, kind))
    heights = row + np.linspace(-0.3, 0.3, len(places))
    colour = COLOURS[0 if policy.told == NOTHING else 1]
    axes.scatter(places, heights, s=7, color=colour, alpha=0.55, linewidths=0)
    found = spread_on(results, policy, kind)
    for figure, width in ((found.median, 2.2), (found.nine_in_ten, 0.9)):
        place = _place(results, figure.value)
        axes.plot([place] * 2, [row - 0.38, row + 0.38], color="0.1", lw=width)
