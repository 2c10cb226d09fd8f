"""``sdlps measure``: a real target's throughput at each level, and the sizes of its requests."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sdlps_cli.console import ForceOption, JsonOption, print_json, print_table, say, warn
from sdlps_cli.live.options import (
    INTERRUPTED,
    LevelOption,
    RemoteOption,
    TargetArgument,
    TimeoutOption,
    check_seconds,
    checked_levels,
)

if TYPE_CHECKING:
    from sdlps_cli.live.curve import Curve


def command(
    target: TargetArgument,
    level: LevelOption = None,
    seconds: Annotated[
        float, typer.Option(help="Seconds at each concurrency level, summed over the rounds.")
    ] = 6.0,
    rounds: Annotated[int, typer.Option(min=1, max=1000, help="Repeats of each level.")] = 3,
    timeout: TimeoutOption = 30.0,
    allow_remote: RemoteOption = False,
    out: Annotated[
        Path,
        typer.Option(
            help="The CSV file of throughput. Request sizes go beside it, in NAME.sizes.csv."
        ),
    ] = Path("curve.csv"),
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Load-test a real server, and write its throughput at each concurrency for sdlps fit.

    Example: sdlps measure http://127.0.0.1:8000/search --level 1 --level 4 --level 16
    """
    from sdlps_cli.live.curve import DEFAULT_LEVELS, Curve, sizes_file
    from sdlps_cli.live.generator import Generator
    from sdlps_cli.live.targets import open_target
    from sdlps_gym import InputError
    from sdlps_gym.storage.files import refuse_existing

    check_seconds(seconds=seconds, timeout=timeout)
    levels, curve = checked_levels(level or DEFAULT_LEVELS), Curve()
    if out.suffix.lower() != ".csv":
        raise InputError(f"--out: must be a file name that ends in .csv, not {str(out)!r}")
    for path in (out, sizes_file(out)):
        refuse_existing(path, force)
    try:
        with Generator(open_target(target, allow_remote), timeout) as generator:
            curve.measure(generator, levels, seconds, rounds)
    except KeyboardInterrupt:
        warn(f"Interrupted after {len(curve.holds)} of {rounds * len(levels)} holds.")
        raise typer.Exit(INTERRUPTED) from None
    finally:
        if curve.points():
            curve.write(out, force)
            _report(curve, out, as_json)


def _report(curve: "Curve", out: Path, as_json: bool) -> None:
    from sdlps_cli.formatting import with_interval
    from sdlps_cli.live.curve import sizes_file
    from sdlps_gym.fitting.traffic import scv_of

    rows, sizes, warnings = curve.by_level(), curve.sizes(), list(curve.warnings())
    lone = {"count": len(sizes), "mean": float(sizes.mean()), "scv": scv_of(sizes)}
    if as_json:
        files = {"curve": str(out), "sizes": str(sizes_file(out))}
        print_json({"levels": rows, "sizes": lone, "warnings": warnings, "files": files})
    else:
        cells = (
            [
                str(row["level"]),
                with_interval(row["throughput"], row["half_width"]),
                f"{row['finished']:,}",
                f"{row['errors']:,}",
            ]
            for row in rows
        )
        print_table(["Level", "Requests a second", "Finished", "Errors"], cells, left=())
        say(f"A lone request took {1e3 * sizes.mean():.3g} ms, with an SCV of {lone['scv']:.3g}.")
        say(f"Wrote {out} and {sizes_file(out)}.")
        say(f"Next: sdlps fit --curve {shlex.quote(str(out))} --size-scv {lone['scv']:.3g}")
    for warning in warnings:
        warn(warning)
