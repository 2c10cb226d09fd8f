"""What the tests of running a benchmark share."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from sdlps_cli import report
from sdlps_cli.benchmark import Suite
from sdlps_cli.main import main
from sdlps_gym import Scenario

TWO_PHASE = Scenario(
    name="two-phase",
    server={"rates": [1.2, 1.15, 1.05, 0.9]},
    arrivals={"rate": 0.7},
    sizes={"distribution": "hyperexponential", "mean": 1, "scv": 6},
)
MARKOV, GENERAL, JOBS = "paper-scv4-0.8", "lognormal-scv19-0.8", 20_000
SDLPS = [sys.executable, "-m", "sdlps_cli"]
TINY_AGENT = {
    "label": "ppo",
    "overrides": {"steps": 1024, "envs": 64, "checkpoints": 1, "validation_jobs": 2000},
}
POLICIES = """
import os, time
from pathlib import Path
from sdlps_gym import TablePolicy

HERE = Path({here!r})

def four(scenario):
    print("chatter")
    with (HERE / "calls").open("a") as calls:
        calls.write("x")
    return TablePolicy.static(4, scenario.max_level)

def stalls_once(scenario):
    if not (HERE / "stalled").exists():
        (HERE / "draft").write_text(str(os.getpid()))
        (HERE / "draft").rename(HERE / "stalled")
        time.sleep(120)
    return TablePolicy.static(3, scenario.max_level)

def raises(scenario):
    raise KeyError("oops")

def starts_a_process(scenario):
    import multiprocessing
    child = multiprocessing.get_context("fork").Process(target=int)
    child.start()
    child.join()
    return TablePolicy.static(4, scenario.max_level)

def from_weights(scenario):
    return TablePolicy.static(int((HERE / "weights").read_text()), scenario.max_level)

def dies(scenario):
    os._exit(1)
"""


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(POLICIES.format(here=str(tmp_path)))
    return tmp_path


@pytest.fixture(autouse=True)
def no_reports(monkeypatch):
    """Drawing is slow, and has its own tests."""
    monkeypatch.setattr(report, "render_reports", lambda results: {})


def suite(**changes):
    fields = {"scenarios": [MARKOV, GENERAL], "policies": ["static:3"], "jobs": JOBS}
    return Suite.from_dict(fields | changes)


def sdlps(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["benchmark", *arguments])
    return stop.value.code


def options(*policies):
    return [f"--jobs={JOBS}", "--out=out", *(f"--policy={name}" for name in policies)]


def wait_for(path):
    for _ in range(6000):  # Long enough to compile the engine on a busy machine.
        if path.exists() and (text := path.read_text()):
            return text
        time.sleep(0.1)
    pytest.fail(f"{path} did not appear")


@contextlib.contextmanager
def running(command, **how):
    """A process that is killed at the end, with its children."""
    with subprocess.Popen(command, start_new_session=True, **how) as process:
        try:
            yield process
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
