"""A benchmark's cells as the rows of ``results.csv``."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from sdlps_cli.formatting import observations
from sdlps_cli.results.records import Results
from sdlps_cli.results.summary import Summary
from sdlps_gym import Evaluation

_ADDED = "uses_model", "training_steps", "observes", "anchored_mean_jobs", "anchored_half_width"
_LAST = "anchored_cost", "anchored_cost_half_width", "exact_cost", "source"


def cell_rows(results: Results, summary: Summary) -> Iterator[Sequence[object]]:
    """The headings, and a row for each cell. ``summary`` is that of these results."""
    names = list(Evaluation(method="exact", stable=False).to_dict())
    # Newer figures come last, so that older columns keep their places.
    figures, newer = names[: names.index("replicates")], names[names.index("missed") :]
    own = ["scenario", "policy", "role", "training_seed", "training_seconds"]
    remarks = "note", "error", "format_version", *results.versions
    yield [*own, *figures, *remarks, *_ADDED, *newer, *_LAST]
    rows = {
        id(cell): row for each in summary.comparisons for row in each.rows for cell in row.cells
    }
    for cell in results.cells:
        alone = replace(rows[id(cell)], cells=[cell])
        anchored = (alone.anchor and alone.cost) or (None, None)
        row = [getattr(cell, name) for name in own]
        row += [getattr(cell.evaluation, name, None) for name in figures]
        row += [cell.remark, cell.error, results.version, *results.versions.values()]
        row += [cell.training and cell.training.uses_model, cell.training and cell.training.steps]
        row += [None if cell.observed is None else observations(cell.observed)]
        row += anchored if alone.goal.is_mean else (None, None)
        row += [getattr(cell.evaluation, name, None) for name in newer]
        yield [*row, *anchored, cell.exact and cell.exact.cost, cell.source]
