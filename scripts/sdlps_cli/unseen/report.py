"""A suite's results as CSV, Markdown, LaTeX, a picture and one HTML page."""

import csv
import io

from sdlps_cli.report import formats, latex, page
from sdlps_cli.unseen.picture import caption, scores_picture
from sdlps_cli.unseen.records import UnseenResults
from sdlps_cli.unseen.tables import all_tables
from sdlps_gym.storage.files import spreadsheet_safe


def render_reports(results: UnseenResults) -> dict[str, str | bytes]:
    """The content of each report, by file name."""
    tables, image = all_tables(results), scores_picture(results)
    return {
        "results.csv": _tidy_csv(results),
        "results.md": "\n".join(map(formats.markdown, tables)),
        "results.tex": latex.latex(tables),
        "summary.png": image,
        "report.html": page.render(
            "unseen.html", results=results, tables=tables, image=image, caption=caption(results)
        ),
    }


def _tidy_csv(results: UnseenResults) -> str:
    """One row for each policy on each server."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    cost = results.score.cost
    own = ["server", "description", "best_level", f"best_{cost}"]
    writer.writerow([*own, "policy", "told", cost, "score", "kind"])
    scores = [results.scores_by_server(policy) for policy in results.policies]
    for name, server in results.servers.items():
        for policy, score in zip(results.policies, scores, strict=True):
            found = results.cost(policy).get(name)
            row = [name, server.description, server.level, results.cost(server), policy.name]
            cells = [*row, policy.told, found, None if found is None else score[name], server.kind]
            writer.writerow([spreadsheet_safe(c) if isinstance(c, str) else c for c in cells])
    return text.getvalue()
