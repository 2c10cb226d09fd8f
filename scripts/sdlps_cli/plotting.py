"""The look that all figures share, and their rendering. Importing this loads matplotlib."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from sdlps_cli.console import printable

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6f4e9c", "#7f7f7f")
"""Mostly Okabe and Ito's palette, which colour-blind readers can tell apart."""
MARKERS = "osD^v"

# The keys leave out the date and the version, so that one figure is always one file.
IMAGE_FORMATS: dict[str, dict[str, Any]] = {
    "png": {"Software": None},
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
}

# Publishers refuse the Type 3 fonts that a PDF file would otherwise have.
_SAVING: Any = {"svg.hashsalt": "sdlps", "pdf.fonttype": 42}

_STYLE: Any = {
    "text.parse_math": False,  # Labels hold users' names, where a dollar is a dollar.
    "font.size": 9.5,
    "figure.constrained_layout.use": True,
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "axes.axisbelow": True,
    "grid.color": "0.9",
    "legend.frameon": False,
}


@contextmanager
def figure_style() -> Iterator[None]:
    """The shared style, as a context or a decorator. Build and render a figure inside it.

    Text is never parsed as mathematics, so logarithmic axes need a plain formatter.
    """
    with matplotlib.rc_context(_STYLE):
        yield


def shortened(text: str, longest: int) -> str:
    """A user's name as a label: printable, and with only its end if it is too long."""
    shown = printable(text)
    return shown if len(shown) <= longest else "…" + shown[1 - longest :]


def image_bytes(figure: Figure, format: str, dpi: int) -> bytes:
    """The figure in one of ``IMAGE_FORMATS``."""
    image = io.BytesIO()
    with warnings.catch_warnings(), matplotlib.rc_context(_SAVING):
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(image, format=format, dpi=dpi, metadata=IMAGE_FORMATS[format])
    return image.getvalue()


def png_bytes(figure: Figure, dpi: int = 150) -> bytes:
    """The figure as a PNG image."""
    return image_bytes(figure, "png", dpi)


class Picture(NamedTuple):
    """A figure for the screen and for print, and the caption that explains its axes and marks."""

    png: bytes
    pdf: bytes
    caption: str


def picture(figure: Figure, caption: str = "", dpi: int = 150) -> Picture:
    """The figure in both formats."""
    png = png_bytes(figure, dpi)
    figure.set_layout_engine("none")  # It is laid out now, and that is most of the work.
    return Picture(png, image_bytes(figure, "pdf", dpi), caption)
