"""The report as one HTML page that needs no other file and no network."""

import base64
from importlib.resources import files

import jinja2

from sdlps_cli.report import figures, tables
from sdlps_cli.results.records import Results
from sdlps_cli.results.summary import Summary


def _data_uri(image: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(image).decode()


def html(results: Results, summary: Summary, gaps: bytes) -> str:
    """The page; ``gaps`` is the picture that heads it."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["data_uri"] = _data_uri
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    scenarios = [
        {
            "record": record,
            "tables": tables.scenario_tables(comparison),
            "curves": figures.learning_curves(comparison),
            "regions": figures.admit_regions(comparison),
        }
        for record, comparison in zip(results.scenarios, summary.comparisons, strict=True)
    ]
    sweeps = [(tables.sweep_table(each), figures.sweep_gaps(each)) for each in summary.sweeps]
    return environment.from_string(template).render(
        results=results,
        overview=tables.overview_tables(summary),
        gaps=gaps,
        sweeps=sweeps,
        scenarios=scenarios,
    )
