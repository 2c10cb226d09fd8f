"""The tables of a report, as plain text that each format then escapes."""

import math
from collections.abc import Mapping, Sequence

from sdlps_cli.formatting import (
    GIVEN,
    MEMORY_FIGURES,
    MISS_FIGURES,
    all_but_unstable,
    cost_text,
    is_share,
    observations,
    percent,
    share_text,
    with_interval,
)
from sdlps_cli.report.formats import Table, columns
from sdlps_cli.report.glossary import glossary
from sdlps_cli.report.notes import policy_notes, scenario_notes
from sdlps_cli.results.rows import FEWEST_SEEDS, Row
from sdlps_cli.results.statistics import Difference
from sdlps_cli.results.summary import Comparison, Rank, Summary, Sweep
from sdlps_cli.short_logs import ALONE, is_rough, replayed

_PERCENTILES = {"95th percentile": "p95_sojourn", "99th percentile": "p99_sojourn"}
_RIVALS = "diffusion", "diffusion-tuned", "diffusion-cost"


def _difference(row: Row, found: Difference | None) -> str:
    if found and row.method == "replay" and is_rough(found.simulation_half_width, 1):
        return f"{percent(found.value)} {ALONE}"
    if found and found.half_width > 1:
        return f"{found.value:+z.0%}, very noisy"
    return percent(found.value, found.half_width) if found else ""


def _without_empty_columns(table: Table) -> Table:
    places = range(len(table.headings))
    return columns(table, [i for i in places if i == 0 or any(row[i] for row in table.rows)])


def _without_repeats(table: Table, among: Sequence[str]) -> Table:
    """Of the columns with these headings, one that equals an earlier of them is left out.

    Two baselines may be the same policy. Each then has a blank where the other has a zero.
    """
    places = [table.headings.index(heading) for heading in among if heading in table.headings]
    zero = percent(0.0)
    first = {tuple(row[i] or zero for row in table.rows): i for i in reversed(places)}.values()
    return columns(table, [i for i in range(len(table.headings)) if i in first or i not in places])


def _sentence(words: str) -> str:
    return words[:1].upper() + words[1:]


def versus(row: Row, other: Row | None) -> str:
    """The paired difference of the mean over seeds; if any diverged, that of the median seed.

    Where either policy is all but unstable, it is both figures.
    """
    if both := row.beside(other):
        return both
    if row.diverged and len(row.cells) > 1 and (found := row.median_against(other)):
        return f"median {percent(found.value)}"
    return _difference(row, row.against(other))


def median_versus(row: Row, other: Row | None) -> str:
    """The paired difference of the median seed, or both figures as in ``versus``."""
    if row is other:
        return ""
    return row.beside(other) or _difference(row, row.median_against(other))


def seeds(row: Row) -> str:
    """How many seeds there are, and how many of them diverged or failed."""
    troubles = (row.diverged, "diverged"), (row.failed, "failed")
    counts = [f"{count} of {len(row.cells)} {what}" for count, what in troubles if count]
    return ", ".join(counts) or str(len(row.cells))


def trouble(row: Row) -> str:
    """Why a row that is not sound has no mean over its seeds."""
    return "unstable" if row.unstable == len(row.cells) else seeds(row)


def share_of_room(comparison: Comparison, row: Row) -> str:
    """The share of the room that a policy takes, in whole per cent."""
    found = comparison.share_of_room(row)
    if found is None or row.beside(comparison.best_static):
        return ""
    if found.value < -1:
        return "below -100%"
    interval = f" ± {math.ceil(100 * found.half_width)}" if found.half_width else ""
    return f"{round(100 * found.value)}{interval}%"


def winner(comparison: Comparison) -> str:
    """The best policy but for the optimum, or those that cannot be told apart."""
    leaders = comparison.leaders
    failed = any(row.failed for row in leaders)
    if leaders and comparison.too_few_seeds and not failed:
        return f"Too few seeds ({leaders[0].policy} is ahead in this run)"
    names = [
        row.policy + (" (failed)" if row.failed else " (this one agent)" * row.ready_made)
        for row in leaders
    ]
    if len(names) < 2:
        return names[0] if names else "None is stable"
    word = "Undecided" if failed or not all(map(leaders[0].comparable, leaders)) else "Tie"
    word = "Log too short" if word == "Tie" and comparison.log_too_short else word
    return f"{word}: {', '.join(names)}"


def _grouped(answers: Mapping[str, str]) -> str:
    """Each answer once, before the policies that have it."""
    groups: dict[str, list[str]] = {}
    for policy, verdict in answers.items():
        groups.setdefault(verdict, []).append(policy)
    return ". ".join(f"{word.capitalize()}: {', '.join(names)}" for word, names in groups.items())


def static_verdict(comparison: Comparison) -> str:
    """Whether a static level is enough, with the evidence."""
    static, room = comparison.best_static, comparison.room
    if static is None:
        return ""
    evidence = []
    if (best := comparison.optimum or comparison.surest_saver) and (saving := best.against(static)):
        interval = f" ± {100 * saving.half_width:.2f}" if saving.half_width else ""
        both, share = best.beside(static), f"{abs(100 * saving.value):.2f}{interval}%"
        share += " of all jobs" * comparison.counts_misses
        evidence.append(f"{best.policy} has {both}" if both else f"{best.policy} saves {share}")
    if room is not None and not comparison.optimum:
        evidence.append(f"at most {100 * room:.2f}% can be saved")
    word = comparison.static_verdict.capitalize()
    return f"{word}: {'; '.join(evidence)}" if evidence else word


def verdicts(summary: Summary) -> Table:
    """For each scenario, the answers that the intervals support."""
    rows = []
    for each in summary.comparisons:
        answers = each.learning_verdicts(True), each.learning_verdicts(False), each.own_verdicts
        learning = list(map(_grouped, answers))
        classical = each.best_classical.policy if each.best_classical and any(learning) else ""
        rows.append((each.scenario, winner(each), classical, *learning, static_verdict(each)))
    headings = ["Scenario", "Winner", "Best classical policy"]
    headings += [f"Does learning {how} the model beat it?" for how in ("with", "without")]
    headings += ["Does your own model beat it?", "Is a static level enough?"]
    notes = [
        "The winner beats every other policy, except the optimum, by more than the 95% interval of "
        "their difference. A tie lists the best policy, then those that this run cannot tell from "
        "it.",
        "A static level is a fixed concurrency limit. It is enough if the optimum or a lower bound "
        "shows that no policy can cost 1% less than the best static level.",
    ]
    if any(each.counts_misses for each in summary.comparisons):
        notes.append("Where the cost is the share of jobs missed, 1% is of all jobs.")
    if any(r.too_few_seeds for c in summary.comparisons for r in c.rows if r.role != "ablation"):
        notes.append(
            f"A verdict on learning needs {FEWEST_SEEDS} training seeds: use --policy ALGO "
            f"--seeds {FEWEST_SEEDS}, an agent's seeds in a suite, or that many models under one "
            "label. With fewer, the figures describe only the agents that ran."
        )
    return _without_empty_columns(Table("Verdicts", headings, rows, notes, range(len(headings))))


def ranking(summary: Summary) -> Table:
    """The policies across the scenarios that have an optimum."""

    def gap(share: float) -> str:
        if math.isinf(share):
            return "diverged"
        return "all but unstable" if all_but_unstable(1 + share, 1) else percent(share)

    def interval(rank: Rank) -> str:
        if rank.too_few_seeds:
            return "too few seeds"
        low, high = gap(rank.low), gap(rank.high)
        return "" if low == high else f"{low} to {high}"

    optima = {each.optimum.policy for each in summary.ranked if each.optimum}
    rows = [
        (
            rank.policy,
            gap(rank.gap),
            interval(rank),
            str(rank.runs),
            str(rank.diverged or ""),
        )
        for rank in summary.ranking
        if rank.policy not in optima
    ]
    note = (
        f"The typical gap on the {len(summary.ranked)} scenarios that have an exact optimum, for "
        "the policies that ran on them all: the interquartile mean over scenarios and training "
        "seeds, with a bootstrap interval. A diverged seed counts as the worst."
    )
    headings = "Policy", "Gap to optimal", "95% interval", "Runs", "Diverged"
    return _without_empty_columns(Table("Ranking", headings, rows, [note]))


def figure_text(row: Row, name: str) -> str:
    """A figure of the median seed's evaluation; empty if it has none."""
    if (found := row.figure(name)) is None:
        return ""
    return share_text(*found) if is_share(name) else with_interval(*found)


def _cost(row: Row) -> str:
    if (found := row.cost) is None:
        return "unstable" if len(row.costs) else "failed"
    if row.method == "replay" and not row.counts_misses and all(found):
        scale, unit = (100, "%") if row.goal.is_share else (1, "")
        value, width = scale * found.value, scale * found.half_width
        figure, alone, _ = replayed(value, width, value).partition(f" {ALONE}")
        return figure + unit + alone
    return cost_text(row.goal, *found)


def _beside_the_cost(comparison: Comparison) -> dict[str, str]:
    """The headings and names of the figures that follow the cost."""
    figures = {"Goodput": "goodput"} if comparison.counts_misses else {}
    return figures | ({} if comparison.cost.is_mean else {"Mean jobs": "mean_jobs"})


def _details_table(comparison: Comparison) -> Table:
    """The other figures of a scenario that can miss or evict jobs. For any other it has no rows."""
    can_miss = bool(comparison.record and comparison.record.can_miss)
    stable = [row for row in comparison.rows if row.cost]
    shown = MISS_FIGURES | MEMORY_FIGURES | _PERCENTILES
    if comparison.counts_misses:
        del shown["Missed"], shown["Goodput"]
    rows = [[row.policy, *(figure_text(row, name) for name in shown.values())] for row in stable]
    if not (can_miss or any(row.figure("evictions") for row in stable)):
        rows = []
    title = f"{comparison.scenario}: {'the misses' if can_miss else 'evictions and latency'}"
    unit = comparison.record and comparison.record.definition.get("time_unit")
    note = "Percentiles are of the sojourn time, from arrival to departure"
    note += ", of the jobs that were answered, late or not." if can_miss else "."
    note += f" Times are in {unit or 'the time unit of the scenario'}."
    shares = "Refused, timed out and late are shares of all arrivals. " * can_miss
    return Table(title, ["Policy", *shown], rows, [shares + note])


def _rivals(comparison: Comparison) -> dict[str, Row]:
    """The baselines that every policy is compared with, by the heading of their column.

    A diffusion policy that is all but unstable has none, since that would only repeat the costs.
    """
    found = filter(None, map(comparison.baseline, _RIVALS))
    rows = {f"vs {row.policy}": row for row in found if not row.all_but_unstable}
    return rows | ({"vs best static": comparison.best_static} if comparison.best_static else {})


def _row(comparison: Comparison, row: Row) -> list[tuple[str, str]]:
    """Each heading with its text. A reference that has a column as a rival needs no other."""
    gaps, several, reference = comparison.seed_gaps(row), len(row.cells) > 1, comparison.reference
    spread, rivals, mean = "", _rivals(comparison), row.mean_cost
    if several and row.diverged < gaps.size and not row.beside(reference):
        spread = f"{percent(gaps.min())} to {'diverged' if row.diverged else percent(gaps.max())}"
    is_rival = any(reference is rival for rival in rivals.values())
    name = reference.policy if reference else ""
    return [
        ("Policy", row.policy),
        ("Missed" if comparison.counts_misses else _sentence(comparison.cost.name), _cost(row)),
        ("Mean over seeds", cost_text(row.goal, *mean) if mean else ""),
        *((head, figure_text(row, key)) for head, key in _beside_the_cost(comparison).items()),
        (f"Gap to {name}", "" if is_rival else median_versus(row, reference)),
        *((heading, versus(row, rival)) for heading, rival in rivals.items()),
        (f"Each seed vs {name}", spread),
        ("Share of room", share_of_room(comparison, row)),
        ("Seeds", seeds(row) if several else ""),
        ("Method", row.method),
    ]


def training_table(title: str, rows: Sequence[Row]) -> Table:
    """What each agent among these rows could use and see, and what its training took."""
    trained = [(row, row.training) for row in rows if row.training]
    lines = [
        (
            row.policy,
            f"{how.algo}, {how.regime}",
            "yes" if how.uses_model else "no",
            observations(row.features or ()),
            f"{how.steps:,}",
            f"{how.events:,}",
            f"{how.seconds:.0f}" if how.seconds >= 10 else f"{how.seconds:.1f}",
        )
        for row, how in trained
    ]
    headings = "Agent", "Trained by", "Used the model", "Observes", "Steps", "Events", "Seconds"
    notes = [
        "What training one seed took, as the median over seeds: environment steps and CPU seconds. "
        "Simulated events, the arrivals and departures, are shown where they differ from the steps."
    ]
    notes += [note for key, note in GIVEN.items() if any(how.regime == key for _, how in trained)]
    return _without_repeats(Table(title, headings, lines, notes, range(4)), ["Steps", "Events"])


def scenario_tables(comparison: Comparison) -> list[Table]:
    """Every policy on one scenario, then any ablations, then how the agents were trained."""
    tables: list[Table] = []
    for ablation, suffix in ((False, ""), (True, ": ablation")):
        if rows := [row for row in comparison.rows if (row.role == "ablation") == ablation]:
            cells = [_row(comparison, row) for row in rows]
            headings, lines = [head for head, _ in cells[0]], [[t for _, t in c] for c in cells]
            notes = ([] if tables else scenario_notes(comparison)) + policy_notes(rows)
            table = Table(comparison.scenario + suffix, headings, lines, notes)
            gap = [heading for heading in headings if heading.startswith("Gap to ")]
            among = [*reversed(_rivals(comparison)), *gap]
            tables.append(_without_repeats(_without_empty_columns(table), among))
    tables.append(_details_table(comparison))
    tables.append(training_table(f"{comparison.scenario}: training", comparison.rows))
    return [_without_empty_columns(table) for table in tables if table.rows]


def sweep_table(sweep: Sweep) -> Table:
    """Each policy's gap at each value of a sweep; where jobs can be missed, its goodput."""

    def gap(row: Row | None, other: Row | None) -> str:
        if row and row.counts_misses:
            return figure_text(row, "goodput") or trouble(row)
        if row is None or row is other:
            return percent(0.0) if row else ""
        return versus(row, other) or ("failed" if row.failed else "unstable" * bool(row.unstable))

    rows = [[r.policy, *(gap(*pair) for pair in sweep.pairs(r.policy))] for r in sweep.rows]
    headings = "Policy", *(f"{value:g}" for value in sweep.values)
    note = (
        f"Goodput at each {sweep.vary}: the jobs answered in time per unit time."
        if sweep.counts_misses
        else f"At each {sweep.vary}: the {sweep.measure}, on the same jobs. Lower is better."
    )
    return Table(f"{sweep.base}: sweep of {sweep.vary}", headings, rows, [note])


def overview_tables(summary: Summary) -> list[Table]:
    """The verdicts, and the ranking if several scenarios have an optimum to measure from."""
    several = len(summary.ranked) > 1 and summary.ranked[0].optimum
    tables = [verdicts(summary), *([ranking(summary)] if several else [])]
    return [table for table in tables if table.rows]


def all_tables(summary: Summary) -> list[Table]:
    """The overview, any sweeps, each scenario, and what their words mean."""
    details = [table for each in summary.comparisons for table in scenario_tables(each)]
    tables = [*overview_tables(summary), *map(sweep_table, summary.sweeps), *details]
    return [*tables, glossary(tables)]
