"""What every kind of cell shares: it carries all that a worker needs, and runs in one way."""

import sys
import tempfile
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from pydantic import BaseModel

from sdlps_cli.benchmark import freshness
from sdlps_cli.benchmark.sources import Code
from sdlps_gym import InputError
from sdlps_gym.storage.files import write_atomic

Files = dict[str, bytes]

_TURN = threading.Lock()  # Training seeds global generators, so a worker's threads take turns.
_DAEMON = "daemonic processes are not allowed to have children"
_DAEMON_REMEDY = (
    "; Dask's workers are daemons unless you start them with DASK_DISTRIBUTED__WORKER__DAEMON=False"
)


@dataclass(frozen=True, kw_only=True)
class Work(ABC):
    """A cell of any suite. The executors and the cache know no more of it than this."""

    outcome_type: ClassVar[type[BaseModel]]
    """What ``compute`` returns. It has a field ``error``, and needs no other."""

    label: str
    code: Code
    identity: str | None = None
    """A hash of all else that decides the policy; None if that is unknown, as for a user's code."""
    packages: dict[str, str] = field(default_factory=dict)
    """The hash of the package that defines a user's factory, which the worker must have too."""
    name: str = ""
    """The policy, as for ``--policy``. If there are ``files``, its paths are relative to them."""
    files: Files = field(default_factory=dict)
    origin: Path | None = None
    """The folder from which a factory's file was read."""
    run_folder: Path | None = None
    """Where an agent trains. On a cluster its content travels as ``files``, and comes back."""

    @abstractmethod
    def compute(self, scratch: Path) -> Any:
        """The outcome. The folder ``scratch`` holds the ``files``."""

    @abstractmethod
    def keys(self, outcome: Any = None) -> list[str]:
        """Hashes of all that decides it: the one for this outcome, or else every possible one."""

    def failure(self, error: str) -> Any:
        """The outcome if it cannot be computed."""
        return self.outcome_type(error=error)


def read_files(folder: Path) -> Files:
    """The files at the top of a folder; none if it does not exist."""
    return {path.name: path.read_bytes() for path in sorted(folder.glob("[!.]*")) if path.is_file()}


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write the files. A run's manifest goes last, since it declares the run finished."""
    for name in sorted(files, key=lambda name: name == "run.json"):
        write_atomic(folder / name, files[name], overwrite=True)


def without_scratch(text: str, scratch: Path) -> str:
    """A message without the name of the temporary folder, which means nothing to its reader."""
    return text.replace(f"{scratch}/", "").replace(str(scratch), "its folder")


def run_cell(cell: Work, send_back: bool = False) -> tuple[Any, Files]:
    """The cell's outcome, and if asked the files that it leaves. A failure is an outcome too."""
    # What a policy prints must stay out of the JSON on standard output.
    with _TURN, redirect_stdout(sys.stderr), tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        try:
            with freshness.running(cell.code, None if cell.identity else cell.packages):
                write_files(scratch, cell.files)
                return cell.compute(scratch), read_files(scratch) if send_back else {}
        except (Exception, SystemExit) as error:
            kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            remedy = _DAEMON_REMEDY if _DAEMON in str(error) else ""
            return cell.failure(without_scratch(f"{kind}{error}{remedy}", scratch)), {}
