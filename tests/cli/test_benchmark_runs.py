"""Running a benchmark: right figures, resuming, invalidation, failures, and a Dask cluster."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from sdlps_baselines import evaluate
from sdlps_cli import report
from sdlps_cli.benchmark import Suite, load_suite, read_results, run_benchmark, runner
from sdlps_cli.benchmark.cell import run_cell
from sdlps_cli.main import main
from sdlps_gym import InputError, load_scenario
from sdlps_gym.scenario_file import write_scenario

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


@pytest.fixture
def ran(monkeypatch):
    """Runs cells in this process, and lists those that ran."""
    cells = []

    def run_here(pending, workers):
        for cell in pending:
            cells.append((cell.scenario.name, cell.label))
            yield cell, run_cell(cell)[0]

    monkeypatch.setattr(runner, "run_locally", run_here)
    return cells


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


def test_cells_hold_what_evaluate_gives_and_the_optimum_joins(ran):
    results = run_benchmark(suite(seed=7), "out")
    assert ran == [(MARKOV, "optimal"), (MARKOV, "static:3"), (GENERAL, "static:3")]
    for cell in results.cells:
        assert cell.evaluation == evaluate(cell.scenario, cell.policy, jobs=JOBS, seed=7)
    assert read_results("out/results.json") == results
    # Level 3 admits while fewer than three jobs are in service.
    assert results.cells[1].admits == ["1" * 20] * 3 + ["0" * 20] * 10


@pytest.mark.parametrize(
    ("changes", "again"),
    [
        ({}, []),
        ({"name": "other", "scenarios": [load_scenario(GENERAL).replace({"name": "x"})]}, []),
        ({"seed": 1}, [(GENERAL, "static:3")]),
        ({"jobs": 2 * JOBS}, [(GENERAL, "static:3")]),
        ({"scenarios": [{"scenario": GENERAL, "replications": 5}]}, [(GENERAL, "static:3")]),
        ({"policies": ["static:3", "static:4"]}, [(MARKOV, "static:4"), (GENERAL, "static:4")]),
        (
            {"scenarios": [MARKOV, load_scenario(GENERAL).replace({"sizes.scv": 9})]},
            [(GENERAL, "static:3")],
        ),
    ],
)
def test_a_change_reruns_only_the_cells_that_it_affects(changes, again, ran):
    run_benchmark(suite(), "out")
    ran.clear()
    run_benchmark(suite(**changes), "out")
    assert ran == again


def test_an_edited_policy_and_a_damaged_cell_run_again(ran):
    chosen = suite(scenarios=[GENERAL], policies=["static:3", "mine.py:four"])
    first = run_benchmark(chosen, "out")
    Path("mine.py").write_text(Path("mine.py").read_text().replace("static(4", "static(3"))
    second = run_benchmark(chosen, "out")
    assert [label for _, label in ran[2:]] == ["mine.py:four"]
    assert second.cells[1].evaluation == first.cells[0].evaluation
    assert read_results("out/earlier/results-1.json") == first

    for path in Path("out/cells").iterdir():
        path.write_text(path.read_text()[:50])
    assert run_benchmark(chosen, "out") == second


def test_a_class_from_a_script_is_recognised_by_the_next_run():
    Path("script.py").write_text(
        "from pathlib import Path\n"
        "from sdlps_cli.benchmark import Suite\n"
        "from sdlps_cli.benchmark.planning import plan_cells\n"
        "def made(level):\n"
        "    class Mine:\n"
        "        def __init__(self, scenario): self.level = level\n"
        "    return Mine\n"
        "cells = plan_cells(Suite(scenarios=['bursty']), {'a': made(3), 'b': made(4)}, Path())\n"
        "print(*(cell.identity for cell in cells))\n"
    )
    first, second = (subprocess.check_output([sys.executable, "script.py"]) for _ in range(2))
    assert first == second
    assert len(set(first.split())) == 2


def test_failing_cells_and_dead_workers_do_not_end_the_rest(capfd):
    names = "mine.py:dies", "mine.py:four", "mine.py:raises", "static:13"
    assert sdlps(GENERAL, *options(*names), "--workers=2", "--json") == 1
    died, fine, raised, unstable = read_results("out/results.json").cells
    assert "died" in died.error
    assert "KeyError: 'oops'" in raised.error
    assert fine.evaluation == evaluate(GENERAL, "static:4", jobs=JOBS)
    assert not unstable.evaluation.stable

    shown = capfd.readouterr()
    rows = json.loads(shown.out)["scenarios"][0]["policies"]
    assert [(row["failed"], row["unstable"]) for row in rows] == [(1, 0), (0, 0), (1, 0), (0, 1)]
    assert "2 of 4 cells failed" in shown.err


def test_a_failed_cell_is_tried_again(ran):
    for _ in range(2):
        run_benchmark(suite(scenarios=[GENERAL], policies=["static:3", "mine.py:raises"]), "out")
    assert [label for _, label in ran] == ["static:3", "mine.py:raises", "mine.py:raises"]


def test_a_killed_run_resumes_without_repeating_or_losing_a_cell(ran, here):
    names = "mine.py:four", "mine.py:stalls_once", "static:5"
    with running([*SDLPS, "benchmark", GENERAL, *options(*names), "--workers=1"]):
        wait_for(here / "stalled")
    assert sdlps(GENERAL, *options(*names)) == 0
    assert [label for _, label in ran] == list(names[1:])
    assert Path("calls").read_text() == "x"
    assert [cell.evaluation for cell in read_results("out/results.json").cells] == [
        evaluate(GENERAL, f"static:{level}", jobs=JOBS) for level in (4, 3, 5)
    ]


def test_suites_share_trained_agents_and_keep_their_notes(ran):
    first = suite(agents=[TINY_AGENT | {"scenarios": [MARKOV]}], policies=["static:3"])
    (trained,) = (c for c in run_benchmark(first, "a", runs="agents").cells if c.role == "agent")
    assert "forced" in trained.note
    assert trained.curve[-1]["steps"] == trained.settings["steps"] == 1024
    (weights,) = Path("agents").glob("*/weights.safetensors")
    written = weights.stat().st_mtime_ns

    second = suite(scenarios=[MARKOV], agents=[TINY_AGENT | {"label": "same", "seeds": [0, 1]}])
    reused, new = run_benchmark(second, "b", runs="agents").cells[-2:]
    assert reused == trained.model_copy(update={"policy": "same"})
    assert (new.training_seed, len(list(Path("agents").iterdir()))) == (1, 2)
    assert weights.stat().st_mtime_ns == written


def test_a_suite_file_finds_the_files_beside_it(ran, here):
    write_scenario(load_scenario(GENERAL).replace({"name": "own"}), "study/own.toml")
    Path("mine.py").rename("study/mine.py")
    Path("study/static").mkdir()  # A built-in name goes before a path.
    Path("study/suite.toml").write_text(
        f'jobs = {JOBS}\nscenarios = ["own.toml"]\npolicies = ["static", "mine.py:four"]'
    )
    assert sdlps("study/suite.toml") == 0
    assert ran == [("own", "static"), ("own", "study/mine.py:four")]
    assert read_results("runs/suite/results.json").suite == "suite"


@pytest.mark.parametrize("name", ["quick", "paper", "full"])
def test_the_built_in_suites_can_be_planned(name, here):
    cells = runner.plan_cells(load_suite(name), {}, here)
    folders = [cell.run_folder for cell in cells if cell.agent]
    assert len(set(folders)) == len(folders) > 0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("scenarios = [", "not valid TOML"),
        ("scenarios = []", "scenarios"),
        ('scenarios = ["bursty"]', "none to run"),
        ('scenarios = ["bursti"]', "did you mean 'bursty'"),
        ('scenarios = ["bursty", "bursty"]', "two are named"),
        ('scenarios = ["bursty"]\npolices = []', "did you mean 'policies'"),
        ('scenarios = ["bursty"]\npolicies = ["difusion"]', "did you mean 'diffusion'"),
        ('scenarios = ["bursty"]\npolicies = ["gone.py:f"]', "no such file"),
        ('scenarios = ["bursty"]\nversion = 2', "upgrade"),
        ('scenarios = ["bursty"]\njobs = 5', "jobs"),
        ('scenarios = ["bursty"]\nagents = [{label = "a", algo = "sac"}]', "algo"),
        ('scenarios = ["bursty"]\nagents = [{label = "a", seeds = [1, 1]}]', "twice"),
        ('scenarios = ["bursty"]\nagents = [{label = "a", scenarios = ["b"]}]', "not in the suite"),
        (
            'scenarios = ["bursty"]\npolicies = ["fluid"]\nagents = [{label = "fluid"}]',
            "'fluid' is listed twice",
        ),
        (
            'scenarios = ["bursty"]\n'
            'agents = [{label = "a"}, {label = "a", algo = "dqn", seeds = [1]}]',
            "'a' is listed twice",
        ),
    ],
)
def test_a_bad_suite_is_refused_before_any_work(text, message, capsys, ran):
    Path("bad.toml").write_text(text)
    assert sdlps("bad.toml") == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("runs").exists()


def test_a_folder_of_other_files_is_left_alone(ran, here):
    with pytest.raises(InputError, match="holds other files"):
        run_benchmark(suite(), here)
    assert os.listdir() == ["mine.py"]  # noqa: PTH208


@contextlib.contextmanager
def cluster(here):
    """A scheduler and two workers on loopback, which do not see the test's folder as their own."""
    elsewhere = here / "elsewhere"
    elsewhere.mkdir()
    dask, contact = [sys.executable, "-m", "dask"], elsewhere / "scheduler.json"
    local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
    scheduler = [*dask, "scheduler", *local, "--port=0", f"--scheduler-file={contact}"]
    with contextlib.ExitStack() as stack:
        stack.enter_context(running(scheduler, cwd=elsewhere))
        address = json.loads(wait_for(contact))["address"]
        worker = [*dask, "worker", address, *local, "--nthreads=1", "--no-nanny"]
        workers = [stack.enter_context(running(worker, cwd=elsewhere)) for _ in range(2)]
        yield address, {process.pid: process for process in workers}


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
def test_a_cluster_trains_the_same_agent_and_sends_it_back(here):
    chosen = suite(scenarios=[MARKOV], agents=[TINY_AGENT])
    with cluster(here) as (address, _):
        remote = run_benchmark(chosen, "remote", scheduler=address).cells[-1]
    local = run_benchmark(chosen, "local").cells[-1]
    assert remote.evaluation.stable
    assert (remote.evaluation, remote.curve) == (local.evaluation, local.curve)
    sent, kept = Path().glob("*/agents/*/weights.safetensors")
    assert sent.read_bytes() == kept.read_bytes()
