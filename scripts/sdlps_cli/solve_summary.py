"""What ``sdlps solve`` finds, as plain data and as text."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import sdlps_baselines as baselines
from sdlps_baselines.advice import advise_level, formula_doubts, level_steps
from sdlps_cli.console import print_table, say
from sdlps_cli.formatting import with_interval
from sdlps_cli.stages import Stages
from sdlps_gym import Scenario, TablePolicy
from sdlps_gym.model.spec import FieldError
from sdlps_gym.simulation.stability import require_stable_level

_MOST_ROWS = 20


def summarise(queue: Scenario, method: str) -> dict[str, Any]:
    """The command's JSON."""
    if queue.objective == "missed":
        raise FieldError(
            "solve",
            f"its theory minimises mean jobs in an endless line, and {queue.name} has a line or a "
            "deadline. For the best static level, use: sdlps evaluate --policy static-tuned",
        )
    require_stable_level(queue, "solve")
    stage = Stages().stage
    with stage("Solving the diffusion"):
        solution = baselines.solve_diffusion(queue, method)
        policy = baselines.diffusion_policy(queue, solution)
    with stage("Comparing static levels"):
        advice = advise_level(queue)
    mean_jobs, optimal = None, None
    if advice.chosen_by == "exact":
        with stage("Evaluating the diffusion policy"), suppress(baselines.NoExactMethodError):
            mean_jobs = baselines.evaluate_exact(queue, policy).mean_jobs
    if queue.is_markov:
        with stage("Finding the optimal policy"):
            best = baselines.solve_optimal(queue)
        bound: float | None = best.lower_bound
        optimal = {"mean_jobs": best.mean_jobs, "lower_bound": bound, "levels": _steps(best.policy)}
    else:
        with stage("Finding the lower bound"):
            bound = baselines.lower_bound(queue)
    return {
        "scenario": queue.name,
        "static": {
            "limit": advice.level,
            "chosen_by": advice.chosen_by,
            "mean_jobs": advice.mean_jobs,
            "half_width": advice.half_width,
            "note": advice.note,
            "approx_mean_jobs": baselines.approximate_mean_jobs(queue, advice.level),
            "formula_limit": baselines.best_static_level(queue),
        },
        "diffusion": {
            "average_cost": solution.average_cost,
            "method": method,
            "mean_jobs": mean_jobs,
            "levels": _steps(policy),
        },
        "optimal": optimal,
        "bound": {"mean_jobs": bound},
        "note": _note(queue),
    }


def _steps(policy: TablePolicy) -> list[dict[str, int]]:
    return [{"waiting": waiting, "level": level} for waiting, level in level_steps(policy)]


def _note(queue: Scenario) -> str:
    assumed = [] if queue.is_stationary else ["steady arrivals at the long-run rate"]
    assumed += ["one curve, averaged over time"] if queue.server.schedule else []
    if doubts := formula_doubts(queue):
        return (
            f"The formulas do not hold here: {', and '.join(doubts)}. "
            f"They assume {', and '.join(assumed)}."
        )
    return f"The formulas assume {assumed[0]}." if assumed else ""


def print_summary(queue: Scenario, found: dict[str, Any]) -> None:
    """Any doubt first, then the costs, then the policies."""
    if found["note"]:
        say(found["note"])
    title = f"{queue.name}, at load {queue.load:.3g}"
    print_table(("", "Mean jobs", "Method"), _costs(queue, found), title=title, left=(0, 2))
    if found["static"]["note"]:
        say(found["static"]["note"])
    if found["diffusion"]["mean_jobs"] is None:
        say("No exact method applies to the diffusion policy; `sdlps evaluate` simulates it.")
    if formula_doubts(queue):
        say("The policy diffusion-tuned is chosen on the real queue, and may do much better.")
    say("")
    _print_levels({name: found[name]["levels"] for name in ("diffusion", "optimal") if found[name]})


def _costs(queue: Scenario, found: dict[str, Any]) -> Iterator[tuple[str, str, str]]:
    static, diffusion, optimal = found["static"], found["diffusion"], found["optimal"]
    best, approximate = f"Best static level, {static['limit']}", f"{static['approx_mean_jobs']:.5g}"
    if static["mean_jobs"] is None:
        yield best, approximate, "approximation"
    else:
        measured = "replay" if queue.arrivals.from_trace else "simulation"
        how = "exact" if static["chosen_by"] == "exact" else f"{measured}, with its 95% interval"
        yield best, with_interval(static["mean_jobs"], static["half_width"]), how
        if not queue.is_markov:
            other = static["formula_limit"]
            choice = "" if other == static["limit"] else f"; it would choose level {other}"
            yield "The same by the formula", approximate, f"approximation{choice}"
    cost = f"{diffusion['average_cost']:.5g}"
    yield "Diffusion control problem", cost, "the diffusion's cost, not the queue's"
    if diffusion["mean_jobs"] is not None:
        yield "Diffusion policy", f"{diffusion['mean_jobs']:.5g}", "exact"
    bound = found["bound"]["mean_jobs"]
    if optimal:
        yield "Optimal policy", f"{optimal['mean_jobs']:.5g}", "exact"
        if bound < optimal["mean_jobs"] * (1 - 1e-6):
            yield "No policy is below", f"{bound:.5g}", "the optimum is not proven"
    elif bound is not None:
        yield "No policy is below", f"{bound:.5g}", "a bound, not attainable: it sees the phases"


def _print_levels(policies: dict[str, list[dict[str, int]]]) -> None:
    """A row for each level, with the lengths of queue at which each policy holds it."""
    lengths: dict[int, dict[str, list[str]]] = {}
    for name, steps in policies.items():
        ends = [step["waiting"] - 1 for step in steps[1:]]
        for step, end in zip(steps, [*ends, None], strict=True):
            first = step["waiting"]
            span = f"{first} or more" if end is None else f"{first} to {end}"
            cell = lengths.setdefault(step["level"], {}).setdefault(name, [])
            cell.append(str(first) if end == first else span)
    steps = policies["diffusion"]
    rows = [
        (str(level), *(", ".join(lengths[level].get(name, ())) for name in policies))
        for level in sorted(lengths, reverse=steps[0]["level"] > steps[-1]["level"])
    ]
    if len(rows) > _MOST_ROWS:
        rows[_MOST_ROWS // 2 : -_MOST_ROWS // 2] = [("...", "--json lists all")]
    headings = "Level", *(f"{name.capitalize()} policy" for name in policies)
    print_table(headings, rows, title="Jobs waiting at which each level is used", left=(1, 2))
