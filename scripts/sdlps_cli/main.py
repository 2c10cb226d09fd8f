"""The ``sdlps`` command: it gathers the modules in ``commands`` and reports errors in one line."""

import _thread
import functools
import importlib
import io
import pkgutil
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import PackageNotFoundError, version
from typing import TYPE_CHECKING, Annotated, Any

if TYPE_CHECKING:  # The light wheel has this command, but not its libraries.
    import typer

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130
_RETRY_SECONDS = 0.05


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

        Sd-LPS is state-dependent limited processor sharing. A level is a concurrency limit.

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
        app.command(module.name)(_in_one_line(command))
    return app


def _in_one_line(command: Callable[..., None]) -> Callable[..., None]:
    """The command, which answers Ctrl-C before Typer can."""

    @functools.wraps(command)
    def run(*arguments: Any, **options: Any) -> None:
        with _interruptible():
            command(*arguments, **options)

    return run


@contextmanager
def _interruptible() -> Iterator[None]:
    """End with one line after Ctrl-C, also where compiled code wraps or swallows the interrupt."""

    def unraisable(event: Any) -> None:
        if isinstance(event.exc_value, KeyboardInterrupt):  # It struck a callback: send it again.
            threading.Timer(_RETRY_SECONDS, _thread.interrupt_main).start()
        else:
            usual(event)

    usual, sys.unraisablehook = sys.unraisablehook, unraisable
    try:
        yield
    except (KeyboardInterrupt, Exception) as error:
        cause: BaseException | None = error
        while cause and not isinstance(cause, KeyboardInterrupt):
            cause = cause.__cause__
        if cause is None:
            raise
        print("Interrupted.", file=sys.stderr)
        sys.exit(INTERRUPTED)
    finally:
        sys.unraisablehook = usual


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command and exit: with 0, 2 after bad input, 1 if it failed, or 130 on Ctrl-C."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Names need not fit the terminal.
    try:
        with warnings.catch_warnings(), _interruptible():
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
