"""Where numba's internals have changed, its public API gives the same results."""

import os
import re
import subprocess
import sys
import warnings
from pathlib import Path

import numba
import pytest
from numba.core import caching, ccallback, codegen, dispatcher

from sdlps_gym.compiling import cache, choice, pieces, public

ROOT = Path(__file__).parents[3]


@pytest.fixture
def newer(tmp_path, monkeypatch):
    """A version of numba that has not been tried."""
    monkeypatch.setattr(numba, "__version__", "9.0.0")
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))


def without(module, name, ours):
    def change(patch):
        patch.delattr(module, name)
        patch.delitem(sys.modules, ours.__name__)

    return change


def one_more_argument_to_the_template(patch):
    """As seen by an override, which numba now calls with that argument."""
    ours = pieces.Piece.get_call_template
    patch.setattr(pieces.Piece, "get_call_template", lambda *given: ours(*given, None))


def keywords_only_for_callbacks(patch):
    def changed(self, pyfunc, sig, locals, options, **more):
        real(self, pyfunc, sig, locals, options, **more)

    real = ccallback.CFunc.__init__
    patch.setattr(ccallback.CFunc, "__init__", changed)


def a_renamed_attribute(patch):
    """Of our libraries alone, so that numba's own still work."""
    patch.setattr(pieces._Unassembled, "_final_module", property(None, lambda *_: None), False)


def versions_that_are_no_longer_functions(patch):
    real = pieces.pick_version
    patch.setattr(pieces, "pick_version", lambda *given: real(*given) and object())


def one_more_argument_to_the_cache(patch):
    def changed(self, signature):
        self._cache.load_overload(signature, self.targetctx, *["more"] * ours(self._cache))
        return real(self, signature)

    def ours(found):
        return type(found) is not caching.NullCache

    real = dispatcher.Dispatcher.compile
    patch.setattr(dispatcher.Dispatcher, "compile", changed)


@pytest.mark.parametrize(
    ("change", "quick", "cached"),
    [
        (without(codegen, "JITCodeLibrary", pieces), False, True),
        (one_more_argument_to_the_template, False, True),
        (keywords_only_for_callbacks, False, True),
        (a_renamed_attribute, False, True),
        (versions_that_are_no_longer_functions, False, True),
        (without(caching, "CompileResultCacheImpl", cache), True, False),
        (one_more_argument_to_the_cache, True, False),
    ],
)
def test_only_the_part_that_has_changed_is_given_up(
    newer, tmp_path, monkeypatch, change, quick, cached
):
    change(monkeypatch)
    with pytest.warns(UserWarning, match="numba 9.0.0 differs") as warned:
        compiler, add_cache = choice.choose()
    assert (compiler is pieces, add_cache is cache.add_cache, len(warned)) == (quick, cached, 1)
    assert not list(tmp_path.rglob("*.note"))
    assert not list(tmp_path.rglob("*.nbi"))  # numba's own cache is never the fallback.


def test_a_numba_that_passes_is_tried_only_once(newer, monkeypatch):
    with warnings.catch_warnings(action="error"):
        assert choice.choose() == (pieces, cache.add_cache)
        monkeypatch.setattr(pieces, "make_piece", None)  # A trial would now fail.
        assert choice.choose() == (pieces, cache.add_cache)
    monkeypatch.setattr(cache, "_VERSIONS", ("9.0.1", "1.0"))
    with pytest.warns(UserWarning, match="compiling takes longer"):
        assert choice.choose().compiler is public


def test_the_version_that_needs_no_trial_is_the_one_that_is_pinned():
    assert f"numba=={choice.TESTED}" in (ROOT / "constraints.txt").read_text().split()


def test_nothing_else_leans_on_the_internals():
    leaning = re.compile(r"numba\.core|compiling\.(pieces|cache) import|import.* pieces\b")
    folders = "sdlps_gym", "baselines", "agents", "scripts"
    files = [file for name in folders for file in (ROOT / name).rglob("*.py")]
    users = {file.name for file in files if leaning.search(file.read_text(encoding="utf-8"))}
    assert users == {"cache.py", "pieces.py"}


RULE = """
import numpy as np
from sdlps_baselines import make_baseline
from sdlps_gym import load_scenario

policy, state, levels = make_baseline("aimd-untuned", load_scenario("database")), None, []
for seen in np.random.default_rng(0).exponential([10, 10, 1, 1, 20], (200, 5)):
    level, state = policy.predict(seen, state)
    levels.append(int(level))
assert len(set(levels)) > 1
print(levels)
"""
ENGINE = """
import gymnasium, sdlps_gym
from sdlps_baselines import evaluate

for name in ("SdLPS-v0", "SdLPSInterval-v0"):
    env = gymnasium.make_vec(name, 3, scenario="shifting-mix", features=["speed", "ages"])
    env.reset(seed=0), env.action_space.seed(0)
    print([env.step(env.action_space.sample())[0].tolist() for _ in range(300)])
print(evaluate("bursty", "self-tuning", jobs=20_000).mean_jobs)
print(evaluate("paper-scv4-0.8", "diffusion").mean_jobs)
"""


@pytest.mark.parametrize(
    "program", [RULE, pytest.param(ENGINE, marks=pytest.mark.long)], ids=["rule", "engine"]
)
def test_the_public_api_alone_gives_the_same_results(program, tmp_path, capsys):
    # numba looks its own names up as it runs, so they are hidden from our imports alone.
    hiding = (
        "import sys, numba; names = [f'numba.core.{n}' for n in ('caching', 'codegen')]\n"
        "saved = {name: sys.modules[name] for name in names}\n"
        "sys.modules.update(dict.fromkeys(names)); import sdlps_gym; sys.modules.update(saved)\n"
    )
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", hiding + program]
    ran = subprocess.run(command, env=settings, text=True, capture_output=True, check=False)
    assert ran.stderr.count("Results are the same") == 2, ran.stderr
    exec(program, {})
    assert ran.stdout == capsys.readouterr().out, ran.stderr
    assert not list(tmp_path.rglob("*.nb?"))
