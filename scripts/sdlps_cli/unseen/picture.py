"""Each policy's scores, with a dot for every server."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdlps_cli.plotting import COLOURS, figure_style, png_bytes, shortened
from sdlps_cli.unseen.entrants import EVERYTHING, NOTHING
from sdlps_cli.unseen.records import UnseenResults
from sdlps_cli.unseen.statistics import spread
from sdlps_cli.unseen.tables import KINDS
from sdlps_gym.arrays import Floats

CAPTION = (
    "A dot is one server. The thick bar is the median, and nine in ten lie at or left of the thin "
    "one. The axis is stretched around 1, the best static level in hindsight."
)

_TOLD = {NOTHING: "", EVERYTHING: f"\n(told {EVERYTHING})"}
_TICKS = np.array([0.001, 0.1, 0.5, 0.9, 1, 1.1, 2, 10, 1000])
_LINEAR = 0.06  # The axis is about linear for scores this near to one.


def _place(scores: Floats | float) -> Floats:
    return np.arcsinh(np.log(scores) / _LINEAR)


@figure_style()
def scores_picture(results: UnseenResults) -> bytes:
    """A panel for each kind of server and a row for each policy, as a PNG image."""
    figure = Figure(figsize=(10, 1.1 + 0.42 * len(results.policies)))
    panels = figure.subplots(1, len(KINDS), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (kind, changing) in zip(panels, KINDS.items(), strict=True):
        axes.set_xticks(_place(_TICKS), [f"{tick:,g}" for tick in _TICKS])
        axes.set(title=f"{kind.capitalize()} servers", xlabel="score")
        axes.grid(axis="x")
        axes.axvline(0, color="0.6", lw=0.8, zorder=0.6)
        for row, policy in enumerate(results.policies):
            colour = COLOURS[0 if policy.told == NOTHING else 1]
            _draw_row(axes, row, results.scores(policy, changing), colour)
    labels = [
        shortened(policy.name, 32) + _TOLD.get(policy.told, "\n(told part of the server)")
        for policy in results.policies
    ]
    panels[0].set_yticks(range(len(labels)), labels)
    panels[0].set_ylim(len(labels) - 0.5, -0.5)
    return png_bytes(figure, dpi=130)


def _draw_row(axes: Axes, row: int, scores: Floats, colour: str) -> None:
    heights = row + np.linspace(-0.3, 0.3, len(scores))
    axes.scatter(_place(scores), heights, s=7, color=colour, alpha=0.55, linewidths=0)
    found = spread(scores)
    for figure, width in ((found.median, 2.2), (found.nine_in_ten, 0.9)):
        axes.plot([_place(figure.value)] * 2, [row - 0.38, row + 0.38], color="0.1", lw=width)
