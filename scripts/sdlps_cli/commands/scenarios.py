"""``sdlps scenarios``: list the built-in scenarios, or show one as TOML."""

from pathlib import Path
from typing import Annotated

import typer

from sdlps_cli.console import ForceOption, JsonOption, announce, print_json, print_table


def command(
    scenario: Annotated[
        str | None, typer.Argument(help="A built-in name or a TOML file, to show as TOML.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(help="Write the scenario, with any trace, to this TOML file.")
    ] = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """List the built-in scenarios, or show one as a file to edit.

    Example: sdlps scenarios bursty --out mine.toml
    """
    from sdlps_gym import InputError, load_scenario
    from sdlps_gym.scenarios.scenario_file import scenario_text, trace_path, write_scenario

    if scenario is None:
        if out is not None:
            raise InputError("--out: name the scenario to write")
        _list(as_json)
        return
    chosen = load_scenario(scenario)
    if out is not None:
        # A copy to edit must not pass for the original in a report.
        chosen = chosen.replace({"name": out.stem})
        write_scenario(chosen, out, overwrite=force)
        announce(f"Wrote {out}")
    if as_json:
        print_json(chosen.to_dict())
    elif out is None:
        comment = "The trace is not shown; --out writes it too." if chosen.trace else ""
        # TOML is UTF-8 whatever the terminal's encoding, and this output is often redirected.
        typer.echo(scenario_text(chosen, trace_path(scenario).name, comment).encode(), nl=False)


def _list(as_json: bool) -> None:
    from sdlps_gym import load_scenario, scenario_names

    scenarios = [load_scenario(name) for name in scenario_names()]
    if as_json:
        keys = ("name", "description", "max_level", "load", "arrival_scv", "size_scv", "is_markov")
        listing = [
            {key: getattr(each, key) for key in keys} | {"cost_name": each.cost.name}
            for each in scenarios
        ]
        print_json({"scenarios": listing})
        return
    rows = [
        (
            each.name,
            str(each.max_level),
            f"{each.load:.2f}",
            f"{each.size_scv:.3g}",
            each.cost.name,
            each.description,
        )
        for each in scenarios
    ]
    print_table(("Name", "Levels", "Load", "Size SCV", "Cost", "Description"), rows, left=(0, 4, 5))
