"""The options that ``measure`` and ``live`` share, and their checks."""

from collections.abc import Iterable
from typing import Annotated

import typer

INTERRUPTED = 130  # the exit code after Ctrl-C
_LONGEST = 86_400  # seconds

TargetArgument = Annotated[
    str,
    typer.Argument(
        help="A URL to GET, or a Python function to call with no arguments, as "
        "module:function. It may be async.",
        show_default=False,
    ),
]
LevelOption = Annotated[
    list[int] | None,
    typer.Option(
        metavar="N",
        help="A concurrency level to measure. Repeatable.",
        show_default="1, 2, 4, 8, 16, 32",
    ),
]
TimeoutOption = Annotated[float, typer.Option(help="Seconds after which a request has failed.")]
RemoteOption = Annotated[
    bool, typer.Option("--allow-remote", help="Allow load on a host that is not loopback.")
]


def check_seconds(**options: float) -> None:
    """Refuse a length of time that is not positive, or would all but never end."""
    from sdlps_gym import InputError

    for name, value in options.items():
        if not 0 < value <= _LONGEST:
            raise InputError(f"--{name}: must be above 0 and at most {_LONGEST:,}, not {value:g}")


def checked_levels(levels: Iterable[int]) -> list[int]:
    """The distinct levels, in rising order."""
    from sdlps_gym.model.server import MAX_LEVELS
    from sdlps_gym.model.spec import whole_number

    return sorted({whole_number("--level", level, 1, MAX_LEVELS) for level in levels})
