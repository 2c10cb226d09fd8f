"""Training for a cost of one's own, and on servers of other kinds."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from stable_baselines3 import PPO

from sdlps_agents import Judge, MeanJobsLogger, load_agent, make_vec_env, resolve_settings, train
from sdlps_agents.search.linear import SearchInputs
from sdlps_agents.search.survey import Survey
from sdlps_baselines import evaluate, solve_optimal
from sdlps_gym import InputError, load_scenario
from sdlps_gym.simulation.episodes import CompiledEpisodes

pytestmark = pytest.mark.filterwarnings("ignore:Training ended")

SAMPLE = Path(__file__).parents[2] / "formats" / "run-v5"
SHORT = {"validation_jobs": 20_000, "checkpoints": 2}
PPO_SHORT = SHORT | {"envs": 16, "steps": 2048, "batch_size": 256}


def test_the_presets_follow_the_cost_and_the_server():
    tail = resolve_settings("tail-scv4")
    assert (tail.regime, tail.admit_or_wait, tail.varied_starts) == ("model-free", True, True)
    mean = resolve_settings("paper-scv4-0.8")
    assert (mean.regime, mean.admit_or_wait, mean.features) == ("scratch", False, ())
    assert resolve_settings("tail-scv4", "ppo", "model-free", {"admit_or_wait": False}).twin
    for algo in ("ars", "ppo"):
        assert resolve_settings("llm-chat", algo).features == ("memory",)
    lossy = load_scenario("surge").replace({"cost": {"kind": "jobs"}})
    assert resolve_settings(lossy).admit_or_wait
    assert resolve_settings("bursty", overrides={"admit_or_wait": True}).regime == "model-free"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"regime": "scratch", "overrides": {"admit_or_wait": True}}, "belongs to ppo in the"),
        ({"overrides": {"twin": True}}, "twin: can be changed only with admit_or_wait=false"),
        ({"overrides": {"features": ["speed"]}}, "'speed' changes with each admission"),
        ({"overrides": {"policy_kwargs": {"activation_fn": "Mish"}}}, "runs compiled"),
    ],
)
def test_settings_that_do_not_fit_choices_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        resolve_settings("tail-scv4", **arguments)


def test_the_knots_interpolate_a_level_around_the_threshold():
    inputs = Survey(CompiledEpisodes("tail-scv4"), (), 100, 0, threshold=20).search_inputs
    jobs = np.arange(2, 200.0)
    seen = np.column_stack((np.ones_like(jobs), jobs - 1, jobs))
    tents = inputs.read(seen)[0][:, -len(inputs.knots) :]
    heights = np.random.default_rng(0).normal(size=len(inputs.knots))
    assert {20, 21} <= set(inputs.knots)
    np.testing.assert_allclose(
        tents @ heights / tents.sum(1), np.interp(jobs, inputs.knots, heights)
    )


def test_a_function_is_learned_for_resumed_and_stored_without_its_code(tmp_path):
    def interrupt(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    queue = load_scenario("paper-scv4-0.8").replace({"cost": lambda z, q: 3.0 * (z + q > 6)})
    overrides = PPO_SHORT | {"episode_jobs": 100}
    whole = train(queue, tmp_path / "whole", overrides=overrides)
    with pytest.raises(KeyboardInterrupt):
        train(queue, tmp_path / "cut", overrides=overrides, progress=interrupt)
    cut = train(queue, tmp_path / "cut", overrides=overrides)
    assert cut.curve == whole.curve and cut.events == whole.events
    assert "the cost turns at 6 jobs" in cut.note
    assert all(0 < point["cost"] <= 3 and point["mean_jobs"] is None for point in cut.curve)
    assert load_agent(tmp_path / "cut").scenario.cost.rate(2, [4, 5]).tolist() == [0, 3]
    assert not any(b"lambda " in file.read_bytes() for file in cut.folder.iterdir())


@pytest.mark.long
@pytest.mark.parametrize(
    ("algo", "regime", "overrides"),
    [
        ("ars", None, SHORT | {"steps": 200_000, "episode_jobs": 500}),
        ("ppo", None, PPO_SHORT | {"episode_jobs": 500}),
        ("ppo", "model-free", PPO_SHORT | {"admit_or_wait": False, "n_steps": 32}),
        ("ppo", "interval", PPO_SHORT),
        ("ppo", "plain", PPO_SHORT),
        ("ppo", "scratch", PPO_SHORT),
        ("ppo", "scratch", PPO_SHORT | {"shaping": "none"}),
    ],
)
@pytest.mark.parametrize(
    "changes", [{"cost": {"kind": "tail", "above": 5}}, {"server.kind": "on-entry"}]
)
def test_every_regime_keeps_the_checkpoint_of_least_cost(
    algo, regime, overrides, changes, tmp_path
):
    queue = load_scenario("paper-scv4-0.7").replace(changes)
    agent = train(queue, tmp_path, algo=algo, regime=regime, overrides=overrides)
    rivals = agent.curve[regime == "interval" :]
    least = min(point["cost"] for point in rivals if point["cost"] is not None)
    kept = next(point for point in rivals if point["steps"] == agent.chosen_steps)
    assert kept["cost"] == least
    # This queue has more than one job on average, and a share of time is less than one.
    assert (least > 1) == (kept["mean_jobs"] == least) == queue.cost.is_mean


@pytest.mark.long
@pytest.mark.parametrize(("algo", "steps", "most"), [("ars", 10**8, 1.1), ("ppo", 8 * 10**6, 1.5)])
def test_a_tail_is_learned(algo, steps, most, tmp_path):
    agent = train("tail-scv19", tmp_path, algo=algo, overrides={"steps": steps})
    # The best static level is at twice the optimum, and the paper's policy at 1.86 times.
    assert evaluate("tail-scv19", agent).cost < most * solve_optimal("tail-scv19").cost


def test_the_inputs_of_memory_can_make_a_watermark():
    inputs = SearchInputs(("memory",), 256, 16, 30.0, 1.0, 250.0, 300.0, [1.0] * 257)
    # The level is 0.95 of the jobs that would fit, rounded down.
    policy = inputs.policy([(-0.05 * 16 - 0.5) / inputs.unit, 0, 0, 0, 0.95, 0])
    draw = np.random.default_rng(0)
    serving, free, need = draw.integers(1, 25, 500), draw.random(500) / 4, draw.random(500) / 10
    levels = policy.predict(np.column_stack((serving, *np.full((2, 500), 5), free, need)))[0]
    np.testing.assert_array_equal(levels > serving, free - need >= 0.05)


@pytest.mark.long
@pytest.mark.parametrize(("algo", "steps"), [("ars", 6 * 10**7), ("ppo", 2 * 10**6)])
def test_what_the_memory_allows_is_learned(algo, steps, tmp_path):
    agent = train("llm-chat", tmp_path, algo=algo, overrides={"steps": steps, "checkpoints": 2})
    learned, static = (evaluate("llm-chat", p, jobs=10**6).cost for p in (agent, "static:19"))
    assert learned < 0.85 * static


def test_a_stored_run_opens_without_torch_and_runs_compiled():
    code = (
        "import sys, sdlps_agents; agent = sdlps_agents.load_agent(sys.argv[1]); "
        "print('torch' in sys.modules, bool(agent.compiled()), agent.curve[-1]['cost'] > 0, "
        "*agent.predict([[1, q, 10 + q] for q in (5, 18, 22, 40, 500)])[0])"
    )
    printed = subprocess.check_output([sys.executable, "-c", code, SAMPLE], text=True)
    assert printed.split() == ["False", "True", "True", "2", "1", "7", "5", "5"]


def test_a_cost_that_never_arises_is_reported(tmp_path):
    queue = load_scenario("tail-scv4").replace({"cost.above": 5000})
    with pytest.warns(UserWarning, match="cost nothing in the survey"):
        train(queue, tmp_path, algo="ars", overrides=SHORT | {"steps": 1, "episode_jobs": 100})


def test_the_callbacks_follow_the_cost_or_refuse(tmp_path):
    with pytest.raises(InputError, match="share of time above 20 jobs"):
        MeanJobsLogger("tail-scv19")
    model = PPO("MlpPolicy", make_vec_env("tail-scv19", 2), n_steps=32, n_epochs=1, seed=0)
    judge = Judge("tail-scv19", tmp_path, 1000, jobs=40_000, policy=lambda _: lambda seen: 2)
    (point,) = model.learn(64, judge) and judge.curve
    exact = 0.159645, 0.10317  # at level 2, and at the best level
    assert point["cost"] == pytest.approx(exact[0], rel=0.25)
    assert abs(point["gap_to_static"] - (exact[0] / exact[1] - 1)) < 2 * point["half_width"]
