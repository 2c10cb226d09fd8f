"""A benchmark's cells as the rows of ``results.csv``."""

from collections.abc import Iterator, Sequence
from dataclasses import fields

from sdlps_cli.formatting import observations
from sdlps_cli.results.records import Results
from sdlps_cli.results.rows import Figure, Row
from sdlps_cli.results.summary import Summary
from sdlps_gym import Evaluation

_ADDED = "uses_model", "training_steps", "observes", "anchored_mean_jobs", "anchored_half_width"


def cell_rows(results: Results, summary: Summary) -> Iterator[Sequence[object]]:
    """The headings, and a row for each cell. ``summary`` is that of these results."""
    names = [each.name for each in fields(Evaluation)]
    # Those of misses come last, so that older columns keep their places.
    figures, misses = names[: names.index("replicates")], names[names.index("missed") :]
    own = ["scenario", "policy", "role", "training_seed", "training_seconds"]
    remarks = "note", "error", "format_version", *results.versions
    yield [*own, *figures, *remarks, *_ADDED, *misses]
    anchored = _anchored(summary)
    for cell in results.cells:
        row = [getattr(cell, name) for name in own]
        row += [getattr(cell.evaluation, name, None) for name in figures]
        row += [cell.remark, cell.error, results.version, *results.versions.values()]
        row += [cell.training and cell.training.uses_model, cell.training and cell.training.steps]
        row += [None if cell.observed is None else observations(cell.observed)]
        row += anchored.get(id(cell), [None, None])
        row += [getattr(cell.evaluation, name, None) for name in misses]
        yield row


def _anchored(summary: Summary) -> dict[int, Figure]:
    return {
        id(cell): Row(row.policy, [cell], row.anchor).mean_jobs
        for each in summary.comparisons
        for row in each.rows
        for cell in row.cells
        if row.anchor
    }
