"""``sdlps benchmark``: compare policies and agents over scenarios."""

import runpy
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import typer

from sdlps_cli import console


def command(
    what: Annotated[
        list[str],
        typer.Argument(
            help="quick, paper, full, unseen, overload, unseen-tuning, overload-tuning, a suite "
            "file, scenarios, or a results.json to redraw."
        ),
    ] = ["quick"],  # noqa: B006
    policy: Annotated[
        list[str] | None,
        typer.Option(help="As for evaluate, or ALGO[:REGIME] to train an agent. Repeatable."),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="The folder.", show_default="runs/NAME")] = None,
    seeds: Annotated[
        int, typer.Option(min=1, help="Training seeds for each --policy ALGO. A verdict needs 3.")
    ] = 1,
    jobs: console.JobsOption = None,
    seed: Annotated[int | None, typer.Option(help="The seed of the simulated jobs.")] = None,
    servers: Annotated[
        int | None,
        typer.Option(help="For unseen and overload: servers of each kind.", show_default="100"),
    ] = None,
    runs: Annotated[
        Path | None, typer.Option(help="Where agents are kept.", show_default="OUT/agents")
    ] = None,
    workers: Annotated[int | None, typer.Option(min=1, help="Local processes.")] = None,
    scheduler: Annotated[str | None, typer.Option(help="A Dask scheduler's address.")] = None,
    force: console.ForceOption = False,
    as_json: console.JsonOption = False,
) -> None:
    """Run policies on scenarios, and write tables and a report. The same command resumes.

    Example: sdlps benchmark paper-scv4-0.8 --policy static --policy diffusion --policy ppo
    """
    from sdlps_cli.benchmark import read_results, run_benchmark, summarise
    from sdlps_cli.benchmark.runner import claim_folder, write_results
    from sdlps_cli.report.plain import summary_data
    from sdlps_cli.report.tables import all_tables
    from sdlps_cli.unseen.records import holds_unseen
    from sdlps_cli.unseen.suites import SUITES
    from sdlps_gym import InputError

    folder = out or Path("runs") / (Path(what[0]).name.removesuffix(".toml").removesuffix(".json"))
    redraws = len(what) == 1 and what[0].lower().endswith(".json")
    if set(what) & set(SUITES) or (redraws and holds_unseen(what[0])):
        others = {
            "seeds": seeds != 1,
            "seed": seed is not None,
            "runs": runs,
            "scheduler": scheduler,
        }
        if len(what) > 1:
            raise InputError(
                "a suite of random servers runs alone, with no other suite or scenario"
            )
        if unused := [name for name, given in others.items() if given]:
            raise InputError(f"--{unused[0]}: does not apply to a suite of random servers")
        options = {"policies": policy, "servers": servers, "jobs": jobs, "workers": workers}
        _unseen(what[0], folder, options, force, as_json)
        return
    if servers is not None:
        raise InputError("--servers: applies only to the suites unseen and overload")
    counts = {"reused": 0}
    if redraws:
        results = read_results(what[0])
        claim_folder(folder, force)
        write_results(results, folder)
        counts["reused"] = len(results.cells)
    else:
        suite = _suite(what, policy or [], seeds, jobs, seed)
        where: dict[str, Any] = {"runs": runs, "workers": workers, "scheduler": scheduler}
        with console.progress_bar("Running cells") as progress:
            results = run_benchmark(
                suite,
                folder,
                **where,
                overwrite=force,
                progress=progress,
                reused=lambda cells, _: counts.update(reused=cells),
            )

    summary = summarise(results)
    if as_json:
        console.print_json(
            {"folder": str(folder), "cells": len(results.cells)} | counts | summary_data(summary)
        )
    else:
        _print_tables(all_tables(summary))
        console.say(f"Reused {counts['reused']} of {len(results.cells)} cells.")
        _point_to(folder)
    for record in results.scenarios:
        if record.error:
            console.warn(f"{record.name}: failed to compute the {record.error}")
    if failed := [cell for cell in results.cells if cell.error]:
        console.warn(f"{len(failed)} of {len(results.cells)} cells failed: {failed[0].error}")
        raise typer.Exit(1)


def _unseen(what: str, folder: Path, options: dict[str, Any], force: bool, as_json: bool) -> None:
    """Run a suite of random servers, or redraw its results. An option of None is not given."""
    from sdlps_cli.benchmark.runner import claim_folder
    from sdlps_cli.unseen.records import read_unseen
    from sdlps_cli.unseen.runner import run_unseen, write_unseen
    from sdlps_cli.unseen.suites import SUITES
    from sdlps_cli.unseen.tables import all_tables, summary_data
    from sdlps_gym import InputError

    if what in SUITES:
        for name in options["policies"] or ():
            if name.partition(":")[0] in _algorithm_names():
                raise InputError(f"policy: {what} trains no {name}; name a saved model instead")
        given = {key: value for key, value in options.items() if value is not None}
        with console.progress_bar("Running servers") as progress:
            results = run_unseen(folder, **given, suite=what, overwrite=force, progress=progress)
    else:
        results = read_unseen(what)
        claim_folder(folder, force)
        write_unseen(results, folder)
    if as_json:
        console.print_json({"folder": str(folder), "policies": summary_data(results)})
    else:
        _print_tables(all_tables(results))
        _point_to(folder)


def _print_tables(tables: list[Any]) -> None:
    from sdlps_cli.report.tables import split_for_terminal

    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    for table in tables:
        for place, part in enumerate(split_for_terminal(table, width)):
            if place:
                console.say("")
            title = "" if place else table.title
            console.print_table(part.headings, part.rows, title=title, left=part.words)
        for note in (*table.notes, ""):
            console.say(note)


def _point_to(folder: Path) -> None:
    console.say(f"See {folder / 'report.html'} and {folder / 'summary.png'}.")


def _suite(
    what: list[str], names: list[str], seeds: int, jobs: int | None, seed: int | None
) -> Any:
    """The named suite or scenarios, with the command line's additions."""
    from sdlps_cli.benchmark.runner import with_default_policies
    from sdlps_cli.benchmark.suite import Suite, is_suite, load_suite
    from sdlps_cli.policies import PRETRAINED, run_folder
    from sdlps_gym import load_scenario

    fields: dict[str, Any] = {"policies": (), "agents": ()}
    if len(what) == 1 and is_suite(what[0]):
        fields = dict(load_suite(what[0]))
        if jobs is not None:
            fields["scenarios"] = [dict(entry) | {"jobs": None} for entry in fields["scenarios"]]
    else:
        fields["scenarios"] = [load_scenario(name) for name in what]
        fields["name"] = ", ".join(scenario.name for scenario in fields["scenarios"])
        if not names:
            fields["scenarios"] = list(map(with_default_policies, fields["scenarios"]))
        for name in what if PRETRAINED in names else ():
            run_folder(PRETRAINED, name)  # Only here can a refusal name the user's own file.
    for name in names:
        algo, _, regime = name.partition(":")
        if algo in _algorithm_names():
            agent = {
                "label": name,
                "algo": algo,
                "regime": regime or None,
                "seeds": range(seeds),
            }
            fields["agents"] += (agent,)
        else:
            fields["policies"] += (name,)
    given = {key: value for key, value in (("jobs", jobs), ("seed", seed)) if value is not None}
    return Suite.from_dict(fields | given)


def _algorithm_names() -> tuple[str, ...]:
    """The agents' own list. It is run as a file, since importing their package loads torch."""
    package: Any = find_spec("sdlps_agents")
    return runpy.run_path(str(Path(package.origin).parent / "learners" / "names.py"))[
        "ALGORITHM_NAMES"
    ]
