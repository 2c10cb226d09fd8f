"""The compile cache is never stale, and optional: if it fails, the code is compiled afresh."""

import errno
import gc
import importlib.util
import io
import itertools
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core.caching import FunctionCache

from sdlps_gym.compiling import cache, jit
from sdlps_gym.compiling.frozen import frozen_digest
from sdlps_gym.engine import running, sampling, stepping

SOURCE = """
from functools import partial

import numba

from sdlps_gym.compiling.jit import callback, jit, kernel


def double(x):
    return 2 * x


double = {}(double)
"""
COMPILERS = ["jit", "kernel", "partial(callback, arguments=[numba.int64], cache=True)"]


def load(source, monkeypatch):
    spec = importlib.util.spec_from_file_location(source.stem, source)
    monkeypatch.setitem(sys.modules, source.stem, module := importlib.util.module_from_spec(spec))
    spec.loader.exec_module(module)
    return module


@pytest.fixture(params=COMPILERS, ids=["jit", "kernel", "cfunc"])
def start(request, tmp_path, monkeypatch):
    """Load a compiled function as a new process would, and say whether the cache served it."""
    source = tmp_path / "doubling.py"
    source.write_text(SOURCE.format(request.param))
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))

    def start():
        module = load(source, monkeypatch)
        if hasattr(module.double, "ctypes"):
            assert module.double.ctypes(21) == 42
            return bool(module.double.cache_hits)
        assert module.double(21) == 42
        return bool(module.double.stats.cache_hits)

    return start


@pytest.mark.parametrize("kept", [0, 40, 1000])
def test_a_damaged_cache_is_replaced(start, tmp_path, kept):
    assert not start()
    (file,) = tmp_path.rglob("*.nbc")
    file.write_bytes(file.read_bytes()[:kept])
    assert not start()
    assert start()


def test_a_full_disk_stops_nothing(start, tmp_path, monkeypatch):
    def fail(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", fail)
    assert not start()
    assert not [*tmp_path.rglob("*.nbc"), *tmp_path.rglob("*.tmp")]


@pytest.fixture
def doubling(tmp_path, monkeypatch):
    """Load a kernel as a new process would."""
    source = tmp_path / "doubling.py"
    source.write_text(SOURCE.format("kernel"))
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    return lambda: load(source, monkeypatch).double


def doubles_on_trust(doubling):
    """Whether each signature has its own code, when it is called as ``Batch.call`` does."""
    return all(doubling().compile((numba.typeof(x),))(x) == 2 * x for x in (1.25, 21))


def test_two_cold_processes_leave_a_sound_cache_in_whatever_order_they_write(doubling, monkeypatch):
    writes, owners = [], []

    def hold_back(draft, file):
        writes.append((Path(file), Path(draft).read_bytes()))
        Path(draft).unlink()

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", hold_back)
        for x in (1.25, 21):  # Neither finds anything that the other has written.
            doubling()(x)
            owners += [x] * (len(writes) - len(owners))
    assert set(owners) == {1.25, 21}
    for turns in set(itertools.permutations(owners)):
        left = {
            x: [w for w, owner in zip(writes, owners, strict=True) if owner == x] for x in turns
        }
        for file, _ in writes:
            file.unlink(missing_ok=True)
        for x in turns:
            file, content = left[x].pop(0)
            file.write_bytes(content)
        assert doubles_on_trust(doubling), turns


def swap(first, second):
    one, other = first.read_bytes(), second.read_bytes()
    first.write_bytes(other)
    second.write_bytes(one)


def test_an_entry_in_the_wrong_file_is_not_used(doubling, tmp_path):
    assert doubles_on_trust(doubling)
    swap(*tmp_path.rglob("*.nbc"))
    assert doubles_on_trust(doubling)


def test_a_poisoned_cache_of_an_earlier_release_is_not_read(doubling, tmp_path):
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

    class Earlier(FunctionCache):
        def _index_key(self, *given):
            return *super()._index_key(*given), frozen_digest(self._py_func, options)

    def earlier():
        kernel = doubling()
        kernel._cache = Earlier(kernel.py_func)
        return kernel

    assert doubles_on_trust(earlier)
    swap(*tmp_path.rglob("*.nbc"))
    assert not doubles_on_trust(earlier)
    assert doubles_on_trust(doubling)


FAR = """
import enum
import numpy as np
from sdlps_gym.compiling.jit import inline

CONSTANT, TABLE, Kind = {0}, np.array([0, {0}]), enum.IntEnum("Kind", dict(A={0}))

@inline
def piece():
    return {0}
"""
NEAR = """
import far
from far import CONSTANT, TABLE, Kind, piece
from sdlps_gym.compiling.jit import inline, kernel

@kernel
def value():
    return through()

@inline
def through():
    return {}

DERIVED = 2 * CONSTANT
"""


@pytest.mark.parametrize(
    "use", ["CONSTANT", "far.CONSTANT", "TABLE[1]", "Kind.A.value", "piece()", "DERIVED // 2"]
)
def test_an_edit_anywhere_to_what_a_kernel_froze_compiles_it_again(use, tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    far, near = (tmp_path / name / f"{name}.py" for name in ("far", "near"))
    for file in (far, near):
        file.parent.mkdir()
    near.write_text(NEAR.format(use))

    def run(text):
        far.write_text(text)
        load(far, monkeypatch)
        kernel = load(near, monkeypatch).value
        return kernel(), bool(kernel.stats.cache_hits)

    assert run(FAR.format(3)) == (3, False)
    assert run(FAR.format(3) + "UNUSED = 1") == (3, True)
    assert run(FAR.format(4)) == (4, False)
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


def test_the_engine_is_keyed_on_the_constants_of_the_model(monkeypatch):
    before = frozen_digest(stepping.step_one.py_func, {})
    monkeypatch.setattr(sampling, "QUANTILE_REACH", 30.0)
    assert frozen_digest(stepping.step_one.py_func, {}) != before


def test_a_new_process_finds_the_same_keys():
    code = (
        "from sdlps_gym.compiling import frozen; from sdlps_gym.engine import running;"
        "print(frozen.frozen_digest(running.run_together.py_func, {}))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.strip() == frozen_digest(running.run_together.py_func, {})


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("stream", "lines"), [(Terminal, 1), (io.StringIO, 0)])
def test_only_a_terminal_is_told_of_compiling_and_only_then(start, monkeypatch, stream, lines):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(sys, "__stderr__", sys.stderr)
    for _ in range(2):  # The second time, the cache has it.
        cache._announce.cache_clear()
        start()
    assert sys.stderr.getvalue().count("compiling its code") == lines
    assert sys.stderr.getvalue().count("happens once") == lines


def test_a_piece_is_compiled_once_for_all_constants_and_can_be_called_from_python():
    piece = jit.inline(lambda x: 2 * x)
    assert jit.kernel(lambda: piece(1) + piece(2))() == piece(3) == 6
    assert len(piece.overloads) == 1 and gc.isenabled()
