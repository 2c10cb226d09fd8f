"""The compile cache is never stale, and optional: if it fails, the code is compiled afresh."""

import errno
import gc
import importlib.util
import io
import os
import subprocess
import sys

import pytest
from numba.core.caching import IndexDataCacheFile

from sdlps_gym.compiling import jit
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


@pytest.mark.parametrize(("suffix", "kept"), [("nbi", 0), ("nbi", 40), ("nbc", 0)])
def test_a_damaged_cache_is_replaced(start, tmp_path, suffix, kept):
    assert not start()
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:kept])
    assert not start()
    start()
    assert start()


@pytest.mark.parametrize("write", ["_save_index", "_save_data"])
def test_a_full_disk_stops_nothing(start, tmp_path, monkeypatch, write):
    def fail(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(IndexDataCacheFile, write, fail)
    assert not start()
    assert not list(tmp_path.rglob("*.nbi"))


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
        jit._announce.cache_clear()
        start()
    assert sys.stderr.getvalue().count("compiling its code") == lines
    assert sys.stderr.getvalue().count("happens once") == lines


def test_a_piece_is_compiled_once_for_all_constants_and_can_be_called_from_python():
    piece = jit.inline(lambda x: 2 * x)
    assert jit.kernel(lambda: piece(1) + piece(2))() == piece(3) == 6
    assert len(piece.overloads) == 1 and gc.isenabled()
