"""A worker's check that it runs the code that a cell names. Dask's workers outlive edits."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from sdlps_cli.benchmark.sources import (
    Code,
    Sources,
    digest,
    installed_versions,
    module_hash,
    read_sources,
)
from sdlps_cli.policies import FROM_FILE
from sdlps_gym import InputError
from sdlps_gym.packages import OUR_PACKAGES

_REMEDY = "give every worker the same code, restart the workers, and run the command again"
_SCRIPT = ("__main__", "__mp_main__")  # Its functions travel with the cell, and are not imported.
_PACKAGE_FILE = f"{os.sep}__init__.py"

_versions = installed_versions()
_own: dict[str, bytes] = {}  # The text of our modules when this process loaded them.
_others: dict[str, float] = {}  # For any other loaded module, when its file was written.


def _loaded_files() -> Iterator[tuple[str, str]]:
    """As strings: with torch there are thousands, and this runs after every cell."""
    for name, module in list(sys.modules.items()):
        # Asking a lazy module for an attribute would load it.
        with suppress(AttributeError, KeyError, TypeError):
            path = os.fspath(object.__getattribute__(module, "__dict__")["__file__"])
            yield f"{name}.__init__" if path.endswith(_PACKAGE_FILE) else name, path


def _written(path: str) -> float | None:
    try:
        return Path(path).stat().st_mtime
    except OSError:
        return None


def note_loaded(sources: Sources | None = None, since: float = float("inf")) -> None:
    """Remember the modules loaded so far, our own as ``sources`` has them.

    One whose file was written after the time ``since`` may have been loaded before that.
    """
    for name, path in _loaded_files():
        if name.partition(".")[0] in OUR_PACKAGES:
            if sources and name in sources and name not in _own:
                _own[name] = b"unknown" if (_written(path) or 0) > since else sources[name]
        elif name in _SCRIPT or name.startswith(FROM_FILE):
            continue
        elif path not in _others and (written := _written(path)):
            _others[path] = min(written, since)


@contextmanager
def running(code: Code, packages: Mapping[str, str] | None) -> Iterator[None]:
    """Refuse to go on unless this process has that code.

    A user's policy may import anything, so it gives ``packages``: the hashes of those that are
    known to define it. No module at all may then have changed since it was loaded.
    """
    sources = read_sources(*OUR_PACKAGES)
    for library, wanted in code.versions.items():
        if (found := _versions[library]) != wanted:
            raise InputError(f"its worker runs {library} {found}, not {wanted}; {_REMEDY}")
    stale = [
        module.removesuffix(".__init__")
        for module, wanted in code.modules.items()
        if module_hash(module, _own.get(module, sources.get(module, b""))) != wanted
    ]
    if packages is not None:
        for package, wanted in packages.items():
            if not (theirs := read_sources(package)):
                raise InputError(f"its worker cannot import {package}; {_REMEDY}")
            stale += [package] if digest(theirs) != wanted else []
        stale += [path for path, then in _others.items() if _written(path) not in (then, None)]
    if stale:
        raise InputError(f"its worker runs another version of {stale[0]}; {_REMEDY}")
    try:
        yield
    finally:
        note_loaded(sources)


def _process_start() -> float:
    """When a Dask worker began, since it may have done other work before its first cell."""
    if "distributed" not in sys.modules:
        return float("inf")
    return sys.modules["psutil"].Process().create_time() + 1  # It is known to a second.


note_loaded(read_sources(*OUR_PACKAGES), _process_start())
