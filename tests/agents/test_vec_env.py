import gymnasium
import numpy as np
import pytest
from sb3_contrib.common.maskable.utils import get_action_masks, is_masking_supported
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize

from sdlps_agents import (
    AdmitOrHold,
    AidWrapper,
    ModelPolicy,
    SdLPSVecEnv,
    StableLevels,
    make_vec_env,
)
from sdlps_baselines import evaluate
from sdlps_gym import InputError, TablePolicy, simulate


def native(count=3):
    options = {"max_episode_steps": 25, "autoreset_mode": "same_step"}
    return SdLPSVecEnv(gymnasium.make_vec("SdLPS-v0", count, **options))


def stock(count=3):
    return DummyVecEnv([lambda: Monitor(gymnasium.make("SdLPS-v0", max_episode_steps=25))] * count)


def test_it_equals_the_stock_vec_env_over_monitored_environments():
    ours, theirs = native(), stock()
    ours.seed(4), theirs.seed(4)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    episodes = 0
    for actions in np.random.default_rng(0).integers(14, size=(60, 3)):
        (*mine, infos), (*other, expected) = ours.step(actions), theirs.step(actions)
        for left, right in zip(mine, other, strict=True):
            np.testing.assert_array_equal(left, right)
        for done, info, wanted in zip(mine[2], infos, expected, strict=True):
            assert ("episode" in info) == done
            if done:
                episodes += 1
                assert info["TimeLimit.truncated"] is wanted["TimeLimit.truncated"] is True
                assert (info["terminal_observation"] == wanted["terminal_observation"]).all()
                assert info["episode"]["l"] == wanted["episode"]["l"]
                assert info["episode"]["r"] == pytest.approx(wanted["episode"]["r"], abs=1e-5)
    assert episodes == 6


def test_evaluate_policy_takes_a_baseline():
    means = []
    for env in (native(), stock()):
        env.seed(0)
        means.append(evaluate_policy(TablePolicy.static(3, 13), env, n_eval_episodes=6)[0])
    assert means[0] == pytest.approx(means[1]) and means[0] < 0


def test_a_users_own_model_is_evaluated_exactly_and_by_simulation():
    model = PPO("MlpPolicy", native(), n_steps=64, seed=0)
    model.policy.action_net.bias.data[3] = 100  # It always picks level 3.
    assert evaluate("paper-scv4-0.8", model).mean_jobs == pytest.approx(2.90388, rel=1e-4)
    runs = [simulate("bursty", p, jobs=20_000) for p in (model, TablePolicy.static(3, 13))]
    assert runs[0].mean_jobs == runs[1].mean_jobs


def test_next_step_autoreset_is_refused():
    with pytest.raises(InputError, match="same_step"):
        SdLPSVecEnv(gymnasium.make_vec("SdLPS-v0", 2))


def test_one_call_gives_the_same_vec_env():
    ours, theirs = make_vec_env(n_envs=3, seed=4, max_episode_steps=25), native()
    theirs.seed(4)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    for _ in range(30):
        np.testing.assert_array_equal(ours.step([3] * 3)[0], theirs.step([3] * 3)[0])


@pytest.mark.filterwarnings("ignore:The environment is already wrapped")
def test_it_works_with_eval_callback_vec_monitor_and_vec_normalize(tmp_path):
    def wrapped():
        return VecNormalize(VecMonitor(make_vec_env(n_envs=2, seed=0, max_episode_steps=25)))

    judge = wrapped()
    judge.training = False
    callback = EvalCallback(judge, n_eval_episodes=2, eval_freq=32, best_model_save_path=tmp_path)
    model = PPO("MlpPolicy", wrapped(), n_steps=32, n_epochs=1, seed=0).learn(64, callback)
    assert [episode["l"] for episode in model.ep_info_buffer] == [25, 25]

    best = PPO.load(tmp_path / "best_model.zip")
    plain = stock(2)
    plain.seed(0)
    expected, _ = evaluate_policy(ModelPolicy(best, judge), plain, n_eval_episodes=2)
    assert callback.best_mean_reward == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("aids", [(), (StableLevels(2, 6),), (AdmitOrHold(13),)])
def test_masks_reach_sb3_through_every_wrapper(aids):
    start = {"start": {"waiting": 5}}
    ours = VecNormalize(make_vec_env(n_envs=3, seed=4, aids=aids, **start))
    theirs = DummyVecEnv([lambda: AidWrapper(gymnasium.make("SdLPS-v0", **start), *aids)] * 3)
    theirs.seed(4), theirs.reset(), ours.reset()
    assert is_masking_supported(ours)
    for actions in np.random.default_rng(0).integers(ours.action_space.n, size=(20, 3)):
        ours.step(actions), theirs.step(actions)
        masks = get_action_masks(ours)
        assert masks.shape == (3, ours.action_space.n)
        np.testing.assert_array_equal(masks, get_action_masks(theirs))
    np.testing.assert_array_equal(ours.env_method("action_masks", indices=1), masks[[1]])


@pytest.mark.parametrize("aids", [(), (AdmitOrHold(13),)])
def test_attributes_are_those_of_one_environment(aids):
    given = {"start": {"in_service": 2}, "render_mode": "ansi"}
    ours = VecNormalize(make_vec_env(n_envs=3, seed=4, aids=aids, **given))
    theirs = DummyVecEnv([lambda: AidWrapper(gymnasium.make("SdLPS-v0", **given), *aids)] * 3)
    theirs.seed(4), theirs.reset(), ours.reset()
    for name in ("action_space", "observation_space", "jobs_in_service", "scenario", "features"):
        assert ours.get_attr(name) == theirs.get_attr(name), name
        asked = "get_wrapper_attr", name
        assert ours.env_method(*asked, indices=1) == theirs.env_method(*asked, indices=1), name
    assert ours.env_method("render", indices=[2]) == theirs.env_method("render", indices=[2])
    assert ours.has_attr("aids") == bool(aids)
    ours.env_method("set_wrapper_attr", "scenario", "bursty", indices=1), ours.reset()
    assert [each.name == "bursty" for each in ours.get_attr("scenario")] == [False, True, False]


def test_each_environment_s_spec_makes_that_environment():
    given = {"scenario": ["paper-scv4-0.9", "bursty"], "max_episode_steps": 25}
    env = SdLPSVecEnv(gymnasium.make_vec("SdLPS-v0", 2, autoreset_mode="same_step", **given))
    made = [gymnasium.make(spec) for spec in env.get_attr("spec")]
    assert [each.unwrapped.scenario.name for each in made] == given["scenario"]
    assert made[1].spec.max_episode_steps == 25
