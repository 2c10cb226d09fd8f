"""Tables in Markdown and LaTeX, and cells as CSV. Users' text stays text in each."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import fields

from sdlps_cli.benchmark.results import Results
from sdlps_cli.console import printable
from sdlps_cli.report.tables import Table
from sdlps_gym import Evaluation
from sdlps_gym.files import spreadsheet_safe

_LATEX = str.maketrans(
    {symbol: f"\\{symbol}" for symbol in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",  # After a line break, [ and * would be read as its options.
        "*": "{*}",
        "±": r"$\pm$",
    }
)


def _markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$#])", r"\\\1", printable(text))


def markdown(table: Table, heading: str = "##") -> str:
    """The table under its title, with its notes as a list."""
    lines = [[*map(_markdown_text, row)] for row in (table.headings, *table.rows)]
    lines.insert(1, ["---"] * len(table.headings))
    body = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    notes = "".join(f"- {_markdown_text(note)}\n" for note in table.notes)
    return f"{heading} {_markdown_text(table.title)}\n\n{body}" + (notes and f"\n{notes}")


def latex(table: Table) -> str:
    """A table environment that needs no package."""

    def text(words: str) -> str:
        return printable(words).translate(_LATEX)

    def line(cells: Sequence[str]) -> str:
        return " & ".join(map(text, cells)) + r" \\"

    return "\n".join(
        [
            r"\begin{table}\centering\footnotesize",
            rf"\caption{{{text(table.title)}}}",
            rf"\begin{{tabular}}{{l{'r' * (len(table.headings) - 1)}}}\hline",
            line(table.headings) + r" \hline",
            *map(line, table.rows),
            r"\hline\end{tabular}",
            *(rf"\par {text(note)}" for note in table.notes),
            "\\end{table}\n",
        ]
    )


def tidy_csv(results: Results) -> str:
    """One row for each cell."""
    figures = [each.name for each in fields(Evaluation) if each.name not in ("replicates", "note")]
    own = ["scenario", "policy", "role", "training_seed", "training_seconds"]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*own, *figures, "note", "error", "format_version", *results.versions])
    for cell in results.cells:
        row = [getattr(cell, name) for name in own]
        row += [getattr(cell.evaluation, name, None) for name in figures]
        note = f"{cell.note} {cell.evaluation.note if cell.evaluation else ''}".strip()
        row += [note, cell.error, results.version, *results.versions.values()]
        writer.writerow([spreadsheet_safe(v) if isinstance(v, str) else v for v in row])
    return text.getvalue()
