"""Stock learners on ``SdLPSInterval-v0``."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from queue_cases import queue
from stable_baselines3 import PPO

from sdlps_agents import Judge, MeanJobsLogger, load_agent, make_vec_env, resolve_settings, train
from sdlps_agents.training.checkpoints import Checkpoints
from sdlps_baselines import evaluate
from sdlps_cli.policies import resolve_policy
from sdlps_gym import Hold, InputError, level_of_action, load_scenario, scenario_names

TINY = {"steps": 1024, "envs": 32, "checkpoints": 1, "validation_jobs": 2000, "batch_size": 64}


@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_the_stored_agent_is_the_model_with_its_normaliser(algo, tmp_path, monkeypatch):
    def keep(self, finish=Checkpoints._on_training_end):
        models.append(self.model)
        for weights in self.model.policy.parameters():  # So that its levels vary.
            weights.data.normal_(0, 0.2)
        finish(self)

    models, overrides = [], TINY | {"features": ["speed"]}
    monkeypatch.setattr(Checkpoints, "_on_training_end", keep)
    agent = train("shifting-mix", tmp_path, algo=algo, regime="interval", overrides=overrides)
    (model,) = models
    assert type(model).__module__.startswith("stable_baselines3") and not agent.uses_model
    # The untrained network is never kept, however it did.
    assert (agent.chosen_steps, agent.static_level) == (1024, None)
    scenario = load_scenario("shifting-mix")
    assert agent.events == pytest.approx(1024 * 10 * (1 + scenario.size_scv), rel=0.1)
    seen = np.random.default_rng(0).integers(0, 32, (500, 4)).astype(np.float32) * [1, 9, 9, 0.3]
    actions, _ = model.predict(model.env.normalize_obs(seen), deterministic=True)
    levels = level_of_action(actions[:, 0], scenario.max_level)
    assert len(set(levels)) > 2
    for form in (agent, agent.compiled()):
        np.testing.assert_array_equal(form.predict(seen)[0], levels)
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {"run.json", "scenario.toml", "weights.safetensors"}


def test_sacs_returns_stop_where_a_checkpoint_resets_the_queues(tmp_path, monkeypatch):
    models = []
    monkeypatch.setattr(Checkpoints, "_on_training_start", lambda self: models.append(self.model))
    train("paper-scv4-0.9", tmp_path, algo="sac", overrides=TINY | {"checkpoints": 2, "n_steps": 3})
    buffer = models[-1].replay_buffer
    ends, starts = buffer.next_observations[:31], buffer.observations[1:32]
    broken = ~np.isclose(ends, starts, atol=1e-4).all(axis=(1, 2))
    assert np.flatnonzero(broken).tolist() == [15]
    np.testing.assert_array_equal((buffer.dones * buffer.timeouts)[:31].all(axis=1), broken)


def test_ppo_learns_to_leave_a_bad_level(tmp_path):
    # The untrained level, 4, is the root of the highest, and each level up to 16 is faster.
    slow = load_scenario("paper-scv4-0.8").replace(
        {"server": {"rates": np.linspace(0.5, 3, 16).tolist()}}
    )
    short = TINY | {"steps": 40_000, "envs": 64, "batch_size": 512, "learning_rate": 0.01}
    agent = train(slow, tmp_path, regime="interval", overrides=short)
    assert evaluate(slow, agent).mean_jobs < evaluate(slow, "static:8").mean_jobs


@pytest.mark.parametrize("algo", ["ppo", "sac"])
def test_one_preset_serves_every_scenario_and_takes_no_aid(algo):
    presets = [resolve_settings(name, algo, "interval") for name in scenario_names()]
    assert all(preset == presets[0] for preset in presets)
    for aid in ("scaling", "stable_levels", "warm_start", "varied_starts", "twin"):
        with pytest.raises(InputError, match=r"takes no aids|belongs to"):
            resolve_settings("bursty", algo, "interval", {aid: True})


@pytest.mark.parametrize(
    ("algo", "regime", "overrides", "message"),
    [
        ("sac", "scratch", {}, "not a regime of sac"),
        ("dqn", "interval", {}, "not a regime of dqn"),
        ("ppo", None, {"interval": 5}, "interval: belongs to the regime 'interval'"),
        ("sac", None, {"interval": 0}, "interval: "),
        ("sac", None, {"interval": 1e9}, "would hold"),
        ("sac", None, {"features": ["last_event"]}, "describes one event"),
    ],
)
def test_settings_that_do_not_fit_are_named(algo, regime, overrides, message, tmp_path):
    with pytest.raises(InputError, match=message):
        train("bursty", tmp_path, algo=algo, regime=regime, overrides=overrides)
    assert not list(tmp_path.iterdir())


def test_a_version_3_folder_opens_asked_or_held(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[2] / "formats" / "run-v3", tmp_path / "run")
    scenario, agent = load_scenario("paper-scv4-0.7"), load_agent(folder)
    assert evaluate(scenario, agent).mean_jobs == pytest.approx(1.7443709, rel=1e-6)
    held = resolve_policy(f"{folder},hold=true", scenario)
    assert (agent.hold, held.hold) == (None, Hold())
    assert "every event" in agent.note and "is held" in held.note


def test_a_judge_counts_misses_and_the_logger_gives_no_gap_in_jobs(tmp_path):
    scenario = queue(arrivals={"rate": 3.0}, line={"max_waiting": 2})
    judge = Judge(scenario, tmp_path, 64, jobs=2000, verbose=0)
    envs = make_vec_env(scenario, 2, env_id="SdLPSInterval-v0")
    PPO("MlpPolicy", envs, n_steps=32, n_epochs=1, seed=0).learn(64, judge)
    assert 0.45 < judge.curve[-1]["missed"] < 0.7 and "mean_jobs" not in judge.curve[-1]
    with pytest.raises(InputError, match="share of jobs missed"):
        MeanJobsLogger(scenario)
