"""Users' own models of ``SdLPSInterval-v0``, as policies."""

import json
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from sb3_contrib import TQC
from stable_baselines3 import A2C, PPO, SAC, TD3
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.vec_env import VecNormalize

from sdlps_agents import ModelPolicy, load_model, make_vec_env
from sdlps_baselines import evaluate
from sdlps_cli.benchmark import run_benchmark
from sdlps_cli.benchmark.suite import Suite
from sdlps_cli.main import main
from sdlps_cli.policies import resolve_policy
from sdlps_gym import Hold, InputError, TablePolicy, load_scenario, simulate, tabulate
from sdlps_gym.policies.adapting import as_policy

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ID, PAPER = "SdLPSInterval-v0", load_scenario("paper-scv4-0.8")
SMALL = {"buffer_size": 100, "batch_size": 8}
ALGORITHMS = {PPO: {"n_steps": 16, "batch_size": 32}, A2C: {}, SAC: SMALL, TD3: SMALL, TQC: SMALL}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(algorithm=PPO, spread=0.3, **arguments):
    """A model whose levels vary, also in model.zip."""
    env = VecNormalize(make_vec_env(PAPER, 2, seed=0, env_id=ID, **arguments))
    model = algorithm(
        "MlpPolicy", env, seed=0, policy_kwargs={"net_arch": [8]}, **ALGORITHMS[algorithm]
    ).learn(32)
    with torch.no_grad():
        for weights in model.policy.parameters():
            weights.fill_(spread if weights.ndim > 1 else 0.0)  # The level rises with each input.
    model.save("model.zip"), env.save("vecnormalize.pkl")
    env.training = False
    return model


def assert_picks_the_levels_of_training(model, policy):
    env, taken = model.get_env(), set()
    seen = env.reset()
    for _ in range(40):
        levels, _ = policy.predict(env.get_original_obs())
        seen, _, _, infos = env.step(model.predict(seen, deterministic=True)[0])
        assert levels.tolist() == [info["level"] for info in infos]
        taken.update(levels)
    assert len(taken) > 1


def test_sb3_s_checker_passes():
    check_env(gymnasium.make(ID, features=["completions"]).unwrapped)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_algorithm_is_a_table_from_memory_and_from_its_file(algorithm):
    model = saved(algorithm)
    for policy in (as_policy(model), resolve_policy("model.zip", PAPER)):
        assert_picks_the_levels_of_training(model, policy)
        assert "asked at every event" in tabulate(policy, PAPER, 5).note


def test_a_constant_action_has_the_exact_value_of_its_level_and_the_same_jobs_held():
    model = saved(spread=0.0)
    model.policy.action_net.bias.data[:] = -0.14  # 13 ** 0.43 is 3.01.
    found = evaluate(PAPER, model)
    assert (found.method, found.mean_jobs) == ("exact", pytest.approx(2.90388, rel=1e-5))
    held = evaluate(PAPER, ModelPolicy(model, hold=True), jobs=5000)
    static = simulate(PAPER, TablePolicy.static(3, 13), jobs=5000)
    assert held.method == "simulate" and held.replicates == pytest.approx(static.replicates)


def test_a_file_knows_its_interval_and_features_and_totals_are_always_held():
    model = saved(features=["completions", "speed"], interval=9.0)
    policy = resolve_policy("model.zip", PAPER)
    assert (policy.hold, policy.features) == (Hold(9.0), ("completions", "speed"))
    assert "held for intervals of 9" in policy.note
    assert_picks_the_levels_of_training(model, policy)
    assert resolve_policy("model.zip,interval=2.5", PAPER).hold == Hold(2.5)


@pytest.mark.parametrize(
    ("name", "scenario", "message"),
    [
        ("model.zip,hold=perhaps", PAPER, "hold: must be true or false"),
        ("model.zip,interval=-1", PAPER, "interval: must be a finite number above 0"),
        ("model.zip", "database", "trained for a server of 13 levels"),
        ("pretrained,hold=true", PAPER, "hold: is for models that were trained on SdLPSInterval"),
        ("pretrained,frames=2", PAPER, "'frames' is unknown"),
    ],
)
def test_what_does_not_fit_is_named(name, scenario, message):
    saved()
    with pytest.raises(InputError, match=message):
        resolve_policy(name, load_scenario(scenario))


def test_another_continuous_action_is_not_taken_for_ours():
    box = gymnasium.spaces.Box(-1, 1, (1,))
    env = gymnasium.wrappers.TransformAction(gymnasium.make("SdLPS-v0"), lambda a: 3, box)
    PPO("MlpPolicy", env).save("other.zip")
    with pytest.raises(InputError, match="or the spaces of SdLPSInterval-v0"):
        load_model("other.zip")


def test_the_commands_take_it_and_a_benchmark_shows_both_ways(monkeypatch, capsys, ran):
    saved(spread=0.05)
    for command, code in (
        ("export paper-scv4-0.8 --policy model.zip --out table.json", 0),
        ("export paper-scv4-0.8 --policy model.zip,hold=true --out held.json", 2),
        ("plot paper-scv4-0.8 --policy model.zip --policy model.zip,hold=true --out a.png", 0),
    ):
        with pytest.raises(SystemExit) as stop:
            main(command.split())
        assert stop.value.code == code
    assert "holds its level for an interval" in capsys.readouterr().err
    assert "every event" in json.loads(Path("table.json").read_text())["note"]
    assert Path("a.png").stat().st_size > 10_000

    monkeypatch.setattr("sdlps_cli.benchmark.runner.write_results", lambda *_: None)
    suite = Suite.from_dict({"scenarios": [PAPER], "policies": ["model.zip"], "jobs": 20_000})
    results = run_benchmark(suite, "out")
    found = {cell.policy: cell.evaluation for cell in results.cells}
    assert found["model.zip"] == evaluate(PAPER, load_model("model.zip"))
    assert found["model.zip-held"] == simulate(
        PAPER, load_model("model.zip", hold=True), jobs=20_000
    )
    assert np.size(results.scenarios[0].best_static.simulated.replicates) == 10
    with pytest.raises(InputError, match="rename it"):
        run_benchmark(suite, "out", policies={"model.zip-held": TablePolicy.static(3, 13)})
