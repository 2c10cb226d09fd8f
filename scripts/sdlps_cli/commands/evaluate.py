"""``sdlps evaluate``: one policy's long-run performance."""

from typing import Annotated, Any

import typer

from sdlps_cli import console
from sdlps_cli.formatting import (
    MISS_FIGURES,
    both_figures,
    is_share,
    share_text,
    training_facts,
    training_text,
    with_interval,
)
from sdlps_cli.short_logs import is_rough, is_undecided, replayed, short_log_advice

_FIGURES = {name: (key, f"{key}_half_width") for name, key in MISS_FIGURES.items()} | {
    "Mean jobs": ("mean_jobs", "half_width"),
    "Mean sojourn time": ("mean_sojourn", "mean_sojourn_half_width"),
    "95th percentile": ("p95_sojourn", "p95_sojourn_half_width"),
    "99th percentile": ("p99_sojourn", "p99_sojourn_half_width"),
}


def command(
    scenario: console.ScenarioArgument,
    policy: console.PolicyOption,
    method: Annotated[str, typer.Option(help="auto, exact or simulate.")] = "auto",
    jobs: console.JobsOption = None,
    seed: console.SeedOption = 0,
    replications: Annotated[int | None, typer.Option(help="Runs to share the jobs among.")] = None,
    threads: Annotated[int | None, typer.Option(min=1, help="All cores by default.")] = None,
    against: Annotated[
        str | None, typer.Option(help="A second policy, to compare on the same jobs.")
    ] = None,
    as_json: console.JsonOption = False,
) -> None:
    """Measure a policy: exactly where possible, otherwise by simulation with 95% intervals.

    Example: sdlps evaluate lognormal-scv19-0.8 --policy static:4 --against diffusion
    """
    from sdlps_baselines import evaluate
    from sdlps_cli.policies import resolve_policy
    from sdlps_gym import DEFAULT_JOBS, load_scenario, paired_difference
    from sdlps_gym.policies.resolving import resolve

    queue = load_scenario(scenario)
    run: dict[str, Any] = {"seed": seed, "replications": replications, "threads": threads}
    results, reports = [], []
    for name in [policy] if against is None else [policy, against]:
        with console.progress_bar(f"Evaluating {name}") as progress:
            chosen = resolve_policy(name, queue, scenario)
            resolved = resolve(chosen, queue)
            found = evaluate(
                queue,
                resolved,
                method,
                jobs=DEFAULT_JOBS if jobs is None else jobs,
                progress=progress,
                **run,
            )
        report: dict[str, Any] = {
            "policy": name,
            "policy_note": resolved.note,
        } | found.to_dict()
        del report["replicates"]
        report["training"] = training_facts(chosen)
        results.append(found)
        reports.append(report)
    difference = None
    if against is not None and all(result.stable for result in results):
        difference = paired_difference(*results)
    replays = [each for each in reports if each["method"] == "replay" and each["stable"]]
    misses = queue.objective == "missed"
    # A difference of two shares is weighed against all the jobs.
    least = 1.0 if misses else min((each["mean_jobs"] for each in replays), default=0.0)
    undecided = bool(replays and difference and is_undecided(*difference, least))
    short = undecided or any(
        is_rough(each[width], each[value])
        for each in replays
        for name, (value, width) in _FIGURES.items()
        if name not in MISS_FIGURES
    )

    if as_json:
        if against is not None:
            reports[0] |= {"against": reports[1], "difference": difference and difference._asdict()}
        about = {"scenario": queue.name, "objective": queue.objective}
        console.print_json(about | reports[0] | {"log_too_short": short})
        return
    for report in reports:
        _show(queue.name, report)
    if difference and misses:
        console.say(f"Share missed, {policy} minus {against}: {share_text(*difference)}")
    elif difference and (both := both_figures(*(each["mean_jobs"] for each in reports))):
        console.say(f"{policy} has {both} for {against}.")
    elif difference:
        figure = replayed(*difference, least) if undecided else with_interval(*difference)
        console.say(f"Mean jobs, {policy} minus {against}: {figure}")
    if short:
        console.say(short_log_advice(undecided))


def _figure(report: dict[str, Any], value: str, width: str) -> str:
    if is_share(value):
        return share_text(report[value], report[width])
    if report["method"] == "replay":
        return replayed(report[value], report[width], report[value])
    return with_interval(report[value], report[width])


def _show(scenario: str, report: dict[str, Any]) -> None:
    title = f"{report['policy']} on {scenario} (method: {report['method']})"
    notes = [report["policy_note"], report["note"]]
    if report["stable"]:
        rows = [
            (name, _figure(report, value, width))
            for name, (value, width) in _FIGURES.items()
            if report[value] is not None
        ]
        exact = report["method"] == "exact"
        console.print_table(("", "Value" if exact else "Value ± 95%"), rows, title=title)
        notes.append("For percentiles, use --method simulate." if exact else "")
        if report["missed"] is not None:
            notes.append("Goodput is answers in time per unit time. Times are of answered jobs.")
    else:
        console.say(f"{title}: unstable.")
    if any(notes):
        console.say(" ".join(filter(None, notes)))
    if report["training"]:
        console.say(training_text(report["training"]))
