"""What a user waits for, each in a new interpreter, by the wall clock."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial

from timing.rows import Row, seconds, side_by_side

# These two print their own figure, which leaves out starting Python, and for the second compiling.
_FIRST_STEP = """
import time
started = time.perf_counter()
import gymnasium, sdlps_gym
env = gymnasium.make("SdLPS-v0")
env.reset(seed=0)
env.step(3)
print(time.perf_counter() - started)
"""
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
_PRETRAINED = """
from sdlps_cli.main import main
main(["evaluate", "paper-scv4-0.8", "--policy", "pretrained"])
"""


def _output(program: str, **settings: str) -> bytes:
    return subprocess.check_output([sys.executable, "-c", program], env=os.environ | settings)


def _cold_seconds(program: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return seconds(partial(_output, program, NUMBA_CACHE_DIR=cache), time.perf_counter)


def waits(rounds: int) -> Iterator[Row]:
    """A first step with and without compiled code, a first evaluation, and a large optimum."""
    with tempfile.TemporaryDirectory() as folder:
        # A warm cache includes Python's bytecode, which the first, discarded run writes here.
        warm = partial(_output, _FIRST_STEP, PYTHONPYCACHEPREFIX=folder, PYTHONDONTWRITEBYTECODE="")
        pairs = side_by_side(lambda: float(warm()), lambda: 1.5, rounds)
    yield Row("Import to first step / 1.5 s", "s", pairs, most=1)
    for label, program, most in (("first step", _FIRST_STEP, 6.5), ("`evaluate`", _PRETRAINED, 11)):
        pairs = [(_cold_seconds(program), most) for _ in range(min(rounds, 3))]
        yield Row(f"A cold {label} / {most:g} s", "s", pairs, most=1)
    yield Row("The optimum for 256 levels / 10 s", "s", [(float(_output(_OPTIMUM)), 10)], most=1)
