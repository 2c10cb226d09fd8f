"""The ``sdlps`` command: it gathers the modules in ``commands`` and reports errors in one line."""

import importlib
import io
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import PackageNotFoundError, version
from typing import TYPE_CHECKING, Annotated, Any

if TYPE_CHECKING:  # The light wheel has this command, but not its libraries.
    import typer

BAD_INPUT, FAILED = 2, 1


def build_app() -> "typer.Typer":
    """The application, with one command for each module in ``sdlps_cli.commands``."""
    import typer

    from sdlps_cli import commands

    def show(asked: bool) -> None:
        if asked:
            typer.echo(f"sdlps-gym {version('sdlps-gym')}")
            raise typer.Exit

    def root(
        show_version: Annotated[
            bool, typer.Option("--version", callback=show, is_eager=True, help="Show the version.")
        ] = False,
    ) -> None:
        """Solve, simulate, learn and compare concurrency limits for the Sd-LPS queue.

        Example: sdlps benchmark quick
        """

    app = typer.Typer(
        callback=root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for module in pkgutil.iter_modules(commands.__path__):
        command = importlib.import_module(f"{commands.__name__}.{module.name}").command
        app.command(module.name)(command)
    return app


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command and exit: with 0, with 2 after bad input, or with 1 if the work failed."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Names need not fit the terminal.
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            build_app()(args=arguments, prog_name="sdlps")
    except ModuleNotFoundError as error:
        from sdlps_gym.packages import LIBRARIES, WHOLE_PRODUCT, missing_library

        if isinstance(error, PackageNotFoundError):
            print(f"Error: {error.name} is not installed; {WHOLE_PRODUCT}", file=sys.stderr)
        elif error.name in LIBRARIES:
            print(f"Error: {missing_library(error.name)}", file=sys.stderr)
        else:
            raise
        sys.exit(BAD_INPUT)
    except Exception as error:
        from sdlps_cli.console import printable
        from sdlps_gym import ConvergenceError, InputError

        if not isinstance(error, InputError | OSError | ConvergenceError):
            raise
        print(f"Error: {printable(str(error))}", file=sys.stderr)
        sys.exit(FAILED if isinstance(error, ConvergenceError) else BAD_INPUT)


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    from sdlps_cli.console import warn

    warn(str(message))
