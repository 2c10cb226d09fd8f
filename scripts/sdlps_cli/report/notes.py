"""The sentences under a scenario's table: what it is measured against, and each policy's notes."""

from sdlps_cli.formatting import ALL_BUT_UNSTABLE, cost_text, observations
from sdlps_cli.results.records import CellResult
from sdlps_cli.results.rows import Row
from sdlps_cli.results.statistics import TIE
from sdlps_cli.results.summary import DIVERGED, Comparison
from sdlps_cli.short_logs import is_rough, short_log_advice

_ABOUT_MISSES = (
    "Missed is the share of arrivals that are not answered in time, and goodput the answers in "
    "time per unit time. Differences are in the share missed, as per cent of all arrivals."
)


def _about_the_cost(comparison: Comparison) -> list[str]:
    if comparison.counts_misses:
        return [_ABOUT_MISSES]
    if comparison.cost.is_mean:
        return []
    return [f"The cost is the {comparison.cost.name}. Differences are relative: +100% is twice it."]


def _about_the_room(comparison: Comparison) -> list[str]:
    notes, room, cost = [], comparison.room, comparison.cost
    if known := comparison.record and comparison.record.best_static:
        shown = cost_text(cost, known.cost)
        shown = f"{shown} jobs" if cost.is_mean else f"a cost of {shown}"
        notes.append(f"The best static level is {known.level}, with {shown}.")
    bound = comparison.bound and cost_text(cost, comparison.bound)
    if room is not None and (optimum := comparison.optimum):
        notes.append(f"The optimum costs {room:.2%} less. That is the room for improvement.")
        if comparison.bound and comparison.bound < (1 - TIE) * optimum.costs.mean():
            notes.append(
                f"A controller that admits jobs one by one, and sees one of size zero leave before "
                f"it admits the next, would reach {bound}. No policy can, since a level admits "
                "its jobs together."
            )
    elif room is not None:
        notes.append(
            f"No policy can cost less than {bound}, so the room for improvement is {room:.2%}. "
            "That lower bound is not attainable: it is the optimum of a controller that sees the "
            "hidden phase of the schedule and of each job in service."
        )
    return [" ".join(notes)] if notes else []


def scenario_notes(comparison: Comparison) -> list[str]:
    """What the figures are measured against, and how they were got."""
    rows, record = comparison.rows, comparison.record
    notes = _about_the_cost(comparison) + _about_the_room(comparison)
    replays = (row.cost for row in rows if row.sound and row.method == "replay")
    rough = any(found and found.value and is_rough(found[1], found[0]) for found in replays)
    if comparison.log_too_short or (rough and not comparison.counts_misses):
        notes.append(short_log_advice(comparison.log_too_short))
    if any(row.costless for row in rows):
        notes.append("A cost of zero is not compared. A longer run may show what is too rare here.")
    elif comparison.has_incomparable_rows:
        notes.append(
            "An exact figure and a simulated one are not compared, since a run may not reach what "
            "the long run holds. Run the benchmark again, with more jobs if it was very short."
        )
    if any(row.diverged and len(row.cells) > 1 for row in rows):
        far = (
            f"has under 1/{DIVERGED:g} of the goodput of the best baseline"
            if comparison.counts_misses
            else f"costs over {DIVERGED:g} times as much as the best static level, or "
            f"{DIVERGED**2:g} times as much as the best baseline"
        )
        notes.append(
            f"A seed has diverged if it is unstable, or {far}. It is counted, and never averaged."
        )
    if any(row.all_but_unstable for row in rows):
        notes.append(
            f"A policy with over {ALL_BUT_UNSTABLE:g} times the mean jobs of the best one is all "
            "but unstable. Comparisons with it give both means, and a simulation may understate "
            "its own."
        )
    return notes + ([f"Failed to compute the {record.error}"] if record and record.error else [])


def _exact_note(row: Row, cell: CellResult) -> str:
    """The exact cost of a policy that was simulated like the others, and whether they agree."""
    exact, found = cell.exact, cell.evaluation
    if not (exact and found) or exact.cost is None or found.cost is None:
        return ""
    note = f"Simulated, like the others. Its exact cost is {cost_text(row.goal, exact.cost)}"
    if abs(exact.cost - found.cost) > 2 * (found.cost_half_width or 0) + TIE:
        return f"{note}: a run of this length, from an empty server, does not show that."
    return f"{note}."


def policy_notes(rows: list[Row]) -> list[str]:
    """Each note once, after the policies that have it."""
    holders: dict[str, dict[str, None]] = {}
    for row in rows:
        if sources := [cell.source for cell in row.cells if cell.source]:
            lead = "Pools the seeds" if len(row.cells) > 1 else "This is"
            holders.setdefault(f"{lead} {'; '.join(sources)}.", {})[row.policy] = None
        sees = f"Observes {observations(row.features)}." if row.features else ""
        for cell in row.cells:
            # A caution about the anchor's simulation does not concern its exact value.
            found = cell.evaluation
            caution = found.note if found and not (found.jobs and row.method == "exact") else ""
            error = cell.error and f"Failed: {cell.error}"
            notes = cell.note, "" if row.training else sees, caution, _exact_note(row, cell), error
            for note in filter(None, notes):
                if (row.baseline, note) != (f"static:{cell.level}", f"Level {cell.level}."):
                    holders.setdefault(note, {})[cell.policy] = None
    return [f"{', '.join(policies)}: {note}" for note, policies in holders.items()]
