"""What ``sdlps solve`` finds, as plain data and as text."""

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import sdlps_baselines as baselines
from sdlps_baselines.advice import advise_level, formula_doubts, level_steps
from sdlps_baselines.diffusion.any_cost import solve_for_cost
from sdlps_baselines.diffusion.policies import cost_table
from sdlps_baselines.diffusion.problem import modelled
from sdlps_cli.console import print_table, say
from sdlps_cli.formatting import cost_text, with_interval
from sdlps_cli.stages import Stages
from sdlps_gym import Evaluation, Scenario, TablePolicy
from sdlps_gym.model.spec import FieldError
from sdlps_gym.simulation.stability import require_stable_level

_MOST_ROWS = 20


def summarise(queue: Scenario, method: str) -> dict[str, Any]:
    """The command's JSON."""
    if queue.can_miss:
        raise FieldError(
            "solve",
            f"its theory is for an endless line, and {queue.name} has a line or a deadline. "
            "For the best static level, use: sdlps evaluate --policy static-tuned",
        )
    require_stable_level(queue, "solve")
    stage, is_mean = Stages().stage, queue.cost.is_mean
    with stage("Solving the diffusion"):
        solution = baselines.solve_diffusion(queue, method)
        policy = papers = baselines.diffusion_policy(queue, solution)
        average_cost = solution.average_cost
        if not is_mean:
            own = solve_for_cost(solution.problem, queue.cost)
            policy, average_cost = cost_table(modelled(queue), own), own.average_cost
    with stage("Comparing static levels"):
        advice = advise_level(queue)
    found, for_the_mean, optimal = None, None, None
    if advice.chosen_by == "exact":
        with stage("Evaluating the diffusion policy"), suppress(baselines.NoExactMethodError):
            found = baselines.evaluate_exact(queue, policy)
            for_the_mean = None if is_mean else _figures(baselines.evaluate_exact(queue, papers))
    if queue.is_markov:
        with stage("Finding the optimal policy"):
            best = baselines.solve_optimal(queue)
        bound: float | None = best.lower_bound
        optimal = {"cost": best.cost, "mean_jobs": best.mean_jobs, "lower_bound": bound}
        optimal |= _steps(queue, best.policy)
    else:
        with stage("Finding the lower bound"):
            bound = baselines.lower_bound(queue)
    return {
        "scenario": queue.name,
        "cost_name": queue.cost.name,
        "static": {
            "limit": advice.level,
            "chosen_by": advice.chosen_by,
            **_figures(advice.found, "cost_half_width", "half_width"),
            "note": advice.found.note if advice.found else "",
            "approx_cost": _finite(baselines.approximate_cost(queue, advice.level)),
            "approx_mean_jobs": _finite(baselines.approximate_mean_jobs(queue, advice.level)),
            "formula_limit": baselines.best_static_level(queue),
        },
        "diffusion": {
            "average_cost": average_cost,
            "method": method if is_mean else "policy iteration",
            **_figures(found),
            **_steps(queue, policy),
        },
        "diffusion_for_the_mean": for_the_mean,
        "optimal": optimal,
        "bound": {"cost": bound, "mean_jobs": bound if is_mean else None},
        "note": _note(queue),
    }


def _figures(found: Evaluation | None, *more: str) -> dict[str, Any]:
    return {name: found and getattr(found, name) for name in ("cost", "mean_jobs", *more)}


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _counted(queue: Scenario) -> str:
    """What the levels are listed by. Around a threshold they follow all jobs, and not the line."""
    return "jobs" if queue.cost.threshold else "waiting"


def _steps(queue: Scenario, policy: TablePolicy) -> dict[str, Any]:
    steps = level_steps(policy, by_jobs=_counted(queue) == "jobs")
    return {"levels": [{_counted(queue): count, "level": level} for count, level in steps]}


def _note(queue: Scenario) -> str:
    assumed = [] if queue.is_stationary else ["steady arrivals at the long-run rate"]
    assumed += ["one curve, averaged over time"] if queue.server.schedule else []
    assumed += [] if queue.shares_service else ["shared service, with the curve of a load test"]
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
    costs = [] if queue.cost.is_mean else [queue.cost.name[0].upper() + queue.cost.name[1:]]
    headings = "", *costs, "Mean jobs", "Method"
    print_table(headings, _costs(queue, found), title=title, left=(0, len(headings) - 1))
    if found["static"]["note"]:
        say(found["static"]["note"])
    if found["diffusion"]["cost"] is None:
        say("No exact method applies to the diffusion policy; `sdlps evaluate` simulates it.")
    if found["static"]["chosen_by"] == "simulation" or formula_doubts(queue):
        say("The policy diffusion-tuned is chosen on the real queue, and may do much better.")
    if queue.server.memory:
        say("None of these sees the memory. The policy watermark-tuned does, and may beat them.")
    say("")
    policies = {name: found[name]["levels"] for name in ("diffusion", "optimal") if found[name]}
    _print_levels(policies, _counted(queue))


def _costs(queue: Scenario, found: dict[str, Any]) -> Iterator[tuple[str, ...]]:
    def row(name: str, figures: dict[str, Any], how: str) -> tuple[str, ...]:
        value, jobs = figures["cost"], figures.get("mean_jobs")
        cost = "infinite"
        if value is not None:
            cost = cost_text(queue.cost, value, figures.get("cost_half_width") or 0.0)
        beside = "" if jobs is None else with_interval(jobs, figures.get("half_width"))
        return (name, cost, how) if queue.cost.is_mean else (name, cost, beside, how)

    static, diffusion, optimal = found["static"], found["diffusion"], found["optimal"]
    best = f"Best static level, {static['limit']}"
    approximate = {"cost": static["approx_cost"], "mean_jobs": static["approx_mean_jobs"]}
    if static["cost"] is None:
        yield row(best, approximate, "approximation")
    else:
        measured = "replay" if queue.arrivals.from_trace else "simulation"
        how = "exact" if static["chosen_by"] == "exact" else f"{measured}, with its 95% interval"
        yield row(best, static, how)
        if not queue.is_markov:
            other = static["formula_limit"]
            choice = "" if other == static["limit"] else f"; it would choose level {other}"
            yield row("The same by the formula", approximate, f"approximation{choice}")
    own = {"cost": diffusion["average_cost"]}
    yield row("Diffusion control problem", own, "the diffusion's cost, not the queue's")
    if diffusion["cost"] is not None:
        yield row("Diffusion policy", diffusion, "exact")
    if found["diffusion_for_the_mean"]:
        yield row("The paper's, for the mean", found["diffusion_for_the_mean"], "exact")
    bound = {"cost": found["bound"]["cost"]}
    if optimal:
        yield row("Optimal policy", optimal, "exact")
        if bound["cost"] < optimal["cost"] * (1 - 1e-6):
            yield row("No policy is below", bound, "the optimum is not proven")
    elif bound["cost"] is not None:
        yield row("No policy is below", bound, "a bound, not attainable: it sees the phases")


def _print_levels(policies: dict[str, list[dict[str, int]]], counted: str) -> None:
    """A row for each level, with the numbers of jobs at which each policy holds it."""
    lengths: dict[int, dict[str, list[str]]] = {}
    for name, steps in policies.items():
        ends = [step[counted] - 1 for step in steps[1:]]
        for step, end in zip(steps, [*ends, None], strict=True):
            first = step[counted]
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
    which = "waiting" if counted == "waiting" else "in the system"
    print_table(headings, rows, title=f"Jobs {which} at which each level is used", left=(1, 2))
