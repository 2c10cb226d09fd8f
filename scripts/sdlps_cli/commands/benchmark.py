"""``sdlps benchmark``: compare policies and agents over scenarios."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sdlps_cli import console

if TYPE_CHECKING:
    from sdlps_cli.benchmark import Results


def command(
    what: Annotated[
        list[str],
        typer.Argument(
            help="quick, paper, full, goodput, tail, llm, unseen-test-v1, overload-test-v1, "
            "unseen-tuning-v1, overload-tuning-v1, a suite file, scenarios, or any results.json "
            "to redraw."
        ),
    ] = ["quick"],  # noqa: B006
    policy: Annotated[
        list[str] | None,
        typer.Option(
            help="As for evaluate, or ALGO[:REGIME] to train an agent. Repeatable. LABEL=POLICY "
            "names the row. One label for several models, or for a path with wildcards, pools them "
            "as training seeds: 'mine=logs/seed*/model.zip'."
        ),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="The folder.", show_default="runs/NAME")] = None,
    seeds: Annotated[
        int, typer.Option(min=1, help="Training seeds for each --policy ALGO. A verdict needs 3.")
    ] = 1,
    jobs: console.JobsOption = None,
    seed: Annotated[int | None, typer.Option(help="The seed of the simulated jobs.")] = None,
    servers: Annotated[
        int | None,
        typer.Option(help="For random servers: how many in each set.", show_default="100"),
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
    from sdlps_cli.benchmark import Results, run_benchmark
    from sdlps_cli.kinds import KINDS, read_any
    from sdlps_cli.report.folder import claim_folder, write_folder
    from sdlps_cli.unseen.suites import SUITES
    from sdlps_gym import InputError

    folder = out or Path("runs") / (Path(what[0]).name.removesuffix(".toml").removesuffix(".json"))
    redraws = len(what) == 1 and what[0].lower().endswith(".json")
    results = read_any(what[0]) if redraws else None
    if set(what) & set(SUITES) or not isinstance(results, Results | None):
        others = {"seeds": seeds != 1, "seed": seed is not None, "runs": runs}
        others["scheduler"] = bool(redraws and scheduler)
        if len(what) > 1:
            raise InputError(
                "a suite of random servers runs alone, with no other suite or scenario"
            )
        if unused := [name for name, given in others.items() if given]:
            these = "these results" if redraws else "a suite of random servers"
            raise InputError(f"--{unused[0]}: does not apply to {these}")
    elif servers is not None:
        raise InputError("--servers: applies only to the suites of random servers")

    counts: dict[str, int] = {}
    if results is not None:
        claim_folder(folder, force)
        write_folder(folder, results, KINDS[results.format].reports)
    else:
        if what[0] in SUITES:
            run = _run_servers(what[0], folder, policy, servers=servers, jobs=jobs)
        else:
            suite = _suite(what, policy or [], seeds, jobs, seed)
            run = partial(run_benchmark, suite, folder, runs=runs)
        with console.progress_bar("Running cells") as progress:
            results = run(
                workers=workers,
                scheduler=scheduler,
                overwrite=force,
                progress=progress,
                reused=lambda reused, cells: counts.update(cells=cells, reused=reused),
            )

    if isinstance(results, Results):
        counts = {"cells": len(results.cells), "reused": counts.get("reused", len(results.cells))}
    _show(results, folder, counts, as_json)
    if isinstance(results, Results):
        _warn_of_failures(results)


def _run_servers(
    suite: str, folder: Path, policies: list[str] | None, **options: int | None
) -> Callable[..., Any]:
    """The call that runs a suite of random servers. An option of None is not given."""
    from sdlps_agents.learners.names import ALGORITHM_NAMES
    from sdlps_cli.benchmark.naming import split_label
    from sdlps_cli.unseen.runner import run_unseen
    from sdlps_gym import InputError

    for _, name in map(split_label, policies or ()):
        if name.partition(":")[0] in ALGORITHM_NAMES:
            raise InputError(f"policy: {suite} trains no {name}; name a saved model instead")
    given: dict[str, Any] = {key: value for key, value in options.items() if value is not None}
    return partial(run_unseen, folder, policies, suite=suite, **given)


def _show(results: Any, folder: Path, counts: dict[str, int], as_json: bool) -> None:
    from sdlps_cli.kinds import KINDS
    from sdlps_cli.report.folder import PAGE
    from sdlps_cli.report.formats import print_tables

    kind = KINDS[results.format]
    if as_json:
        console.print_json({"folder": str(folder)} | counts | kind.data(results))
        return
    print_tables(kind.tables(results))
    if counts:
        console.say(f"Reused {counts['reused']} of {counts['cells']} cells.")
    console.say(f"See {folder / PAGE} and {folder / kind.picture}.")


def _warn_of_failures(results: "Results") -> None:
    for record in results.scenarios:
        if record.error:
            console.warn(f"{record.name}: failed to compute the {record.error}")
    if failed := [cell for cell in results.cells if cell.error]:
        console.warn(f"{len(failed)} of {len(results.cells)} cells failed: {failed[0].error}")
        raise typer.Exit(1)


def _suite(
    what: list[str], names: list[str], seeds: int, jobs: int | None, seed: int | None
) -> Any:
    """The named suite or scenarios, with the command line's additions."""
    from sdlps_agents.learners.names import ALGORITHM_NAMES
    from sdlps_cli.benchmark.naming import split_label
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
        for name in what if PRETRAINED in (split_label(text)[1] for text in names) else ():
            run_folder(PRETRAINED, name)  # Only here can a refusal name the user's own file.
    for text in names:
        label, name = split_label(text)
        algo, _, regime = name.partition(":")
        if algo in ALGORITHM_NAMES:
            agent = {
                "label": label or name,
                "algo": algo,
                "regime": regime or None,
                "seeds": range(seeds),
            }
            fields["agents"] += (agent,)
        else:
            fields["policies"] += (text,)
    given = {key: value for key, value in (("jobs", jobs), ("seed", seed)) if value is not None}
    return Suite.from_dict(fields | given)
