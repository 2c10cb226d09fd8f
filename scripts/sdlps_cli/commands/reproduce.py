"""``sdlps reproduce``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from sdlps_cli.console import (
    ForceOption,
    JsonOption,
    SeedOption,
    print_json,
    print_table,
    progress_bar,
    say,
)

_DATA_FILE = "results.json"


def command(
    out: Annotated[Path, typer.Option(help="The folder for the figures and their data.")] = Path(
        "runs/reproduce"
    ),
    jobs: Annotated[int, typer.Option(help="Jobs to simulate for each point.")] = 8_000_000,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
    force: ForceOption = False,
) -> None:
    """Reproduce the table and figures of Gupta and Zhang's paper, with plots of convergence.

    The table is exact; --jobs and --seed affect only the simulated points of the figures.

    Example: sdlps reproduce --out runs/paper
    """
    from sdlps_cli.plotting import figure_style, picture
    from sdlps_cli.report.folder import pdf_name
    from sdlps_cli.reproduce.figures import FIGURES
    from sdlps_cli.reproduce.results import compute
    from sdlps_gym.storage.files import refuse_existing, write_atomic, write_json

    for name in (_DATA_FILE, *FIGURES, *map(pdf_name, FIGURES)):
        refuse_existing(out / name, force)
    with progress_bar("Reproducing") as progress:
        results = compute(jobs, seed, progress)
    with figure_style():
        images = {name: picture(draw(results)) for name, draw in FIGURES.items()}
    write_json(out / _DATA_FILE, results, overwrite=force)
    for name, image in images.items():
        write_atomic(out / name, image.png, overwrite=force)
        write_atomic(out / pdf_name(name), image.pdf, overwrite=force)

    if as_json:
        print_json(results)
        return
    _print_table_one(results["table"])
    _print_best_levels(results["static_levels"])
    typer.echo(results["choices"])
    say(f"Wrote {', '.join(images)}, each also as PDF, and {_DATA_FILE} to {out}")


def _print_table_one(table: list[dict[str, Any]]) -> None:
    rows = []
    for case in table:
        row = [f"{case['size_scv']}", f"{case['arrival_rate']}"]
        for key, digits in (("optimal", 3), ("diffusion", 3), ("gap_percent", 2)):
            row += [f"{case[key]:.{digits}f}", f"({case['published'][key]:g})"]
        static = f"{case['static']:.3f} at {case['static_level']}"
        rows.append([*row, f"{case['literal']:.3f}", static])
    headings = ["SCV", "Rate", "Optimal", "", "Diffusion", "", "Gap %", "", "Literal", "Static"]
    title = "Table 1: exact mean jobs (published values in brackets)"
    print_table(headings, rows, title=title, left=(3, 5, 7))
    typer.echo()


def _print_best_levels(sweeps: list[dict[str, Any]]) -> None:
    rows = []
    for sweep in sweeps:
        row = [f"{sweep['arrival_rate']}", f"{sweep['formula']['best_level']}"]
        for curve in sweep["simulated"].values():
            row.append(" or ".join(map(str, [curve["best_level"], *curve["tied_levels"]])))
        rows.append(row)
    title = "Best static level ('or': the paired 95% interval cannot tell them apart)"
    print_table(["Rate", "formula", *sweeps[0]["simulated"]], rows, title=title)
    typer.echo()
