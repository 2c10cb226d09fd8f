"""What the commands share: common options, and printing that leaves users' text as text."""

import json
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any

import typer

ScenarioArgument = Annotated[
    str,
    typer.Argument(
        help="A built-in scenario (see sdlps scenarios), or a TOML file.", show_default=False
    ),
]
PolicyOption = Annotated[
    str,
    typer.Option(
        help="A baseline (static:K, diffusion, optimal, ...), a shipped agent (pretrained or "
        "generalist), a folder from sdlps train, a Stable-Baselines3 model.zip, a table from "
        "sdlps export, or your own code as module:name."
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
ForceOption = Annotated[bool, typer.Option("--force", help="Replace existing results.")]
SeedOption = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="The random seed.")]
JobsOption = Annotated[
    int | None,
    typer.Option(help="Jobs to simulate, in total over replications.", show_default="16 million"),
]

_UNLIMITED_WIDTH = 10_000


def printable(text: str) -> str:
    """``text`` on one line, without the control characters that a terminal would obey."""
    return "".join(filter(str.isprintable, " ".join(text.split())))


def warn(text: str) -> None:
    """Print a warning on standard error."""
    typer.echo(f"Warning: {printable(text)}", err=True)


def announce(text: str) -> None:
    """Print the step in hand on standard error. Unlike a bar, this costs nothing meanwhile."""
    typer.echo(printable(text), err=True)


def print_json(content: Any) -> None:
    """Print strict JSON, which must be the command's only standard output."""
    typer.echo(json.dumps(content, indent=2, allow_nan=False))


def print_table(
    headings: Sequence[str],
    rows: Iterable[Sequence[str]],
    *,
    title: str = "",
    left: Collection[int] = (0,),
) -> None:
    """Print a table. Columns are aligned right, but for those whose numbers are in ``left``."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for place, heading in enumerate(headings):
        side: Any = "left" if place in left else "right"
        table.add_column(Text(printable(heading)), justify=side, overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    if title:
        typer.secho(printable(title), bold=True)
    Console(width=None if sys.stdout.isatty() else _UNLIMITED_WIDTH).print(table)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on standard error, if that is a terminal. Yields ``progress(done, total)``."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    with progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not console.is_terminal,
    ) as bar:
        task = bar.add_task(printable(label), total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


def say(text: str) -> None:
    """Print one line."""
    typer.echo(printable(text))
