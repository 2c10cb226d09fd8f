"""``sdlps solve``: what theory says about a scenario."""

from typing import Annotated

import typer

from sdlps_cli.console import JsonOption, ScenarioArgument, print_json, warn


def command(
    scenario: ScenarioArgument,
    method: Annotated[
        str,
        typer.Option(
            help="The solver of the paper's diffusion control problem: newton or bisection."
        ),
    ] = "newton",
    as_json: JsonOption = False,
) -> None:
    """Find the best static concurrency limit, the diffusion policy and any exact optimum.

    Each is solved for the scenario's cost. The exact optimum needs a Markov queue.

    Example: sdlps solve paper-scv19-0.8
    """
    from sdlps_cli.solve_summary import print_summary, summarise
    from sdlps_gym import load_scenario

    queue = load_scenario(scenario).for_training()
    found = summarise(queue, method)
    limit = found["static"]["limit"]
    if limit > (measured := min(curve.measured_levels or limit for curve in queue.server.phases)):
        warn(f"level {limit} lies beyond the measurements, which end at {measured}")
    if as_json:
        print_json(found)
    else:
        print_summary(queue, found)
