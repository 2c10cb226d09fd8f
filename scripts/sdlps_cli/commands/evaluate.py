"""``sdlps evaluate``: one policy's long-run performance."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sdlps_cli import console


def command(
    scenario: console.ScenarioArgument,
    policy: console.PolicyOption,
    method: Annotated[
        str,
        typer.Option(
            help="exact, simulate, or auto: exact where that is quick, and otherwise simulated."
        ),
    ] = "auto",
    jobs: console.JobsOption = None,
    seed: console.SeedOption = 0,
    replications: Annotated[
        int | None,
        typer.Option(help="Independent runs to share the jobs among. Default: up to 64."),
    ] = None,
    threads: Annotated[
        int | None, typer.Option(min=1, help="Threads to simulate on. Default: one per core.")
    ] = None,
    against: Annotated[
        str | None,
        typer.Option(help="A second policy, to compare on the same jobs (common random numbers)."),
    ] = None,
    records: Annotated[
        Path | None,
        typer.Option(
            help="Also write a row for each job of one run from empty, to a .csv or .parquet "
            "file. The run has --jobs jobs if that is given, and otherwise 100,000."
        ),
    ] = None,
    force: console.ForceOption = False,
    as_json: console.JsonOption = False,
) -> None:
    """Find a policy's long-run cost: exactly, or else by simulation with 95% intervals.

    Example: sdlps evaluate lognormal-scv19-0.8 --policy static:4 --against diffusion
    """
    from sdlps_baselines import evaluate, job_records
    from sdlps_baselines.evaluation import DEFAULT_RECORDS
    from sdlps_cli.evaluation_report import Entry, Report
    from sdlps_cli.formatting import training_facts
    from sdlps_cli.policies import resolve_policy
    from sdlps_cli.records_file import check_destination, write_records
    from sdlps_gym import DEFAULT_JOBS, Evaluation, load_scenario
    from sdlps_gym.model.spec import whole_number
    from sdlps_gym.policies.resolving import resolve
    from sdlps_gym.simulation.recordings import MOST_RECORDS

    queue, names = load_scenario(scenario), [policy] if against is None else [policy, against]
    kept = DEFAULT_RECORDS if jobs is None else jobs
    if records:
        check_destination(records, force)
        whole_number("--jobs, with --records", kept, 1, MOST_RECORDS)
    run: dict[str, Any] = {"seed": seed, "replications": replications, "threads": threads}
    run["jobs"] = DEFAULT_JOBS if jobs is None else jobs

    def measure(name: str, chosen: Any, how: str) -> Evaluation:
        with console.progress_bar(f"Evaluating {name}") as progress:
            return evaluate(queue, chosen, how, progress=progress, **run)

    entries = []
    for name in names:
        with console.progress_bar(f"Preparing {name}"):
            given = resolve_policy(name, queue, scenario)
            chosen = resolve(given, queue)
        entries.append(Entry(name, chosen, measure(name, chosen, method), training_facts(given)))
    found = [entry.found for entry in entries]
    if len({each.method for each in found}) > 1 and all(each.stable for each in found):
        # A run from empty and an exact figure may differ by more than the policies do.
        entries = [
            each._replace(found=measure(each.name, each.policy, "simulate"))
            if each.found.method == "exact"
            else each
            for each in entries
        ]
    written = None
    if records:
        with console.progress_bar("Recording the jobs") as progress:
            columns = job_records(queue, entries[0].policy, kept, seed, progress=progress)
            write_records(columns, records, force)
        written = {"file": str(records), "jobs": len(columns["arrived"])}

    report = Report(queue, entries)
    if as_json:
        console.print_json(report.to_dict() | ({"records": written} if written else {}))
        return
    report.show()
    if written:
        console.say(f"Wrote {written['jobs']:,} jobs under {policy} to {records}.")
