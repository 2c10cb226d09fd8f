"""``sdlps solve``: what theory says about a scenario."""

from typing import Annotated, Any

import typer

from sdlps_cli.console import (
    JsonOption,
    ScenarioArgument,
    print_json,
    print_table,
    progress_bar,
    say,
    warn,
)


def command(
    scenario: ScenarioArgument,
    method: Annotated[str, typer.Option(help="For the diffusion: newton or bisection.")] = "newton",
    as_json: JsonOption = False,
) -> None:
    """Find the best static level, the diffusion policy and, where one exists, the exact optimum.

    Example: sdlps solve paper-scv19-0.8
    """
    import sdlps_baselines as baselines
    from sdlps_gym import load_scenario

    queue = load_scenario(scenario).for_training()
    optimal: dict[str, Any] | None = None
    with progress_bar("Solving"):
        limit = baselines.best_static_level(queue)
        approximate = baselines.approximate_mean_jobs(queue, limit)
        solution = baselines.solve_diffusion(queue, method)
        diffusion = {"average_cost": solution.average_cost, "method": method, "mean_jobs": None}
        if queue.is_markov:
            diffusion["mean_jobs"] = baselines.evaluate(queue, "diffusion").mean_jobs
            best = baselines.solve_optimal(queue)
            optimal = {"mean_jobs": best.mean_jobs, "lower_bound": best.lower_bound}
    note = "" if queue.is_stationary else "These assume steady arrivals at the long-run rate."
    if limit > (measured := queue.server.measured_levels or limit):
        warn(f"level {limit} lies beyond the measurements, which end at {measured}")
    if as_json:
        static = {"limit": limit, "approx_mean_jobs": approximate}
        found = {"static": static, "diffusion": diffusion, "optimal": optimal, "note": note}
        print_json({"scenario": queue.name} | found)
        return
    rows: list[tuple[str, Any, str]] = [
        (f"Best static level, {limit}", approximate, "exact" if optimal else "approximation"),
        (
            "Diffusion control problem",
            solution.average_cost,
            "the diffusion's cost, not the queue's",
        ),
    ]
    if optimal:
        rows.append(("Diffusion policy", diffusion["mean_jobs"], "exact"))
        rows.append(("Optimal policy", optimal["mean_jobs"], "exact"))
        if best.lower_bound < best.mean_jobs * (1 - 1e-6):
            rows.append(("No policy is below", best.lower_bound, "the optimum is not proven"))
    shown = [(name, "unstable" if v is None else f"{v:.5g}", how) for name, v, how in rows]
    print_table(("", "Mean jobs", "Method"), shown, title=f"{queue.name}, at load {queue.load:.3g}")
    if not optimal:
        say(f"No exact method applies; `sdlps evaluate` simulates these policies. {note}")
