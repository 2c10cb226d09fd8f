"""Habits of Stable-Baselines3's users: each gets the right figure, or is told what to write."""

import warnings
from collections import OrderedDict
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
import yaml
from sb3_contrib import ARS
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import CheckpointCallback
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

from sdlps_agents import (
    AidedPolicy,
    Judge,
    MeanJobsLogger,
    RewardScaling,
    SdLPSVecEnv,
    StableLevels,
    load_model,
    make_vec_env,
)
from sdlps_agents.stored.normalisers import is_tied
from sdlps_baselines import evaluate
from sdlps_cli.benchmark.planning import plan_cells
from sdlps_cli.benchmark.suite import Suite
from sdlps_cli.benchmark.work import run_cell
from sdlps_cli.policies import pinned_model, relocated_model, resolve_policy
from sdlps_gym import InputError, SdLPSEnv, TablePolicy, load_scenario, seeds, simulate, tabulate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PAPER, LEVEL_3 = load_scenario("paper-scv4-0.8"), 2.90388
IDS = ["SdLPS-v0", "SdLPSInterval-v0"]
SHORT = {PPO: {"n_steps": 32, "batch_size": 32, "n_epochs": 1}, DQN: {}, ARS: {"n_delta": 1}}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def always(action, env):
    model = PPO("MlpPolicy", env, seed=0, **SHORT[PPO])
    model.policy.action_net.bias.data[action] = 99
    return model


def trained(env, algorithm=PPO, steps=64, seed=0):
    return algorithm("MlpPolicy", env, seed=seed, **SHORT[algorithm]).learn(steps)


class Capped(gymnasium.ActionWrapper):
    def action(self, action):
        return min(action, 3)


class Opaque(gymnasium.Wrapper):
    def step(self, action):
        return super().step(min(action, 3))


def plain_batch():
    return gymnasium.make_vec("SdLPS-v0", 2, autoreset_mode="same_step")


CHANGING = {
    "Capped": lambda: gymnasium.wrappers.ClipReward(Capped(SdLPSEnv()), -9, 0),
    "TransformObservation": lambda: gymnasium.wrappers.TransformObservation(
        SdLPSEnv(), np.sqrt, None
    ),
    "TransformAction": lambda: SdLPSVecEnv(
        gymnasium.wrappers.vector.TransformAction(plain_batch(), lambda a: np.minimum(a, 3))
    ),
    "VectorAidWrapper": lambda: VecNormalize(make_vec_env(aids=[StableLevels(1, 3)])),
}


@pytest.mark.parametrize("name", CHANGING)
def test_a_wrapper_that_changes_actions_or_observations_is_refused(name):
    with pytest.raises(InputError, match=f"trained through {name}.*def policy"):
        evaluate(PAPER, always(8, CHANGING[name]()))


def test_a_wrapper_in_another_process_is_refused():
    env = SubprocVecEnv([lambda: Capped(SdLPSEnv())], "fork")
    try:
        with pytest.raises(InputError, match="trained through an ActionWrapper"):
            evaluate(PAPER, always(8, env))
    finally:
        env.close()


def test_the_advice_about_wrappers_gives_the_right_figure():
    wrapper, fence = Capped(SdLPSEnv()), StableLevels(1, 3)
    model = always(8, wrapper)

    def policy(observation):
        return wrapper.action(model.predict(observation, deterministic=True)[0])

    policy.memoryless = True  # This spares the trial, which would take a while.
    assert (tabulate(policy, PAPER, 20).levels == 3).all()
    aided = AidedPolicy(always(8, make_vec_env(aids=[fence])), fence)
    assert evaluate(PAPER, aided).mean_jobs == pytest.approx(LEVEL_3, rel=1e-5)


def test_a_wrapper_that_cannot_be_tried_is_named_and_one_of_rewards_is_not():
    with pytest.warns(UserWarning, match="trained through Opaque"):
        evaluate(PAPER, always(8, Opaque(SdLPSEnv())))
    for env in (
        make_vec_env(aids=[RewardScaling(2)]),
        gymnasium.wrappers.ClipReward(SdLPSEnv(), -9, 0),
    ):
        assert evaluate(PAPER, always(3, env)).mean_jobs == pytest.approx(LEVEL_3, rel=1e-5)


def episode(env, action):
    """The observations up to the end of the present episode, and the next one's first."""
    steps = [env.step(action)]
    while not steps[-1][2].all():
        steps.append(env.step(action))
    return np.array([seen for seen, *_ in steps])


@pytest.mark.parametrize("env_id", IDS)
def test_a_curriculum_takes_effect_at_the_next_reset(env_id):
    def make(scenario, steps, **more):
        return make_vec_env(scenario, 2, seed=0, env_id=env_id, max_episode_steps=steps, **more)

    action, start = np.array([1, 1]), {"waiting": 6}
    env, unchanged = make("bursty", 9), make("bursty", 9)
    env.reset(), unchanged.reset()
    env.set_attr("max_episode_steps", 5), env.set_attr("start", start)
    env.set_attr("scenario", "paper-scv19-0.9", indices=1)
    assert [each.name for each in env.get_attr("scenario")] == ["bursty", "bursty"]
    np.testing.assert_array_equal(episode(env, action)[:-1], episode(unchanged, action)[:-1])
    assert [each.name for each in env.get_attr("scenario")] == ["bursty", "paper-scv19-0.9"]
    fresh = make(["bursty", "paper-scv19-0.9"], 5, start=start)
    env.seed(0), env.reset(), fresh.reset()
    np.testing.assert_array_equal(found := episode(env, action), episode(fresh, action))
    assert len(found) == 5


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("features", ["ages"], "features: cannot be set"),
        ("max_steps", 5, "did you mean 'max_episode_steps'"),
        ("max_episode_steps", 0, "max_episode_steps: must be"),
        ("scenario", "database", "the spaces are for 13"),
        ("scenario", "bursti", "bursty"),
        ("interval", -1, "interval: "),
    ],
)
@pytest.mark.parametrize("env_id", IDS)
def test_what_cannot_be_set_raises(env_id, name, value, message):
    with pytest.raises(InputError, match=message):
        make_vec_env(env_id=env_id).set_attr(name, value)


def test_a_single_environment_takes_a_new_scenario_and_interval():
    env = gymnasium.make("SdLPSInterval-v0", scenario="shifting-mix")
    env.reset(seed=0)
    env.set_wrapper_attr("scenario", PAPER), env.set_wrapper_attr("interval", 40.0)
    fresh = gymnasium.make("SdLPSInterval-v0", scenario=PAPER, interval=40.0)
    env.reset(seed=1), fresh.reset(seed=1)
    np.testing.assert_equal(env.step([-1]), fresh.step([-1]))


@pytest.mark.parametrize("name", ["weights.pt", "agent.bin", "net.py:network"])
def test_a_bare_network_is_told_what_to_write(name):
    network = torch.nn.Linear(3, 14)
    torch.save(network.state_dict(), name.replace(":", "-"))
    Path("net.py").write_text("import torch\nnetwork = torch.nn.Linear(3, 14)")
    for attempt in (lambda: evaluate(PAPER, network), lambda: resolve_policy(name, PAPER)):
        with pytest.raises(InputError, match=r"def policy\(observation\): return int\(network"):
            attempt()


def emptied(model):
    """As when the queue happened to be empty at the model's last step."""
    if not isinstance(model, ARS):
        model._last_obs[:] = 0
    return model


@pytest.mark.parametrize("algorithm", SHORT)
def test_another_run_s_normaliser_is_not_applied_to_a_plain_model(algorithm):
    trained(VecNormalize(make_vec_env(max_episode_steps=32))).get_env().save("vecnormalize.pkl")
    emptied(trained(make_vec_env(max_episode_steps=32), algorithm)).save("plain.zip")
    with pytest.warns(UserWarning, match="vecnormalize.pkl is not used"):
        assert load_model("plain.zip").normaliser_file is None


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_a_scaled_model_takes_its_own_normaliser_and_asks_about_another(algorithm):
    for seed in (0, 1):
        model = trained(VecNormalize(make_vec_env(n_envs=4)), algorithm, 2048, seed)
        model.save(f"model{seed}.zip"), model.get_env().save("vecnormalize.pkl")
    assert load_model("model1.zip").normaliser_file == Path("vecnormalize.pkl")
    with pytest.raises(InputError, match=r"model0\.zip,normaliser=vecnormalize\.pkl"):
        load_model("model0.zip")
    assert load_model("model0.zip", normaliser="vecnormalize.pkl").normaliser_file


def test_a_normaliser_that_a_callback_saved_is_tied_and_stays_so_on_a_worker():
    saving = CheckpointCallback(400, ".", "m", save_vecnormalize=True)
    PPO("MlpPolicy", VecNormalize(make_vec_env(n_envs=2)), **SHORT[PPO]).learn(800, saving)
    Path("m_vecnormalize_800_steps.pkl").rename("vecnormalize.pkl")
    name = pinned_model("m_800_steps.zip", load_model("m_800_steps.zip"))
    assert relocated_model(name) == "m_800_steps.zip,normaliser=vecnormalize.pkl"


def test_a_normaliser_one_step_ahead_is_tied_even_while_a_queue_runs_away():
    farthest = 0
    for seed in range(20):
        env = VecNormalize(make_vec_env(n_envs=2, seed=seed))
        env.reset()
        seen = [env.step(a)[0] for a in np.random.default_rng(seed).integers(14, size=(200, 2))]
        model = {"_last_obs": seen[-2], "num_timesteps": 400}
        assert is_tied(Path("vecnormalize.pkl"), Path("m.zip"), env, model), seed
        farthest = max(farthest, seen[-2].max())
    assert farthest > 4  # spreads from the mean, so some queue did run away


@pytest.mark.parametrize("algorithm", SHORT)
def test_normalised_rewards_alone_raise_no_warning(algorithm):
    env = VecNormalize(make_vec_env(max_episode_steps=32), norm_obs=False)
    model = emptied(trained(env, algorithm))
    model.save("model.zip")
    if algorithm is ARS:  # Its file alone is the same with and without scaled observations.
        env.save("vecnormalize.pkl")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        tabulate(model, PAPER, 8)
        assert load_model("model.zip", PAPER).note == ""


@pytest.mark.long
def test_the_judge_keeps_the_best_model_on_common_jobs():
    model, judge = always(3, VecNormalize(make_vec_env())), Judge(PAPER, "out", 32, jobs=200_000)
    for level in (12, 6, 3, 1):  # Level 12 cannot carry the load.
        model.policy.action_net.bias.data[:] = 99 * (torch.arange(14) == level)
        model.learn(32, judge, reset_num_timesteps=False)
    run = {"jobs": 200_000, "seed": seeds.derive("validation", 0)}
    costs = [simulate(PAPER, TablePolicy.static(k, 13), **run).mean_jobs for k in (12, 6, 3, 1)]
    assert [point["mean_jobs"] for point in judge.curve] == costs and costs[0] is None
    assert judge.curve[1]["gap_to_static"] == pytest.approx(costs[1] / costs[2] - 1)
    best = load_model("out/best_model.zip")
    assert best.normaliser_file.name == "best_model_vecnormalize.pkl"
    assert evaluate(PAPER, best).mean_jobs == pytest.approx(LEVEL_3, rel=1e-5)
    with pytest.raises(InputError, match="exists"):
        Judge(PAPER, "out", 32)


@pytest.mark.parametrize(
    ("every", "reset", "steps"),
    [(32, True, [32, 64] * 2), (32, False, [32, 64, 96, 128]), (100, True, [64, 64])],
)
def test_the_judge_sees_every_checkpoint_of_a_second_run(every, reset, steps):
    model, judge = always(3, make_vec_env()), Judge(PAPER, "out", every, jobs=2000)
    for _ in range(2):
        model.learn(64, judge, reset_num_timesteps=reset)
    assert [point["steps"] for point in judge.curve] == steps


def zoo_run(config, place="SdLPS-v0"):
    """The files that RL Zoo leaves, with these settings."""
    Path(place).mkdir(exist_ok=True)
    model = trained(VecNormalize(make_vec_env()))
    model.save("SdLPS-v0.zip"), model.save("best_model.zip")
    model.get_env().save(f"{place}/vecnormalize.pkl")
    settings = OrderedDict(config, gamma=0.9, normalize=True, policy_kwargs={"fn": torch.nn.ReLU})
    Path(place, "config.yml").write_text(yaml.dump(settings))
    Path(place, "args.yml").write_text(yaml.dump(OrderedDict(algo="ppo")))


@pytest.mark.parametrize(
    ("config", "place", "named"),
    [
        ({"env_wrapper": "mine.Logs"}, "SdLPS-v0", "mine.Logs"),
        ({"env_wrapper": ["gymnasium.wrappers.ClipReward", {"a.B": {"c": 1}}]}, ".", "a.B"),
        ({"vec_env_wrapper": [Capped, "a.TimeLimit"]}, "SdLPS-v0", r"\S*Capped, a.TimeLimit"),
        ({"env_wrapper": {"mine.Logs": {"base": 2}}}, "Mine-v0", "mine.Logs"),
    ],
)
def test_a_wrapper_that_the_zoo_names_is_warned_of(config, place, named):
    zoo_run(config, place)
    for name in ("SdLPS-v0.zip", "best_model.zip"):
        with pytest.warns(UserWarning, match=f"trained through {named}, and it is evaluated"):
            assert "figures may be wrong" in load_model(name).note


def test_the_warning_reaches_a_benchmark_s_report():
    zoo_run({"env_wrapper": "mine.Logs"}, "SdLPS-v0")
    suite = Suite(scenarios=[PAPER], policies=["best_model.zip"], jobs=1000)
    with pytest.warns(UserWarning, match="trained through"):
        cell = plan_cells(suite, {}, Path("runs"))[-1]
    assert "trained through mine.Logs" in run_cell(cell)[0].note


def test_the_zoo_s_settings_are_never_run_and_harmless_ones_raise_no_warning():
    zoo_run({"env_wrapper": [{"gymnasium.wrappers.TimeLimit": {"n": 9}}], "vec_env_wrapper": None})
    config = Path("SdLPS-v0/config.yml")
    config.write_text(config.read_text() + "  - [x, !!python/object/apply:os.mkdir [ran]]\n")
    assert "config.yml" not in load_model("best_model.zip", PAPER).note
    assert not Path("ran").exists()
    for damaged in ("- - - [", "text", "- 3"):
        config.write_text(damaged)
        with pytest.warns(UserWarning, match="config.yml cannot be read"):
            load_model("best_model.zip")


@pytest.mark.parametrize("env_id", IDS)
def test_each_step_s_info_is_that_of_the_single_environment(env_id):
    ours = make_vec_env(n_envs=2, seed=3, env_id=env_id, max_episode_steps=4)
    theirs = DummyVecEnv([lambda: gymnasium.make(env_id, max_episode_steps=4)] * 2)
    theirs.seed(3), theirs.reset(), ours.reset()
    for _ in range(9):
        for mine, other in zip(*(e.step(np.array([1, 1]))[3] for e in (ours, theirs)), strict=True):
            shared = other.keys() - {"terminal_observation", "TimeLimit.truncated"}
            assert "duration" in shared
            assert {key: mine[key] for key in shared} == {key: other[key] for key in shared}


@pytest.mark.parametrize("native", [True, False])
def test_training_logs_show_mean_jobs_whatever_is_done_to_the_rewards(native):
    env = make_vec_env(seed=0, aids=[RewardScaling(7)]) if native else DummyVecEnv([SdLPSEnv])
    model = always(3, VecNormalize(env))
    model.set_logger(configure("logs", ["csv"]))
    model.learn(64, MeanJobsLogger(PAPER, every=64))
    logged = np.genfromtxt("logs/progress.csv", delimiter=",", names=True, deletechars="")[-1]
    plain = SdLPSEnv(PAPER)
    plain.reset(seed=0)
    rewards, _, _, infos = zip(*(plain.step(3)[1:] for _ in range(64)), strict=True)
    mean_jobs = -sum(rewards) / infos[-1]["clock"]
    assert logged["rollout/mean_jobs"] == pytest.approx(mean_jobs)
    assert logged["rollout/gap_to_static"] == pytest.approx(mean_jobs / LEVEL_3 - 1, abs=1e-5)
