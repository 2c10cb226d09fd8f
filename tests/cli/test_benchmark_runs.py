"""Running a benchmark: right figures, users' policies, suites, failures and resuming."""

import json
import os
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import benchmark_cases
import numpy as np
import pytest
from benchmark_cases import (
    GENERAL,
    JOBS,
    MARKOV,
    SDLPS,
    TINY_AGENT,
    TWO_PHASE,
    options,
    running,
    sdlps,
    suite,
    wait_for,
)

from sdlps_baselines import evaluate, exact_static_level, lower_bound
from sdlps_cli.benchmark import (
    executors,
    load_suite,
    measuring,
    read_results,
    run_benchmark,
    runner,
    summarise,
)
from sdlps_cli.benchmark.suite import is_suite
from sdlps_cli.benchmark.updating import update_results
from sdlps_cli.report import tables
from sdlps_gym import (
    InputError,
    Scenario,
    SdLPSEnv,
    TablePolicy,
    load_scenario,
    paired_difference,
    simulate,
)
from sdlps_gym.policies.policy_file import write_policy
from sdlps_gym.scenarios.scenario_file import write_scenario

# These fixtures apply to every test.
here, no_reports = benchmark_cases.here, benchmark_cases.no_reports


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


def test_a_factory_is_asked_again_since_its_weights_may_have_changed(ran, capsys):
    figures = []
    for level in (3, 6):
        Path("weights").write_text(str(level))
        assert sdlps("paper-scv4-0.7", *options("mine.py:from_weights"), "--json") == 0
        shown = json.loads(capsys.readouterr().out)
        figures.append((shown["reused"], shown["scenarios"][0]["policies"][1]["mean_jobs"]))
    expected = [evaluate("paper-scv4-0.7", f"static:{level}").mean_jobs for level in (3, 6)]
    assert figures == list(enumerate(expected))
    assert sdlps("paper-scv4-0.7", *options("mine.py:from_weights")) == 0
    assert "Reused 1 of 2 cells." in capsys.readouterr().out


def test_a_factory_finds_the_files_beside_it(ran):
    Path("study").mkdir()
    Path("study/level").write_text("5")
    Path("study/own.py").write_text(
        "import pathlib, sdlps_gym\n"
        "level = int(pathlib.Path(__file__).with_name('level').read_text())\n"
        "policy = sdlps_gym.TablePolicy.static(level, 13)\n"
    )
    chosen = suite(scenarios=[MARKOV], policies=["study/own.py:policy"])
    assert run_benchmark(chosen, "out").cells[-1].level == 5


COLLAPSING = Scenario(
    name="collapsing",
    server={"curve": "usl", "rate": 1.0, "contention": 0.05, "coherency": 0.015, "levels": 64},
    arrivals={"rate": 30.0},
    sizes={"mean": 0.05},
    line={"max_waiting": 200},
)


def test_a_verdict_uses_one_method_on_both_sides(ran):
    """Level 64 collapses in the long run, but not in any run that starts empty."""
    alone = run_benchmark(suite(scenarios=[COLLAPSING], policies=["static:64"]), "out")
    exact = alone.cells[0].evaluation
    assert (exact.method, exact.missed) == ("exact", pytest.approx(0.34, abs=0.005))

    both = suite(scenarios=[COLLAPSING], policies=["static:64", "aimd-untuned"])
    results = run_benchmark(both, "out")
    assert results.cells[0].exact == exact
    (comparison,) = summarise(results).comparisons
    static, limiter = comparison.rows
    assert (static.method, limiter.method, comparison.winner) == ("simulate", "simulate", None)
    assert limiter.against(static).value == pytest.approx(0, abs=1e-3)
    notes = " ".join(tables.scenario_tables(comparison)[0].notes)
    assert "exact cost is 33.98" in notes and "does not show that" in notes
    updated = update_results(alone, both, ["aimd-untuned"], Path("out"), runs=Path())
    assert updated.to_json() == results.to_json()

    results.cells[0].evaluation = exact  # as earlier releases stored it
    (comparison,) = summarise(results).comparisons
    assert comparison.rows[1].against(comparison.rows[0]) is None
    assert (comparison.winner, comparison.static_verdict) == (None, "undecided")


def test_python_takes_factories_policies_and_plain_functions_and_runs_them_every_time(ran):
    level = [4]
    own = {
        "factory": lambda scenario: TablePolicy.static(level[0], scenario.max_level),
        "policy": TablePolicy.static(5, 13),
        "function": lambda observation: 5 + 0 * int(observation[0]),
    }
    for level[0] in (4, 5):
        results = run_benchmark(suite(scenarios=[MARKOV], policies=[]), "out", policies=own)
    expected = evaluate(MARKOV, "static:5").mean_jobs
    assert [cell.evaluation.mean_jobs for cell in results.cells[1:]] == pytest.approx(
        [expected] * 3
    )


def test_a_table_is_known_by_its_levels(ran):
    chosen = suite(scenarios=[GENERAL], policies=["table.json"])
    for level in (3, 3, 4):
        write_policy(TablePolicy.static(level, 13), "table.json", overwrite=True)
        (cell,) = run_benchmark(chosen, "out").cells
        assert cell.evaluation == evaluate(GENERAL, f"static:{level}", jobs=JOBS)
    assert len(ran) == 2


@pytest.mark.filterwarnings("ignore:This model was trained on scaled")
def test_a_saved_model_travels_with_its_normaliser(ran):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    from sdlps_agents import load_model

    env = VecNormalize(DummyVecEnv([lambda: SdLPSEnv(TWO_PHASE)]))
    model = PPO("MlpPolicy", env, n_steps=64, n_epochs=1, seed=0).learn(64)
    Path("study/own").mkdir(parents=True)
    model.save("study/model.zip")
    env.save("study/vecnormalize.pkl")
    env.obs_rms.mean += 2
    env.save("study/own/shifted.pkl")
    write_scenario(TWO_PHASE, "study/queue.toml")
    names = ["model.zip", "model.zip,normaliser=own/shifted.pkl", "model.zip,normaliser=none"]
    Path("study/suite.toml").write_text(
        f'jobs = {JOBS}\nscenarios = ["queue.toml"]\npolicies = {json.dumps(names)}'
    )
    cells = run_benchmark("study/suite.toml", "out").cells
    normalisers = "study/vecnormalize.pkl", "study/own/shifted.pkl", False
    for cell, normaliser in zip(cells, normalisers, strict=True):
        policy = load_model("study/model.zip", TWO_PHASE, normaliser=normaliser)
        assert cell.evaluation == simulate(TWO_PHASE, policy, jobs=JOBS)
    assert len({str(cell.admits) for cell in cells}) == 3
    assert ["Warning" in cell.note for cell in cells] == [False, False, True]


def test_a_warning_in_a_worker_stays_with_the_figure(ran):
    def careful(scenario):
        warnings.warn("mind the gap", stacklevel=1)
        return TablePolicy.static(4, scenario.max_level, "Level 4.")

    results = run_benchmark(suite(scenarios=[MARKOV]), "out", policies={"careful": careful})
    assert results.cells[-1].note == "Level 4. Warning: mind the gap"


@pytest.mark.parametrize("static", [[], ["static-tuned"]])
def test_the_best_static_level_anchors_the_rest_whether_or_not_it_was_asked_for(static, ran):
    chosen = suite(scenarios=[TWO_PHASE], policies=[*static, "static:4"], jobs=400_000)
    results = run_benchmark(chosen, "out")
    (comparison,) = summarise(results).comparisons
    level, exact = exact_static_level(TWO_PHASE)
    assert [label for _, label in ran] == [*static, "static:4", *[f"static:{level}"] * (not static)]
    assert [cell.policy for cell in results.cells] == [*static, "static:4"]
    assert (comparison.best_static.mean_jobs, comparison.bound) == (
        pytest.approx((exact, 0)),
        lower_bound(TWO_PHASE),
    )

    row, raw = comparison.row("static:4"), results.cells[-1].evaluation
    best = evaluate(TWO_PHASE, f"static:{level}", "simulate", jobs=400_000)
    difference = paired_difference(raw, best)
    assert row.method == "anchored"
    assert row.mean_jobs == pytest.approx((exact + difference.value, difference.half_width))
    truth = evaluate(TWO_PHASE, "static:4", "exact").mean_jobs
    assert row.mean_jobs.mean_jobs == pytest.approx(truth, abs=2 * row.mean_jobs.half_width)


def test_on_a_markov_queue_a_policy_with_memory_is_anchored_too(ran):
    class Four:
        memoryless = False

        def predict(self, observation, state=None, episode_start=None, deterministic=True):
            return np.full(len(observation), 4), None

    results = run_benchmark(suite(scenarios=[MARKOV]), "out", policies={"four": Four()})
    (comparison,) = summarise(results).comparisons
    assert [row.method for row in comparison.rows] == ["exact", "exact", "anchored"]
    mean_jobs, half_width = comparison.row("four").mean_jobs
    assert mean_jobs == pytest.approx(evaluate(MARKOV, "static:4").mean_jobs, abs=2 * half_width)
    assert half_width < results.cells[-1].evaluation.half_width / 2


def test_a_static_table_that_predicts_otherwise_is_no_anchor(ran):
    class Higher(TablePolicy):
        def predict(self, observation, *others, **more):
            return super().predict(observation)[0] + 1, None

    level, _ = exact_static_level(TWO_PHASE)
    own = {"higher": lambda scenario: Higher.static(level, scenario.max_level)}
    results = run_benchmark(suite(scenarios=[TWO_PHASE], policies=[]), "out", policies=own)
    anchor = evaluate(TWO_PHASE, f"static:{level}", jobs=JOBS)
    assert results.scenarios[0].best_static.simulated == anchor
    assert summarise(results).comparisons[0].rows[0].method == "anchored"


def test_exact_values_are_computed_once_whatever_the_jobs(ran, monkeypatch):
    first = run_benchmark(suite(scenarios=[TWO_PHASE]), "out").scenarios[0]
    monkeypatch.setattr(measuring, "yardstick", lambda name, scenario: 1 / 0)
    again = run_benchmark(suite(scenarios=[TWO_PHASE], seed=1), "out").scenarios[0]
    assert (again.bound, again.best_static.mean_jobs) == (first.bound, first.best_static.mean_jobs)
    assert (again.error, again.best_static.simulated.seed) == (None, 1)

    failed = run_benchmark(suite(scenarios=[TWO_PHASE]), "other")
    assert "ZeroDivisionError" in failed.scenarios[0].error
    assert summarise(failed).comparisons[0].rows[0].method == "simulate"


def test_a_sweep_is_its_scenarios_and_shares_their_cells(ran):
    sweep = {"scenario": MARKOV, "vary": "arrivals.rate", "values": [0.9, 0.7]}
    (found,) = summarise(run_benchmark(suite(scenarios=[sweep]), "out")).sweeps
    assert (found.values, found.yardstick) == ([0.7, 0.9], "the optimum")
    costs = [
        [evaluate(f"paper-scv4-{v}", p).mean_jobs for v in found.values]
        for p in ("static:3", "optimal")
    ]
    assert [gap.value for gap in found.gaps("static:3")] == pytest.approx(np.divide(*costs) - 1)
    ran.clear()
    run_benchmark(suite(scenarios=["paper-scv4-0.7"]), "out")
    assert ran == []


def test_a_sweep_may_do_without_agents_and_a_point_that_is_listed_twice_runs_once(ran):
    sweep = {"scenario": MARKOV, "vary": "arrivals.rate", "values": [0.8], "agents": False}
    chosen = suite(scenarios=[MARKOV, sweep], agents=[{"label": "a"}])
    assert [c.scenario.name for c in runner.plan_cells(chosen, {}, Path()) if c.agent] == [MARKOV]
    results = run_benchmark(suite(scenarios=[MARKOV, sweep]), "out")
    assert (len(ran), results.cells[1].evaluation) == (2, results.cells[3].evaluation)


def test_a_sweep_varies_the_load_whole_numbers_and_entries_of_lists():
    sweeps = [
        {"scenario": MARKOV, "vary": "load", "values": [0.5]},
        {"scenario": MARKOV, "vary": "server.levels", "values": [9]},
        {"scenario": "bursty", "vary": "arrivals.schedule.rates[1]", "values": [1.1]},
    ]
    chosen = suite(scenarios=sweeps, agents=[{"label": "a", "scenarios": [MARKOV]}])
    load, levels, burst = (entry.scenario for entry in chosen.scenarios)
    assert (load.load, levels.max_level) == (pytest.approx(0.5), 9)
    assert burst.arrivals.schedule.rates == (0.5, 1.1)
    trained = [cell.scenario.name for cell in runner.plan_cells(chosen, {}, Path()) if cell.agent]
    assert trained == [f"{MARKOV} load=0.5", f"{MARKOV} server.levels=9"]


def test_a_suite_pasted_from_a_web_page_is_read():
    Path("s.toml").write_text('Name\u00a0= "s"\nscenarios\u00a0= ["bursty"]\n', encoding="utf-8")
    assert is_suite("s.toml")
    assert [entry.scenario.name for entry in load_suite("s.toml").scenarios] == ["bursty"]


@pytest.mark.long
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


@pytest.mark.long
def test_a_killed_run_resumes_without_repeating_or_losing_a_cell(ran, here):
    names = "static:4", "mine.py:stalls_once", "static:5"
    with running([*SDLPS, "benchmark", GENERAL, *options(*names), "--workers=1"]):
        wait_for(here / "stalled")
    assert sdlps(GENERAL, *options(*names)) == 0
    assert [label for _, label in ran] == list(names[1:])
    assert [cell.evaluation for cell in read_results("out/results.json").cells] == [
        evaluate(GENERAL, f"static:{level}", jobs=JOBS) for level in (4, 3, 5)
    ]


@pytest.mark.long
@pytest.mark.parametrize("what", [[GENERAL], ["overload", "--servers=2"]])
def test_ctrl_c_gives_one_line_and_stops_the_workers(what, here):
    command = [*SDLPS, "benchmark", *what, *options("mine.py:stalls_once"), "--workers=2"]
    with running(command, stderr=subprocess.PIPE, text=True) as process:
        worker = int(wait_for(here / "stalled"))
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        assert (process.communicate(timeout=60)[1], process.returncode) == ("Interrupted.\n", 130)
        with pytest.raises(ProcessLookupError):
            os.kill(worker, 0)


@pytest.mark.parametrize("wrapped", [False, True])
def test_ctrl_c_gives_one_line_even_from_compiled_code(wrapped, monkeypatch, capsys):
    def interrupted(*given):
        if wrapped:
            raise SystemError("returned a result with an exception set") from KeyboardInterrupt()
        raise KeyboardInterrupt

    monkeypatch.setattr(runner, "plan_cells", interrupted)
    assert (sdlps(GENERAL), capsys.readouterr().err) == (130, "Interrupted.\n")


def test_suites_share_trained_agents_and_keep_their_notes(ran):
    first = suite(agents=[TINY_AGENT | {"scenarios": [MARKOV]}], policies=["static:3"])
    (trained,) = (c for c in run_benchmark(first, "a", runs="agents").cells if c.role == "agent")
    assert "forced" in trained.note
    assert trained.curve[-1]["steps"] == trained.settings["steps"] == trained.training_steps == 1024
    assert (trained.uses_model, trained.features) == (True, [])
    (weights,) = Path("agents").glob("*/weights.safetensors")
    written = weights.stat().st_mtime_ns

    second = suite(scenarios=[MARKOV], agents=[TINY_AGENT | {"label": "same", "seeds": [0, 1]}])
    reused, new = run_benchmark(second, "b", runs="agents").cells[-2:]
    assert reused == trained.model_copy(update={"policy": "same"})
    assert (new.training_seed, len(list(Path("agents").iterdir()))) == (1, 2)
    assert weights.stat().st_mtime_ns == written


def test_an_algorithm_s_name_trains_it_in_its_own_regime(monkeypatch):
    planned = []
    monkeypatch.setattr(
        executors, "run_locally", lambda cells, _: planned.extend(cells) or sys.exit(3)
    )
    Path("ppo.py").touch()  # No module of that name stands in its way.
    assert sdlps(GENERAL, *options("ars", "ppo", "ppo:model-free")) == 3
    found = [(cell.settings["algo"], cell.settings["regime"]) for cell in planned if cell.agent]
    assert found == [("ars", "model-free"), ("ppo", "scratch"), ("ppo", "model-free")]


def test_baselines_and_factories_are_benchmarked_without_torch():
    script = (
        "import sys\n"
        "from sdlps_cli.benchmark import executors, runner, work\n"
        "from sdlps_cli.main import main\n"
        "executors.run_locally = lambda cells, _: ((c, work.run_cell(c)[0]) for c in cells)\n"
        "runner.write_results = lambda results, _: sys.exit(\n"
        "    'torch' in sys.modules or any(c.error for c in results.cells))\n"
        "main()"
    )
    arguments = "benchmark", GENERAL, *options("static:3", "mine:four")
    subprocess.run([sys.executable, "-c", script, *arguments], check=True)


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


@pytest.mark.parametrize("name", ["quick", "paper", "full", "tail", "llm"])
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
        ('scenarios = ["bursty"]\nversion = 4', "upgrade"),
        ('scenarios = [{scenario = "bursty", vary = "load"}]', "values: is required for a sweep"),
        ('scenarios = [{scenario = "bursty", values = [1]}]', "vary: is required for a sweep"),
        ('scenarios = [{scenario = "bursty", vary = "load", values = [0.5, 2]}]', "load=2: load"),
        ('scenarios = [{scenario = "bursty", vary = "sizes.sv", values = [2]}]', "mean 'scv'"),
        ('scenarios = [{scenario = "bursty", vary = "load", values = [0.5, 0.5]}]', "two are"),
        ('scenarios = ["bursty"]\njobs = 5', "jobs"),
        ('scenarios = ["bursty"]\nagents = [{label = "a", algo = "td3"}]', "algo"),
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
