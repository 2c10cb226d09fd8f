"""Plots of dots with intervals: what one holds, as plain data, and its image."""

import hashlib
import io
import json
import math
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedFormatter, FixedLocator, LogLocator, MaxNLocator
from PIL import Image
from PIL.PngImagePlugin import PngInfo

from sdlps_cli.plotting import figure_style, png_bytes

STAMP = "Data"
"""The key under which an image holds the digest of its plot. Its bytes vary with the fonts."""

_WIDTH, _DPI, _PALETTE = 8.6, 110, 64
_APART = 0.24  # rows, between the dots that share one


class Series(NamedTuple):
    """One kind of dot. The legend has those with a name."""

    name: str
    colour: str
    marker: str = "o"


class Dot(NamedTuple):
    """A figure. Without an interval it is hollow; without a value it is ``words``."""

    row: str
    series: Series
    value: float | None
    interval: tuple[float, float] | None = None
    words: str = ""


class Panel(NamedTuple):
    """Dots under a title, and upright lines to compare them with."""

    title: str
    dots: list[Dot]
    lines: tuple[float, ...] = (0.0,)


class Plot(NamedTuple):
    """Panels that share their rows. Figures are in per cent, unless the axis is logarithmic.

    With ``linear_within``, the axis is linear that near to zero, and logarithmic further out.
    Any ``ticks`` are the places and labels that the axis has instead of its own.
    """

    axis: str
    panels: list[Panel]
    across: int = 1
    logarithmic: bool = False
    linear_within: float | None = None
    ticks: tuple[tuple[float, str], ...] = ()

    def digest(self) -> str:
        """A hash of all that it shows, which rounding errors do not move."""
        data = json.loads(json.dumps(self), parse_float=lambda text: f"{float(text):z.3f}")
        return hashlib.sha256(json.dumps(data).encode()).hexdigest()[:16]


@figure_style()
def image(plot: Plot) -> bytes:
    """The plot as a small PNG image, stamped with its digest."""
    dots = [dot for panel in plot.panels for dot in panel.dots]
    rows = list(dict.fromkeys(dot.row for dot in dots))
    crowd = max(sum(d.row == row for d in panel.dots) for panel in plot.panels for row in rows)
    down = math.ceil(len(plot.panels) / plot.across)
    figure = Figure(figsize=(_WIDTH, 0.5 + down * (0.55 + len(rows) * (0.17 + 0.045 * crowd))))
    for place, panel in enumerate(plot.panels):
        axes = figure.add_subplot(down, plot.across, place + 1)
        axes.set_yticks(range(len(rows)), rows if place % plot.across == 0 else [""] * len(rows))
        _draw(axes, panel, rows, plot)
    legend = {
        kind.name: Line2D([], [], color=kind.colour, marker=kind.marker, ls="")
        for kind in (dot.series for dot in dots)
        if kind.name
    }
    if any(dot.value is not None and dot.interval is None for dot in dots):
        legend["too few seeds"] = Line2D([], [], color="0.3", marker="o", mfc="white", ls="")
    if legend:
        figure.legend(legend.values(), legend, loc="outside upper center", ncols=len(legend))
    figure.supxlabel(plot.axis, size="medium")

    stamp, small = PngInfo(), io.BytesIO()
    stamp.add_text(STAMP, plot.digest())
    drawn = Image.open(io.BytesIO(png_bytes(figure, _DPI))).convert("RGB")
    drawn.quantize(_PALETTE, Image.Quantize.MAXCOVERAGE).save(small, "png", pnginfo=stamp)
    return small.getvalue()


def _draw(axes: Axes, panel: Panel, rows: list[str], plot: Plot) -> None:
    if plot.linear_within:
        axes.set_xscale("symlog", linthresh=plot.linear_within, linscale=0.7)
    open_ended = []
    for place, row in enumerate(rows):
        if place % 2 == 0:
            axes.axhspan(place - 0.5, place + 0.5, color="0.96", zorder=0)
        dots = [dot for dot in panel.dots if dot.row == row]
        for number, dot in enumerate(dots):
            height = place + _APART * (number - (len(dots) - 1) / 2)
            _draw_dot(axes, dot, height)
            if dot.interval and dot.interval[1] == math.inf:
                open_ended.append((dot.interval[0], height, dot.series.colour))
    for line, style in zip(panel.lines, "-:", strict=False):
        axes.axvline(line, color="0.4", linewidth=0.9, linestyle=style, zorder=1)
    if plot.logarithmic:
        # An interval may reach below zero, which this axis cannot show.
        values = [dot.value for dot in panel.dots if dot.value]
        axes.set(xscale="log", xlim=(min(values, default=1) / 1.4, max(values, default=1) * 1.8))
        axes.minorticks_off()
        low, high = axes.get_xlim()
        steps = (1,) if high > 100 * low else (1, 2, 5)
        axes.xaxis.set_major_locator(LogLocator(subs=steps))
    elif not plot.linear_within:
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter("{x:,g}" if plot.logarithmic else "{x:zg}%")
    if plot.ticks:
        axes.minorticks_off()
        axes.xaxis.set_major_locator(FixedLocator([place for place, _ in plot.ticks]))
        axes.xaxis.set_major_formatter(FixedFormatter([label for _, label in plot.ticks]))
    _, edge = axes.set_xlim(axes.get_xlim())
    for low, height, colour in open_ended:
        axes.plot([low, edge], [height] * 2, color=colour, linewidth=1.3)
    axes.set(title=panel.title, ylim=(len(rows) - 0.5, -0.5))
    axes.tick_params(axis="y", length=0)
    axes.tick_params(axis="x", labelsize="small")
    axes.grid(axis="x")


def _draw_dot(axes: Axes, dot: Dot, height: float) -> None:
    colour = dot.series.colour
    if dot.value is None:
        at = axes.get_yaxis_transform()
        axes.text(
            0.98, height, dot.words, color=colour, size=8, ha="right", va="center", transform=at
        )
        return
    if dot.interval:
        axes.plot(dot.interval, [height] * 2, color=colour, linewidth=1.3)
    face = colour if dot.interval else "white"
    axes.plot(dot.value, height, dot.series.marker, color=colour, mfc=face, markersize=4.5)
