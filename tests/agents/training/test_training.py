import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from sdlps_agents import load_agent, resolve_settings, train
from sdlps_agents.training import recipe
from sdlps_baselines import evaluate
from sdlps_gym import InputError, Scenario, load_scenario, tabulate

PAPER = load_scenario("paper-scv4-0.8")
TINY = {"steps": 3072, "envs": 64, "checkpoints": 3, "validation_jobs": 2000}
STORED = Path(__file__).parents[2] / "formats" / "run-v1"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return train(PAPER, tmp_path_factory.mktemp("run"), overrides=TINY).folder


def weights(folder):
    return (folder / "weights.safetensors").read_bytes()


@pytest.mark.parametrize("algo", ["ppo", "dqn", "a2c"])
def test_learning_improves_on_the_starting_policy(algo, tmp_path):
    short = {"steps": 60_000, "checkpoints": 1, "validation_jobs": 400_000}
    agent = train("paper-scv19-0.8", tmp_path, algo=algo, overrides=short)
    before, after = (point["mean_jobs"] or np.inf for point in agent.curve)
    assert after < 0.95 * before
    assert evaluate("paper-scv19-0.8", agent).mean_jobs < 1.1 * 6.49922


LEAN_BUFFER = {
    "optimize_memory_usage": True,
    "replay_buffer_kwargs": {"handle_timeout_termination": False},
}


@pytest.mark.parametrize(
    ("algo", "extra"),
    [
        ("ppo", {}),
        ("dqn", {"learning_starts": 100}),
        ("dqn", {"learning_starts": 100} | LEAN_BUFFER),
        ("a2c", {"policy_kwargs": {"optimizer_kwargs": {"alpha": 0.9}}}),
        ("ppo", {"regime": "interval", "n_steps": 16, "batch_size": 512}),
        ("sac", {"features": ["completions"], "batch_size": 16}),
    ],
)
def test_an_interrupted_run_resumes_to_the_same_result(algo, extra, tmp_path, monkeypatch):
    def interrupt(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    def last_weights(self):
        ends.append(torch.cat([p.detach().ravel() for p in self.model.policy.parameters()]))
        finish(self)

    from sdlps_agents.training.checkpoints import Checkpoints

    ends, finish = [], Checkpoints._on_training_end
    monkeypatch.setattr(Checkpoints, "_on_training_end", last_weights)
    overrides = TINY | extra
    run = {"algo": algo, "regime": overrides.pop("regime", None), "overrides": overrides}
    whole = train(PAPER, tmp_path / "whole", **run)
    with pytest.raises(KeyboardInterrupt):
        train(PAPER, tmp_path / "cut", progress=interrupt, **run)
    with pytest.warns(UserWarning, match="not finished"):
        load_agent(tmp_path / "cut")
    seen = []
    resumed = train(PAPER, tmp_path / "cut", progress=lambda done, total: seen.append(done), **run)
    assert seen[0] == 1024
    assert resumed.curve == whole.curve and torch.equal(*ends)
    assert weights(resumed.folder) == weights(whole.folder) and resumed.events == whole.events


def test_the_chosen_checkpoint_is_the_best_on_the_validation_jobs(folder):
    agent = load_agent(folder)
    best = min(point["mean_jobs"] or np.inf for point in agent.curve)
    assert {"steps": agent.chosen_steps, "mean_jobs": best}.items() <= next(
        point for point in reversed(agent.curve) if point["mean_jobs"] == best
    ).items()


def test_a_moved_folder_loads_without_unpickling(folder, tmp_path, monkeypatch):
    expected = tabulate(load_agent(folder), PAPER, 50).levels
    moved = shutil.copytree(folder, tmp_path / "moved")
    for module, name in ((pickle, "load"), (pickle, "loads"), (torch, "load")):
        monkeypatch.setattr(module, name, None)
    agent = load_agent(moved, PAPER)
    np.testing.assert_array_equal(tabulate(agent, PAPER, 50).levels, expected)
    assert agent.scenario == PAPER and "torch" in agent.versions
    names = {path.name for path in moved.iterdir()}
    assert names == {"run.json", "scenario.toml", "weights.safetensors"}


def test_a_version_1_folder_still_opens():
    agent = load_agent(STORED, "paper-scv4-0.8")
    assert evaluate(PAPER, agent).mean_jobs == pytest.approx(2.8569267, rel=1e-6)
    assert agent.settings.algo == "ppo" and len(agent.curve) == 6


def test_another_scenario_warns_and_another_server_is_refused(folder):
    with pytest.warns(UserWarning, match="differs from paper-scv4-0.9"):
        load_agent(folder, "paper-scv4-0.9")
    with pytest.raises(InputError, match="13 levels"):
        load_agent(folder, "database")


def test_nothing_is_overwritten_unasked(folder, tmp_path):
    before = (folder / "run.json").read_bytes()
    assert train(PAPER, folder, overrides=TINY).finished
    with pytest.raises(InputError, match="another seed"):
        train(PAPER, folder, seed=1, overrides=TINY)
    with pytest.raises(InputError, match="other settings"):
        train(PAPER, folder)
    with pytest.raises(InputError, match="refuses"):
        train(PAPER, folder, overrides={"policy_kwargs": {"depth": 3}}, overwrite=True)
    assert (folder / "run.json").read_bytes() == before

    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="not a run folder"):
        train(PAPER, tmp_path, overrides=TINY)
    train(PAPER, tmp_path, overrides=TINY, overwrite=True, tensorboard=True)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert b"validation/mean_jobs" in next((tmp_path / "tensorboard").iterdir()).read_bytes()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("weights.safetensors", lambda old: old[:100], "damaged"),
        ("run.json", lambda old: old[:100], "not valid JSON"),
        ("run.json", lambda old: json.dumps(json.loads(old) | {"version": 9}).encode(), "upgrade"),
        (
            "run.json",
            lambda old: json.dumps(json.loads(old) | {"inputs": 9}).encode(),
            "do not fit",
        ),
        ("run.json", lambda old: json.dumps(json.loads(old) | {"seed": "x"}).encode(), "seed"),
    ],
)
def test_a_damaged_folder_is_named(folder, tmp_path, name, content, message):
    copy = shutil.copytree(folder, tmp_path / "copy")
    (copy / name).write_bytes(content((copy / name).read_bytes()))
    with pytest.raises(InputError, match=message):
        load_agent(copy)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"algo": "pop"}, "did you mean 'ppo'"),
        ({"overrides": {"learning_rat": 1}}, "did you mean 'learning_rate'"),
        ({"overrides": {"gamma": 1.5}}, "gamma: must be a number from 0 to 1"),
        ({"overrides": {"n_epochs": "many"}}, "n_epochs: must be a whole number"),
        ({"overrides": {"ent_coef": float("nan")}}, "ent_coef: must be finite"),
        ({"overrides": {"steps": 0}}, "steps"),
        ({"overrides": {"features": ["age"]}}, "did you mean 'ages'"),
        ({"regime": "plain", "overrides": {"scaling": True}}, "takes no aids"),
    ],
)
def test_bad_settings_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        resolve_settings(PAPER, **arguments)


@pytest.mark.parametrize(
    ("regime", "allowed"),
    [("plain", set()), ("scratch", {"static-tuned"}), ("guided", {"static-tuned", "diffusion"})],
)
def test_each_regime_uses_only_what_it_may(regime, allowed, tmp_path, monkeypatch):
    used, make = set(), recipe.make_baseline
    monkeypatch.setattr(recipe, "make_baseline", lambda name, s: used.add(name) or make(name, s))
    quick = TINY | {"n_steps": 16, "batch_size": 1024}
    agent = train(PAPER, tmp_path, regime=regime, overrides=quick)
    assert used == allowed
    assert bool(agent.note) == (regime != "plain")
    if (
        regime == "guided"
    ):  # The warm start is close to the diffusion policy, not to the static one.
        assert agent.settings.warm_start and evaluate(PAPER, agent).stable


@pytest.mark.parametrize(
    ("algo", "overrides"),
    [
        ("ppo", {"target_kl": "small"}),
        ("ppo", {"policy_kwargs": {"optimizer_class": "LBFGS"}}),
        ("dqn", {"train_freq": [1, "episode"]}),
        ("dqn", {"optimize_memory_usage": True}),
    ],
)
def test_arguments_that_would_fail_later_are_refused_at_once(algo, overrides, tmp_path):
    with pytest.raises(InputError, match=f"{algo} refuses these settings"):
        train(PAPER, tmp_path / "run", algo=algo, overrides=TINY | overrides)
    assert not (tmp_path / "run").exists()


@pytest.mark.filterwarnings("ignore:Training ended")
@pytest.mark.parametrize("algo", ["ppo", "ars"])
def test_training_never_sees_the_held_out_part_of_a_trace(algo, tmp_path):
    short = {"steps": 50_000, "episode_jobs": 200, "validation_jobs": 2000}
    overrides = (TINY if algo == "ppo" else short) | {"features": ["ages"]}
    generator = np.random.default_rng(0)
    times, sizes = generator.exponential(1, 600).cumsum(), generator.exponential(0.7, 600)
    agents = []
    for name, held_out in (("a", sizes[300:]), ("b", sizes[300:][::-1] / 2)):
        scenario = Scenario(
            server={"rates": [1.0, 1.2, 1.1, 0.5]},
            arrivals={"distribution": "trace"},
            sizes={"distribution": "trace"},
            trace={"times": times, "sizes": np.append(sizes[:300], held_out), "holdout": 0.5},
        )
        agents.append(train(scenario, tmp_path / name, algo=algo, overrides=overrides))
        assert agents[-1].scenario.fingerprint() == scenario.fingerprint()
    assert agents[0].curve == agents[1].curve
    assert weights(agents[0].folder) == weights(agents[1].folder)
