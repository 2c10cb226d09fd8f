"""A comparison on a real target as the reports of a folder. This loads matplotlib."""

from collections.abc import Iterator, Sequence

from sdlps_cli.live.figure import comparison_picture
from sdlps_cli.live.results import PICTURE, Block, Comparison
from sdlps_cli.live.tables import table
from sdlps_cli.report.folder import Reports, picture_reports, text_reports
from sdlps_cli.report.page import short_page

_COLUMNS = (
    "The level is the concurrency limit. Predicted figures come from a simulation of the scenario. "
    "A column headed Over divides the measured figure by the prediction, or by the first policy's. "
    "± is half the width of a 95% confidence interval."
)


def render_reports(results: Comparison) -> Reports:
    """Those of a live run."""
    shown, image = table(results), comparison_picture([results])
    tables = [shown._replace(notes=[_COLUMNS, *shown.notes])]
    page = short_page(f"live: {results.target}", results.versions, image, tables)
    return text_reports(_rows(results), tables, page) | picture_reports({PICTURE: image})


def _rows(results: Comparison) -> Iterator[Sequence[object]]:
    """The headings, and a row for each policy in each round."""
    yield ["policy", "round", *Block.model_fields]
    for trial in results.trials:
        for number, block in enumerate(trial.blocks, 1):
            yield [trial.name, number, *block.model_dump().values()]
