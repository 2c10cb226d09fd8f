"""``sdlps plot``: a picture of policies on one scenario."""

from pathlib import Path
from typing import Annotated

import typer

from sdlps_cli import console


def command(
    scenario: console.ScenarioArgument,
    policy: Annotated[
        list[str],
        typer.Option(help="A policy, named as for `sdlps evaluate`. Repeat it for up to eight."),
    ],
    out: Annotated[Path, typer.Option(help="The figure: a .png, .svg or .pdf file.")],
    jobs: Annotated[
        int | None,
        typer.Option(
            help="Jobs in the sample path.",
            show_default="1,000, or four cycles of a schedule up to 80,000",
        ),
    ] = None,
    seed: console.SeedOption = 0,
    force: console.ForceOption = False,
    as_json: console.JsonOption = False,
) -> None:
    """Plot each policy's concurrency limit, tails of jobs and sojourn time, and a sample path.

    Example: sdlps plot paper-scv19-0.8 --policy static --policy diffusion --out policies.png
    """
    from sdlps_cli.pictures.figure import check_count, check_destination, policy_figure, save_figure
    from sdlps_cli.policies import resolve_policy
    from sdlps_gym import load_scenario

    queue, names = load_scenario(scenario), list(dict.fromkeys(policy))
    check_count(len(names))
    check_destination(out, force)
    with console.progress_bar("Running the policies") as progress:
        policies = {name: resolve_policy(name, queue, scenario) for name in names}
        figure = policy_figure(queue, policies, jobs=jobs, seed=seed, progress=progress)
    save_figure(figure, out, overwrite=force)
    if as_json:
        console.print_json({"scenario": queue.name, "policies": names, "out": str(out)})
    else:
        console.say(f"Wrote {out}")
