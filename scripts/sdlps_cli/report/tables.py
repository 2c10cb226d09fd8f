"""The tables of a report, as plain text that each format then escapes."""

from collections.abc import Sequence
from typing import NamedTuple

from sdlps_cli.benchmark.statistics import Difference
from sdlps_cli.benchmark.summary import Comparison, Row, Summary
from sdlps_cli.formatting import percent, with_interval


class Table(NamedTuple):
    """A title, headings, rows of text, and notes to print under them."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()


def _difference(found: Difference | None) -> str:
    return percent(found.value, found.half_width) if found else ""


def _without_empty_columns(table: Table) -> Table:
    kept = [i for i in range(len(table.headings)) if i == 0 or any(row[i] for row in table.rows)]
    rows = [[row[i] for i in kept] for row in table.rows]
    return table._replace(headings=[table.headings[i] for i in kept], rows=rows)


def ranking(summary: Summary) -> Table:
    """The policies across all scenarios."""
    rows = [
        (
            r.policy,
            percent(r.gap),
            f"{percent(r.low)} to {percent(r.high)}",
            str(r.runs),
            str(r.unstable),
        )
        for r in summary.ranking
    ]
    note = (
        "The interquartile mean, over scenarios and training seeds, of the gap to the optimum or "
        "else to the best baseline, with a stratified bootstrap interval. Only policies that ran "
        "on every scenario are ranked."
    )
    return Table("Ranking", ("Policy", "Gap", "95% interval", "Runs", "Unstable"), rows, [note])


def _against_diffusion(comparison: Comparison) -> str:
    diffusion = comparison.baseline("diffusion")
    groups: dict[str, list[str]] = {}
    for row in comparison.rows:
        if row.role == "agent" and diffusion:
            found = row.against(diffusion)
            if row.failed or diffusion.failed:
                verdict = "undecided"
            elif found is None:
                verdict = "no" if row.unstable else "yes"
            elif found.is_tie:
                verdict = "tie"
            else:
                verdict = "yes" if found.below(0) else "no" if found.above(0) else "undecided"
            single = " (one seed)" if len(row.cells) == 1 else ""
            groups.setdefault(verdict, []).append(row.policy + single)
    return "; ".join(f"{verdict}: {', '.join(names)}" for verdict, names in groups.items())


def _static_verdict(comparison: Comparison) -> str:
    static, best = comparison.best_static, comparison.best
    if static is None or best is None:
        return ""
    word = {True: "yes", False: "no", None: "undecided"}[comparison.static_is_enough]
    saving = best.against(static)
    return f"{word}: {best.policy} {_difference(saving)}" if saving else f"{word}: it is the best"


def verdicts(summary: Summary) -> Table:
    """For each scenario, the answers that the intervals support."""
    rows = []
    for each in summary.comparisons:
        leaders = ", ".join(row.policy for row in each.leaders)
        winner = leaders if len(each.leaders) == 1 else f"none ({leaders})" if leaders else "none"
        rows.append((each.scenario, winner, _against_diffusion(each), _static_verdict(each)))
    headings = "Scenario", "Winner", "Does learning beat diffusion?", "Is a static level enough?"
    note = (
        "A winner, the optimum apart, is named only if its paired 95% interval against every other "
        "policy excludes zero; otherwise the contenders are listed. A static level is enough if "
        "no policy that ran saves 1% on the best one."
    )
    return _without_empty_columns(Table("Verdicts", headings, rows, [note]))


def _row(comparison: Comparison, row: Row) -> list[str]:
    seeds, several = comparison.seed_gaps(row), len(row.cells) > 1
    trouble = [
        f"{n} {word}" for n, word in ((row.unstable, "unstable"), (row.failed, "failed")) if n
    ]
    methods = dict.fromkeys(cell.evaluation.method for cell in row.cells if cell.evaluation)
    return [
        row.policy,
        with_interval(*row.mean_jobs) if len(row.costs) else "failed",
        "" if row is comparison.reference else _difference(comparison.median_gap(row)),
        f"{percent(seeds.min())} to {percent(seeds.max())}" if several and seeds.size else "",
        _difference(row.against(comparison.baseline("diffusion"))),
        _difference(row.against(comparison.best_static)),
        ", ".join([str(len(row.cells)), *trouble]) if several else "",
        ", ".join(methods),
    ]


def _notes(rows: list[Row]) -> list[str]:
    holders: dict[str, dict[str, None]] = {}
    for cell in (cell for row in rows for cell in row.cells):
        caution = cell.evaluation.note if cell.evaluation else ""
        error = cell.error and f"Failed: {cell.error}"
        for note in filter(None, (cell.note, caution, error)):
            holders.setdefault(note, {})[cell.policy] = None
    return [f"{', '.join(policies)}: {note}" for note, policies in holders.items()]


def scenario_tables(comparison: Comparison) -> list[Table]:
    """Every policy on one scenario, and then any ablations."""
    reference = comparison.reference.policy if comparison.reference else "reference"
    headings = ["Policy", "Mean jobs", f"Gap to {reference}", "Seeds' gaps", "vs diffusion"]
    headings += ["vs best static", "Seeds", "Method"]
    tables = []
    for ablation, suffix in ((False, ""), (True, ": ablation")):
        if rows := [row for row in comparison.rows if (row.role == "ablation") == ablation]:
            lines = [_row(comparison, row) for row in rows]
            tables.append(Table(comparison.scenario + suffix, headings, lines, _notes(rows)))
    return list(map(_without_empty_columns, tables))


def overview_tables(summary: Summary) -> list[Table]:
    """The verdicts, and the ranking if there are several scenarios to rank across."""
    ranked = len(summary.comparisons) > 1 and summary.ranking
    return [verdicts(summary), *([ranking(summary)] if ranked else [])]


def all_tables(summary: Summary) -> list[Table]:
    """The overview, then each scenario."""
    details = [table for each in summary.comparisons for table in scenario_tables(each)]
    return overview_tables(summary) + details
