"""Benchmarks on a Dask cluster, which each test starts on this machine."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import benchmark_cases
import pytest
from benchmark_cases import (
    GENERAL,
    JOBS,
    MARKOV,
    SDLPS,
    TINY_AGENT,
    options,
    running,
    sdlps,
    suite,
    wait_for,
)

import sdlps_baselines
from sdlps_baselines import evaluate
from sdlps_cli.benchmark import read_results, run_benchmark
from sdlps_cli.unseen import run_unseen
from sdlps_gym import TablePolicy
from sdlps_gym.policies.policy_file import write_policy

# These fixtures apply to every test.
here, no_reports = benchmark_cases.here, benchmark_cases.no_reports


@contextlib.contextmanager
def cluster(here, workers=2, how="--no-nanny"):
    """A scheduler and workers on loopback, which do not see the test's folder as their own."""
    elsewhere = here / "elsewhere"
    elsewhere.mkdir()
    dask, contact = [sys.executable, "-m", "dask"], elsewhere / "scheduler.json"
    local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    scheduler = [*dask, "scheduler", *local, "--port=0", f"--scheduler-file={contact}"]
    with contextlib.ExitStack() as stack:
        stack.enter_context(running(scheduler, cwd=elsewhere))
        address = json.loads(wait_for(contact))["address"]
        worker = [*dask, "worker", address, *local, "--nthreads=1", how]
        started = [stack.enter_context(running(worker, cwd=elsewhere)) for _ in range(workers)]
        yield address, {process.pid: process for process in started}


@pytest.mark.long
def test_a_cluster_gives_the_same_numbers_though_a_worker_is_killed(ran, here):
    arguments = GENERAL, MARKOV, *options("mine:stalls_once", "diffusion", "static:4")
    with (
        cluster(here) as (address, workers),
        running([*SDLPS, "benchmark", *arguments, f"--scheduler={address}"]) as client,
    ):
        workers[int(wait_for(here / "stalled"))].kill()
        assert client.wait(600) == 0
    remote = Path("out").rename("remote")
    assert sdlps(*arguments) == 0
    assert len(ran) == 7
    assert (remote / "results.json").read_text() == Path("out/results.json").read_text()


@pytest.mark.long
def test_a_cluster_scores_a_suite_of_servers_as_local_workers_do(here):
    write_policy(TablePolicy.static(6, 256), "six.json")
    names, how = ["envoy", "generalist", "six.json", "mine:four"], {"servers": 2, "jobs": 500}
    with cluster(here, 1) as (address, _):
        remote = run_unseen("remote", names, suite="overload", scheduler=address, **how)
    assert remote == run_unseen("local", names, suite="overload", workers=1, **how)


@pytest.fixture
def library(here, monkeypatch):
    """A folder from which the command and the workers import."""
    folder = here / "library"
    folder.mkdir()
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
    return folder


@pytest.mark.long
def test_a_worker_that_outlives_an_edit_or_cannot_start_processes_says_so(library, here):
    (library / "packaged").mkdir()
    (library / "packaged/__init__.py").touch()
    (library / "packaged/policies.py").write_text(
        "import packaged_level, sdlps_gym\n"
        "def make(scenario): return sdlps_gym.TablePolicy.static(packaged_level.LEVEL, 13)\n"
    )
    (library / "packaged_level.py").write_text("LEVEL = 3")
    chosen = suite(scenarios=[GENERAL], policies=["packaged.policies:make"])
    with cluster(here, 1, "--nanny") as (address, _):
        both = suite(scenarios=[GENERAL], policies=[*chosen.policies, "mine.py:starts_a_process"])
        fine, daemon = run_benchmark(both, "out", scheduler=address).cells
        (library / "packaged_level.py").write_text("LEVEL = 4  # edited")
        (stale,) = run_benchmark(chosen, "out", scheduler=address).cells
    assert fine.evaluation == evaluate(GENERAL, "static:3", jobs=JOBS)
    assert "DASK_DISTRIBUTED__WORKER__DAEMON=False" in daemon.error
    assert stale.evaluation is None
    assert "packaged_level.py" in stale.error
    assert "restart the workers" in stale.error


@pytest.mark.long
def test_the_remedy_for_daemons_works(here, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__WORKER__DAEMON", "False")
    chosen = suite(scenarios=[GENERAL], policies=["mine.py:starts_a_process"])
    with cluster(here, 1, "--nanny") as (address, _):
        (cell,) = run_benchmark(chosen, "out", scheduler=address).cells
    assert cell.evaluation == evaluate(GENERAL, "static:4", jobs=JOBS)


@pytest.mark.long
def test_an_edited_baseline_is_neither_reused_nor_run_by_an_old_worker(library, here):
    shutil.copytree(Path(sdlps_baselines.__file__).parent, library / "sdlps_baselines")
    registry = library / "sdlps_baselines/registry.py"
    original = registry.read_text()

    def cell(*more):
        subprocess.run([*SDLPS, "benchmark", GENERAL, *options("static:3"), *more], check=False)
        return read_results("out/results.json").cells[0]

    with cluster(here, 1) as (address, _):
        before = cell(f"--scheduler={address}")
        registry.write_text(f"{original}\n# A comment.\n")
        shutil.rmtree("out")
        assert cell(f"--scheduler={address}") == before
        edit = "def make_baseline(name, scenario): return TablePolicy.static(4, 13)"
        registry.write_text(f"{original}\n{edit}\n")
        assert "another version of sdlps_baselines.registry" in cell(f"--scheduler={address}").error
    assert cell("--workers=1").evaluation == evaluate(GENERAL, "static:4", jobs=JOBS)


@pytest.mark.long
def test_a_cluster_trains_the_same_agent_and_sends_it_back(here):
    chosen = suite(scenarios=[MARKOV], agents=[TINY_AGENT])
    with cluster(here) as (address, _):
        remote = run_benchmark(chosen, "remote", scheduler=address).cells[-1]
    local = run_benchmark(chosen, "local").cells[-1]
    assert remote.evaluation.stable
    assert (remote.evaluation, remote.curve) == (local.evaluation, local.curve)
    sent, kept = Path().glob("*/agents/*/weights.safetensors")
    assert sent.read_bytes() == kept.read_bytes()
