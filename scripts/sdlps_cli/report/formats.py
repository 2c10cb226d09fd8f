"""Tables in Markdown, and cells as CSV. Users' text stays text in each."""

import csv
import io
import re
from dataclasses import fields

from sdlps_cli.console import printable
from sdlps_cli.formatting import observations
from sdlps_cli.report.tables import Table
from sdlps_cli.results.records import Results
from sdlps_cli.results.rows import Figure, Row
from sdlps_cli.results.summary import Summary
from sdlps_gym import Evaluation
from sdlps_gym.storage.files import spreadsheet_safe

_ADDED = "uses_model", "training_steps", "observes", "anchored_mean_jobs", "anchored_half_width"


def _markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$#])", r"\\\1", printable(text))


def markdown(table: Table, heading: str = "##") -> str:
    """The table under its title, with its notes as a list."""
    lines = [[*map(_markdown_text, row)] for row in (table.headings, *table.rows)]
    lines.insert(1, ["---"] * len(table.headings))
    body = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    notes = "".join(f"- {_markdown_text(note)}\n" for note in table.notes)
    return f"{heading} {_markdown_text(table.title)}\n\n{body}" + (notes and f"\n{notes}")


def tidy_csv(results: Results, summary: Summary) -> str:
    """One row for each cell. ``summary`` is that of these results."""
    names = [each.name for each in fields(Evaluation)]
    # Those of misses come last, so that older columns keep their places.
    figures, misses = names[: names.index("replicates")], names[names.index("missed") :]
    own = ["scenario", "policy", "role", "training_seed", "training_seconds"]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    remarks = "note", "error", "format_version", *results.versions
    writer.writerow([*own, *figures, *remarks, *_ADDED, *misses])
    anchored = _anchored(summary)
    for cell in results.cells:
        row = [getattr(cell, name) for name in own]
        row += [getattr(cell.evaluation, name, None) for name in figures]
        row += [cell.remark, cell.error, results.version, *results.versions.values()]
        row += [cell.training and cell.training.uses_model, cell.training and cell.training.steps]
        row += [None if cell.observed is None else observations(cell.observed)]
        row += anchored.get(id(cell), [None, None])
        row += [getattr(cell.evaluation, name, None) for name in misses]
        writer.writerow([spreadsheet_safe(v) if isinstance(v, str) else v for v in row])
    return text.getvalue()


def _anchored(summary: Summary) -> dict[int, Figure]:
    return {
        id(cell): Row(row.policy, [cell], row.anchor).mean_jobs
        for each in summary.comparisons
        for row in each.rows
        for cell in row.cells
        if row.anchor
    }
