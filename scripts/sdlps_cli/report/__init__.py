"""Results as CSV, Markdown, LaTeX, pictures and one HTML page.

``formats``, ``latex``, ``page`` and ``folder`` serve every kind of result; the rest, a benchmark's.
"""

from sdlps_cli.report.folder import SUMMARY, Reports, text_reports
from sdlps_cli.results.records import Results


def render_reports(results: Results) -> Reports:
    """Those of a benchmark."""
    from sdlps_cli.report import cells, figures, goodput, page, tables
    from sdlps_cli.results.summary import summarise

    summary = summarise(results)
    picture = figures.gaps(summary.comparisons)
    html = page.html(results, summary, picture)
    reports = text_reports(cells.cell_rows(results, summary), tables.all_tables(summary), html)
    if overloads := [sweep for sweep in summary.sweeps if sweep.counts_misses]:
        reports["goodput.png"] = goodput.goodput_picture(overloads)
    return reports | {SUMMARY: picture}
