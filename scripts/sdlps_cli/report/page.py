"""The report as one HTML page that needs no other file and no network."""

import base64
from collections.abc import Sequence
from typing import Any

import jinja2

from sdlps_cli.report import figures, goodput, tables
from sdlps_cli.report.formats import Table
from sdlps_cli.results.records import Results
from sdlps_cli.results.summary import Summary, Sweep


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


def short_page(
    title: str, versions: dict[str, str], image: bytes, caption: str, shown: Sequence[Table]
) -> str:
    """A page of one picture and some tables."""
    return _render(
        "short.html", title=title, versions=versions, image=image, caption=caption, tables=shown
    )


def _sweep_picture(sweep: Sweep) -> tuple[bytes, str]:
    if sweep.counts_misses:
        return goodput.goodput_picture([sweep]), goodput.CAPTION
    return figures.sweep_gaps(sweep), (
        "Means over seeds, with 95% intervals. There is no point where a policy is unstable or all "
        "but so, or a seed diverged."
    )


def html(results: Results, summary: Summary, gaps: bytes) -> str:
    """The page; ``gaps`` is the picture that heads it."""
    scenarios = [
        {
            "record": record,
            "tables": tables.scenario_tables(comparison),
            "curves": figures.learning_curves(comparison),
            "regions": figures.admit_regions(comparison),
        }
        for record, comparison in zip(results.scenarios, summary.comparisons, strict=True)
    ]
    sweeps = [(tables.sweep_table(each), *_sweep_picture(each)) for each in summary.sweeps]
    return _render(
        "page.html",
        title=f"benchmark: {results.suite}",
        versions=results.versions,
        overview=tables.overview_tables(summary),
        gaps=gaps,
        sweeps=sweeps,
        scenarios=scenarios,
    )
