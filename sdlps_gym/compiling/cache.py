"""A disk cache of machine code that is never stale, never mixed up and never required.

numba's own cache has an index of numbered files, so two processes that compile at once can point
one signature at the other's code. Here an entry is one file, which is replaced whole and says what
it was compiled from. This leans on numba's internals, so only `choice.py` imports it.
"""

import hashlib
import multiprocessing
import pickle
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.serialize import dumps

from sdlps_gym.compiling.frozen import frozen_digest
from sdlps_gym.compiling.public import Function, Options
from sdlps_gym.storage.files import write_atomic

_VERSIONS = numba.__version__, llvmlite.__version__


@cache
def _announce(outlook: str) -> None:
    """Explain the wait, if someone is watching. Of a pool of workers, the first speaks for all."""
    speaks = multiprocessing.current_process().name.rpartition("-")[2] in ("MainProcess", "1")
    with suppress(OSError, ValueError):  # The stream may be closed.
        if speaks and sys.__stderr__ and sys.__stderr__.isatty():
            print(f"sdlps-gym is compiling its code, for some seconds. {outlook}", file=sys.stderr)


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()


class _Cache(NullCache):
    """One function's entries. Whatever cannot be read or written counts as a miss."""

    def __init__(self, function: Function, options: Options) -> None:
        self._function, self._options = function, options
        self._coder = CompileResultCacheImpl(function)
        self._stamp = self._coder.locator.get_source_stamp()

    @property
    def cache_path(self) -> str:
        return self._coder.locator.get_cache_path()

    def _entry(self, signature: Any, codegen: Any) -> tuple[Path, bytes]:
        """The entry's file, and the words that it must begin with.

        Code that was edited takes the place of the old. Closures of one function each have a file.
        """
        function: Any = self._function
        # numba's stamp is of the function's own file only, and not of what it uses from others.
        frozen = frozen_digest(function, self._options)
        place = _digest(signature, codegen.magic_tuple(), function.__closure__ and frozen)
        file = Path(self.cache_path, f"{self._coder.filename_base}.x{place[:16]}.nbc")
        return file, _digest(place, frozen, self._stamp, _VERSIONS).encode()

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            file, heading = self._entry(signature, context.codegen())
            if (content := file.read_bytes()).startswith(heading):
                # This loads numba's whole compiler, and scipy.linalg with it, which is a third of
                # the time to the first step. Code that allocates nothing needs none of that.
                if self._options.get("_nrt") is not False:
                    context.refresh()
                stored_signature, code = pickle.loads(content[len(heading) :])
                if stored_signature == signature:
                    return self._coder.rebuild(context, code)
        _announce("This happens once: later runs reuse it.")
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            if self._coder.check_cachable(compiled):
                file, heading = self._entry(signature, compiled.codegen)
                content = dumps((signature, self._coder.reduce(compiled)))
                write_atomic(file, heading + content, overwrite=True)


class _Nowhere(NullCache):
    """Stands in where there is no place to write one."""

    def load_overload(self, signature: Any, context: Any) -> None:
        _announce(
            "To have this happen only once, set NUMBA_CACHE_DIR to a folder that it can write."
        )


def add_cache(compiled: Any, function: Function, options: Options) -> None:
    """Give the cache to what was made of this function with these options."""
    try:
        compiled._cache = _Cache(function, options)
    except (RuntimeError, OSError):
        compiled._cache = _Nowhere()


def note_file(function: Function) -> Path:
    """A file beside a function's entries, for these versions of numba and of the code beside it."""
    sources = sorted(Path(function.__code__.co_filename).parent.glob("*.py"))
    name = _digest(_VERSIONS, sys.version, [source.read_bytes() for source in sources])
    return Path(_Cache(function, {}).cache_path, f"{function.__name__}.x{name[:16]}.note")
