"""A benchmark's results as CSV, Markdown, LaTeX, a picture and one HTML page."""

from sdlps_cli.results.records import Results


def render_reports(results: Results) -> dict[str, str | bytes]:
    """The content of each report, by file name."""
    from sdlps_cli.report import figures, formats, goodput, latex, page, tables
    from sdlps_cli.results.summary import summarise

    summary = summarise(results)
    sections, picture = tables.all_tables(summary), figures.gaps(summary.comparisons)
    overloads = [sweep for sweep in summary.sweeps if sweep.counts_misses]
    return {
        **({"goodput.png": goodput.goodput_picture(overloads)} if overloads else {}),
        "results.csv": formats.tidy_csv(results, summary),
        "results.md": "\n".join(map(formats.markdown, sections)),
        "results.tex": latex.latex(sections),
        "summary.png": picture,
        "report.html": page.html(results, summary, picture),
    }
