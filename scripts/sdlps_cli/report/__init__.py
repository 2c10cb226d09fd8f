"""Results as CSV, Markdown, LaTeX, pictures and one HTML page.

``formats``, ``latex``, ``page`` and ``folder`` serve every kind of result; the rest, a benchmark's.
"""

from sdlps_cli.report.folder import Reports, picture_reports, text_reports
from sdlps_cli.results.records import Results


def render_reports(results: Results) -> Reports:
    """Those of a benchmark."""
    from sdlps_cli.report import cells, gallery, page, tables
    from sdlps_cli.results.summary import summarise

    summary = summarise(results)
    drawn = gallery.draw(summary)
    html = page.html(results, summary, drawn)
    reports = text_reports(cells.cell_rows(results, summary), tables.all_tables(summary), html)
    return reports | picture_reports(gallery.by_file(summary, drawn))
