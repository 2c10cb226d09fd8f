"""Users' own SB3 models, against what each does in the environment that it was trained in."""

import pickle
import shutil
import zipfile
from pathlib import Path
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
import torch
from sb3_contrib import ARS, QRDQN, TRPO, MaskablePPO, RecurrentPPO
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from sdlps_agents import AdmitOrHold, AidedPolicy, ModelPolicy, load_model, make_vec_env
from sdlps_baselines import evaluate
from sdlps_cli.policies import (
    model_files,
    policy_kind,
    rebased_model,
    relocated_model,
    resolve_policy,
)
from sdlps_gym import InputError, SdLPSVectorEnv, TablePolicy, load_scenario, simulate, tabulate
from sdlps_gym.policies.adapting import as_policy
from sdlps_gym.policies.resolving import resolve

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PAPER = load_scenario("paper-scv4-0.8")
SHORT = {"n_steps": 16, "batch_size": 32}
ALGORITHMS = {
    PPO: SHORT | {"n_epochs": 1},
    A2C: {},
    DQN: {"buffer_size": 100},
    QRDQN: {"buffer_size": 100},
    TRPO: SHORT,
    ARS: {"n_delta": 1},
    MaskablePPO: SHORT | {"n_epochs": 1},
    RecurrentPPO: SHORT | {"n_epochs": 1, "policy_kwargs": {"lstm_hidden_size": 8}},
}


class Exploring(A2C):
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return super().predict(observation, deterministic=False)


def busy(**arguments):
    return make_vec_env(PAPER, 2, seed=0, start={"waiting": 12}, max_episode_steps=20, **arguments)


def trained(env, algorithm=PPO):
    """A model that has met its environment, with weights that make its levels vary."""
    network = "MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy"
    model = algorithm(network, env, seed=0, **ALGORITHMS[algorithm]).learn(32)
    with torch.no_grad():
        for weights in model.policy.parameters():
            weights.normal_(0, 0.5 if weights.ndim > 1 else 0.05)
    if normaliser := model.get_vec_normalize_env():
        normaliser.training = False
    return model


def assert_acts_as_in_training(model, policy):
    env, state, memory = model.get_env(), None, None
    plain = SdLPSVectorEnv(2, PAPER, policy.features, {"waiting": 12}, 20, "same_step")
    env.seed(5)
    seen, observations, starts, taken = env.reset(), plain.reset(seed=5)[0], np.ones(2, bool), set()
    for _ in range(50):
        masks = {"action_masks": get_action_masks(env)} if isinstance(model, MaskablePPO) else {}
        actions, state = model.predict(seen, state, starts, deterministic=True, **masks)
        levels, memory = policy.predict(observations, memory, starts)
        np.testing.assert_array_equal(levels, actions)
        observations, (seen, _, starts, _) = plain.step(levels)[0], env.step(actions)
        taken.update(levels)
    assert len(taken) > 1


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def normalised():
    return trained(VecNormalize(busy()))


def save(model, name, normaliser):
    Path(normaliser).parent.mkdir(parents=True, exist_ok=True)
    model.get_vec_normalize_env().save(normaliser)
    model.save(name)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_algorithm_acts_as_in_training_from_memory_and_from_its_file(algorithm):
    model = trained(VecNormalize(busy()), algorithm)
    save(model, "model.zip", "vecnormalize.pkl")
    for policy in (as_policy(model), resolve_policy("model.zip", PAPER)):
        assert_acts_as_in_training(model, policy)
        assert (tabulate(policy, PAPER, 20) is None) == (algorithm is RecurrentPPO)
    Path("vecnormalize.pkl").unlink()
    with pytest.warns(UserWarning, match="trained on scaled observations"):
        assert "normaliser=" in resolve_policy("model.zip", PAPER).note


def test_a_normalised_model_gets_the_figure_of_its_own_table():
    model = trained(VecNormalize(busy()))
    with torch.no_grad():
        model.policy.action_net.bias[[0, 1, *range(7, 14)]] = -100  # Only stable levels are left.
    serving, waiting = np.divmod(np.arange(14 * 2000), 2000)
    proxy = PAPER.mean_residual_size * serving + PAPER.mean_size * waiting
    states = np.column_stack((serving, waiting, proxy)).astype(np.float32)
    right, raw = (
        TablePolicy(model.predict(seen, deterministic=True)[0].reshape(14, -1))
        for seen in (model.get_env().normalize_obs(states), states)
    )
    found = evaluate(PAPER, model)
    assert found.method == "exact"
    assert found.mean_jobs == pytest.approx(evaluate(PAPER, right).mean_jobs, rel=1e-9)
    assert found.mean_jobs != pytest.approx(evaluate(PAPER, raw).mean_jobs, rel=1e-3)
    runs = [simulate(PAPER, policy, jobs=5000, threads=1) for policy in (model, right)]
    assert runs[0].replicates == runs[1].replicates


@pytest.mark.parametrize(
    ("name", "normaliser", "option"),
    [
        ("a/model.zip", "a/vec_normalize.pkl", ""),
        ("a/ppo-0.8", "a/vecnormalize.pkl", ""),
        ("a/rl_model_500_steps.zip", "a/rl_model_vecnormalize_500_steps.pkl", ""),
        ("a/SdLPS-v0.zip", "a/SdLPS-v0/vecnormalize.pkl", ""),
        ("a/best_model.zip", "a/SdLPS-v0/vecnormalize.pkl", ""),
        ("a/model.zip", "b, c/stats.pkl", ",normaliser=b, c/stats.pkl"),
        ("a/model.zip", "stats.pkl", ",normalizer=stats.pkl"),
    ],
)
def test_the_normaliser_is_found_and_travels_with_its_model(normalised, name, normaliser, option):
    Path("a").mkdir()
    save(normalised, name, normaliser)
    assert policy_kind(name + option) == "model"
    assert model_files(name + option) == [Path(name), Path(normaliser)]
    in_a_suite = rebased_model(name + option, Path.cwd())
    assert model_files(in_a_suite) == [Path.cwd() / name, Path.cwd() / normaliser]
    Path("worker").mkdir()
    for file in model_files(name + option):
        shutil.move(file, "worker")
    policy = resolve_policy(relocated_model(name + option, Path("worker")), PAPER)
    assert policy.note == f"Observations are normalised by {Path(normaliser).name}."
    assert_acts_as_in_training(normalised, policy)


def test_a_normaliser_that_may_be_another_models_is_not_taken_silently(normalised):
    save(normalised, "model.zip", "vecnormalize.pkl")
    plain = trained(busy())
    plain.save("plain.zip")
    with pytest.warns(UserWarning, match="vecnormalize.pkl is not used"):
        assert_acts_as_in_training(plain, load_model("plain.zip", PAPER))
    assert resolve_policy("plain.zip,normaliser=none", PAPER).note == ""

    later = trained(VecNormalize(busy())).get_vec_normalize_env()
    later.obs_rms.count = 5000
    later.save("vec_normalize.pkl")
    with pytest.raises(InputError, match=r"may be vecnormalize\.pkl or vec_normalize\.pkl"):
        load_model("model.zip")
    assert "about 5,000 steps" in load_model("model.zip", normaliser="vec_normalize.pkl").note


def test_a_model_that_sb3_loaded_without_its_normaliser_warns(normalised):
    save(normalised, "model.zip", "stats.pkl")
    model = PPO.load("model.zip")
    with pytest.warns(UserWarning, match="trained on scaled observations"):
        assert "scaled observations" in tabulate(model, PAPER, 5).note
    assert_acts_as_in_training(normalised, ModelPolicy(model, "stats.pkl"))


def test_normalised_rewards_need_no_normaliser():
    model = trained(VecNormalize(busy(), norm_obs=False))
    model.save("model.zip")
    assert_acts_as_in_training(model, load_model("model.zip", PAPER))


@pytest.mark.parametrize(
    ("make", "shape", "option"),
    [
        (lambda: VecFrameStack(VecNormalize(busy()), 4), 12, "frames=4"),
        (lambda: VecNormalize(VecFrameStack(busy(), 2)), 6, "frames=2"),
        (
            lambda: VecNormalize(busy(features=["ages", "arrival_rate"])),
            17,
            "features=ages+arrival_rate",
        ),
    ],
)
def test_another_shape_is_named_with_a_remedy_that_works(make, shape, option):
    model = trained(make())
    save(model, "model.zip", "vecnormalize.pkl")
    message = rf"shape \({shape},\), and is given shape \(3,\).*{option.partition('ages')[0]}"
    for attempt in (evaluate, simulate):
        with pytest.raises(InputError, match=message):
            attempt(PAPER, model)
    with pytest.raises(InputError, match=message):
        resolve_policy("model.zip", PAPER)
    policy = resolve_policy(f"model.zip,{option}", PAPER)
    assert_acts_as_in_training(model, policy)
    assert tabulate(policy, PAPER, 5) is None


def test_a_users_own_code_around_a_model_is_tried_out():
    model = trained(busy())

    def asks(seen, **_):
        return model.predict(seen, deterministic=True)

    def samples(seen, **_):
        return model.predict(seen, deterministic=False)

    expected = tabulate(model, PAPER, 20).levels
    for honest in (SimpleNamespace(predict=asks), AidedPolicy(model)):
        np.testing.assert_array_equal(tabulate(honest, PAPER, 20).levels, expected)
    for random in (SimpleNamespace(predict=samples), AidedPolicy(Exploring("MlpPolicy", busy()))):
        assert resolve(random, PAPER).why_no_table == "draws random numbers"
    assert tabulate(Exploring("MlpPolicy", busy()), PAPER, 20) is None


def test_actions_that_are_not_levels_are_refused():
    model = PPO("MlpPolicy", busy(aids=[AdmitOrHold(13)]), **SHORT)
    with pytest.raises(InputError, match=r"has 2 actions.*AidedPolicy"):
        evaluate(PAPER, model)
    with pytest.raises(InputError, match="needs a Box and a Discrete"):
        evaluate(PAPER, PPO("MlpPolicy", "Pendulum-v1", n_steps=64))


def test_maskable_ppo_runs_on_the_single_environment_and_is_evaluated_with_masks():
    model = trained(gymnasium.make("SdLPS-v0", start={"waiting": 12}), MaskablePPO)
    levels = tabulate(model, PAPER, 20).levels
    serving, waiting = np.indices(levels.shape)
    assert ((serving <= levels) & (levels <= np.maximum(serving + waiting, 1))).all()
    only_three = ModelPolicy(model, masks=lambda seen: np.tile(np.arange(14) == 3, (len(seen), 1)))
    assert evaluate(PAPER, only_three).mean_jobs == pytest.approx(2.90388, rel=1e-5)


def test_loading_leaves_the_global_generators_seed_alone(normalised):
    save(normalised, "model.zip", "vecnormalize.pkl")
    draws = [load_model("model.zip") and np.random.random() for _ in range(2)]  # noqa: NPY002
    assert draws[0] != draws[1]


@pytest.mark.parametrize(
    ("name", "problem"),
    [
        ("gone.zip", "gone.zip: no such file"),
        ("cut.zip", "cut.zip: is damaged"),
        ("book.zip", "book.zip: .* not saved by Stable-Baselines3"),
        ("model.zip,normaliser=gone.pkl", "gone.pkl: no such file"),
        ("model.zip,normaliser=cut.zip", "cut.zip: cannot be read as a saved VecNormalize"),
        ("model.zip,normaliser=list.pkl", "holds a list"),
        ("model.zip,normaliser=wide.pkl", r"normaliser: is not for observations of shape \(3,\)"),
        ("model.zip,normaliser=", "needs a value"),
        ("model.zip,frame=2", "did you mean 'frames'"),
        ("model.zip,frames=two", "frames: must be a whole number"),
        ("model.zip,features=age", "did you mean 'ages'"),
    ],
)
def test_a_bad_file_or_option_is_named(normalised, name, problem):
    save(normalised, "model.zip", "vecnormalize.pkl")
    Path("cut.zip").write_bytes(Path("model.zip").read_bytes()[:2000])
    Path("list.pkl").write_bytes(pickle.dumps([]))
    VecNormalize(busy(features=["ages"])).save("wide.pkl")
    with zipfile.ZipFile("book.zip", "w") as book:
        book.writestr("sheet.xml", "")
    with pytest.raises(InputError, match=problem):
        resolve_policy(name, PAPER)
