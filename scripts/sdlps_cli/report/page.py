"""The report as one HTML page that needs no other file and no network."""

import base64
from collections.abc import Sequence
from typing import Any

import jinja2

from sdlps_cli.plotting import Picture
from sdlps_cli.report import tables
from sdlps_cli.report.formats import Table
from sdlps_cli.report.gallery import Gallery
from sdlps_cli.results.records import Results
from sdlps_cli.results.summary import Summary


def _data_uri(image: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(image).decode()


def _render(template: str, **content: Any) -> str:
    """One of this folder's templates, with all text escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sdlps_cli", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["data_uri"] = _data_uri
    return environment.get_template(template).render(content)


def short_page(title: str, versions: dict[str, str], image: Picture, shown: Sequence[Table]) -> str:
    """A page of one picture and some tables."""
    return _render("short.html", title=title, versions=versions, image=image, tables=shown)


def html(results: Results, summary: Summary, gallery: Gallery) -> str:
    """The page of a benchmark."""
    each = zip(results.scenarios, summary.comparisons, gallery.scenarios, strict=True)
    return _render(
        "page.html",
        title=f"benchmark: {results.suite}",
        versions=results.versions,
        overview=tables.overview_tables(summary),
        gaps=gallery.gaps,
        sweeps=zip(map(tables.sweep_table, summary.sweeps), gallery.sweeps, strict=True),
        scenarios=[(record, tables.scenario_tables(c), drawn) for record, c, drawn in each],
        glossary=tables.all_tables(summary)[-1],
    )
