"""This checkout beside the last release, each in new interpreters, by the wall clock."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from timing.rows import Row, seconds, side_by_side

RELEASE = "bfd970f"
ROOT = Path(__file__).resolve().parents[2]

_FIRST_STEP = """
import gymnasium, sdlps_gym
env = gymnasium.make("SdLPS-v0")
env.reset(seed=0)
env.step(3)
"""
_PRETRAINED = """
from sdlps_cli.main import main
main(["evaluate", "paper-scv4-0.8", "--policy", "pretrained"])
"""
# These two print their own figure, so that imports and compiling are left out.
_OPTIMUM = """
import time
from sdlps_baselines import evaluate
from sdlps_gym import Scenario
evaluate("database", "optimal")
large = Scenario(
    server={"curve": "usl", "rate": 1.0, "contention": 0.02, "coherency": 1e-4, "levels": 256},
    arrivals={"rate": 24.6},
    sizes={"distribution": "degenerate-hyperexponential", "mean": 1.0, "scv": 10},
)
started = time.perf_counter()
assert round(evaluate(large, "optimal").mean_jobs, 2) == 165.64
print(time.perf_counter() - started)
"""
_STEPPING = """
import time, gymnasium, numpy as np, sdlps_gym
env = gymnasium.make_vec("SdLPS-v0", {width}) if {width} > 1 else gymnasium.make("SdLPS-v0", -1)
actions = np.random.default_rng(0).integers(2, 6, ({steps}, {width}))
actions = list(actions) if {width} > 1 else actions[:, 0].tolist()
env.reset(seed=0)
env.step(actions[0])
started = time.perf_counter()
for action in actions:
    env.step(action)
print({steps} * {width} / (time.perf_counter() - started) / 1e3)
"""


def _output(program: str, cache: str, checkout: Path) -> bytes:
    paths = os.pathsep.join(str(checkout / part) for part in ("", "baselines", "agents", "scripts"))
    settings = os.environ | {"PYTHONPATH": paths, "NUMBA_CACHE_DIR": cache}
    return subprocess.check_output([sys.executable, "-c", program], env=settings, cwd=cache)


def _cold_seconds(program: str, checkout: Path) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return seconds(partial(_output, program, cache, checkout), time.perf_counter)


def last_release(rounds: int) -> Iterator[Row]:
    """A first run, a large optimum and stepping, each over the last release's."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        print(f"last_release: skipped, since this clone lacks commit {RELEASE}.", file=sys.stderr)
        return
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as cache:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(release := Path(folder), filter="data")

        for label, program in (("first step", _FIRST_STEP), ("`evaluate`", _PRETRAINED)):
            cold = partial(_cold_seconds, program)
            pairs = [(cold(ROOT), cold(release)) for _ in range(min(rounds, 3))]
            yield Row(f"A cold {label} / the last release's", "s", pairs, most=0.5)

        def figure(program: str, checkout: Path) -> float:
            return float(_output(program, cache, checkout))

        pairs = [(figure(_OPTIMUM, ROOT), figure(_OPTIMUM, release))]
        yield Row("The optimum for 256 levels / the last release's", "s", pairs, most=0.2)
        for label, width, steps in (("One environment", 1, 10**5), ("1,024 of them", 1024, 5000)):
            rate = partial(figure, _STEPPING.format(width=width, steps=steps))
            pairs = side_by_side(partial(rate, ROOT), partial(rate, release), rounds)
            yield Row(f"{label} / the last release's", "thousand steps/s", pairs, least=1)
