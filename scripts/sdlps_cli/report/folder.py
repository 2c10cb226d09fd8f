"""A folder of results of any kind: ``results.json``, and the reports that are made from it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, TypeVar

from sdlps_cli.report.formats import Table, csv_text, markdown
from sdlps_cli.report.latex import latex, latex_figures
from sdlps_gym import InputError
from sdlps_gym.storage.files import write_atomic

if TYPE_CHECKING:
    from sdlps_cli.plotting import Picture

RESULTS, PAGE, SUMMARY = "results.json", "report.html", "summary.png"
TEXTS = "results.csv", "results.md", "results.tex", PAGE
FIGURES = "figures.tex"

Reports = dict[str, str | bytes]
"""The content of each report, by file name."""


class Stored(Protocol):
    """Results of any kind."""

    def to_json(self) -> str:
        """The text of their file."""


AnyStored = TypeVar("AnyStored", bound=Stored)


def text_reports(rows: Iterable[Sequence[object]], tables: Sequence[Table], page: str) -> Reports:
    """The reports that every kind has besides its pictures. ``rows`` are the raw figures."""
    texts = csv_text(rows), "\n".join(map(markdown, tables)), latex(tables), page
    return dict(zip(TEXTS, texts, strict=True))


def pdf_name(png: str) -> str:
    """The name of the PDF file beside this PNG file."""
    return png.removesuffix(".png") + ".pdf"


def picture_reports(pictures: Mapping[str, "Picture"]) -> Reports:
    """Each picture under its name, which ends in ``.png``, and as PDF; and LaTeX for them all."""
    reports: Reports = {
        FIGURES: latex_figures({pdf_name(n): p.caption for n, p in pictures.items()})
    }
    for name, picture in pictures.items():
        reports |= {name: picture.png, pdf_name(name): picture.pdf}
    return reports


def claim_folder(folder: Path, overwrite: bool) -> None:
    """Make sure that the folder is a benchmark's, whose reports may be written again."""
    if folder.is_file():
        raise InputError(f"{folder}: is a file, not a folder")
    ours = (folder / "cells").is_dir()
    if not (ours or overwrite) and any(folder.glob("[!.]*")):
        raise InputError(f"{folder}: holds other files; choose another folder, or use --force")
    (folder / "cells").mkdir(parents=True, exist_ok=True)


def write_folder(
    folder: Path, results: AnyStored, render: Callable[[AnyStored], Reports], overwrite: bool = True
) -> None:
    """Write the results, and only then render them. Those that they replace go to ``earlier``."""
    path, text = folder / RESULTS, results.to_json()
    if overwrite and path.is_file() and (before := path.read_bytes()) != text.encode():
        names = (folder / "earlier" / f"results-{number}.json" for number in count(1))
        write_atomic(next(name for name in names if not name.exists()), before)
    write_atomic(path, text, overwrite=overwrite)
    for name, content in render(results).items():
        write_atomic(folder / name, content, overwrite=overwrite)
