"""Learning with no model: the survey, the search, and the proof that neither looks inside."""

from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from stable_baselines3.common.logger import Logger

from sdlps_agents import load_agent, resolve_settings, train
from sdlps_agents.aids.twin import TwinRewards
from sdlps_agents.search.ars import SearchView
from sdlps_agents.search.survey import Survey
from sdlps_agents.training.model_free import ModelFreeRecipe
from sdlps_baselines import approximate_mean_jobs, best_static_level, evaluate
from sdlps_gym import (
    InputError,
    Scenario,
    SdLPSEnv,
    SdLPSVectorEnv,
    TablePolicy,
    load_scenario,
    simulate,
)
from sdlps_gym.simulation.episodes import CompiledEpisodes, Episodes

pytestmark = pytest.mark.filterwarnings("ignore:Training ended", "ignore:No stable level")

TINY = {"steps": 200_000, "episode_jobs": 500, "validation_jobs": 20_000, "checkpoints": 3}
EVERYTHING = ("ages", "arrival_rate", "workload", "system", "phase", "speed", "last_event")


def sealed(inner):
    """An environment with nothing but Gymnasium's interface: the queue is in a closure."""

    class Sealed(gymnasium.Env):
        observation_space, action_space = inner.observation_space, inner.action_space

        def reset(self, *, seed=None, options=None):
            assert options is None
            return inner.reset(seed=seed)

        def step(self, action):
            return inner.step(action)

    return Sealed()


@pytest.mark.parametrize(
    ("scenario", "features"), [("bursty", ("ages", "arrival_rate")), ("shifting-mix", ("speed",))]
)
def test_search_needs_nothing_but_gymnasiums_interface(scenario, features, monkeypatch):
    monkeypatch.setattr("sdlps_agents.search.survey._SHORT_EPISODES", 2)
    monkeypatch.setattr("sdlps_agents.search.survey._LONG_EPISODES", 1)
    short = {"features": features, "episode_jobs": 100, "n_delta": 3, "validation_jobs": 1000}
    settings = resolve_settings(scenario, "ars", overrides=short)
    found = []
    for episodes in (
        Episodes(sealed(SdLPSEnv(scenario, features))),
        CompiledEpisodes(scenario, features),
    ):
        recipe = ModelFreeRecipe(episodes, None, settings, seed=3)
        model = recipe.model()
        torch.manual_seed(0)
        scores = model.scores(torch.randn(6, model.n_params))
        model.set_logger(Logger(None, []))
        model.learn(2000)
        validated = recipe.validate(model.inputs.policy(model.weights))
        found.append([*scores, *model.weights, *validated, model.num_timesteps, episodes.steps])
        assert len(set(scores)) > 3 and model.weights.abs().max() > 0
    np.testing.assert_allclose(*found, rtol=1e-5)


def test_ppo_keeps_to_levels_that_it_saw_carry_the_load():
    settings = resolve_settings("database", "ppo", "model-free", {"episode_jobs": 2000})
    levels = ModelFreeRecipe(CompiledEpisodes("database"), None, settings, seed=0).policy_aids[-1]
    assert levels.lowest < 9 < levels.highest
    assert {levels.lowest, levels.highest} <= set(load_scenario("database").stable_levels)


@pytest.mark.parametrize("level", [3, 6])
def test_the_twin_pays_the_job_time_saved_on_the_same_jobs(level):
    batches = (SdLPSVectorEnv(4, "bursty", max_episode_steps=None) for _ in range(2))
    env, paid, arrivals = TwinRewards(*batches, level=3), np.zeros(4), np.zeros(4)
    env.reset(seed=10)
    while arrivals.min() < 1200:
        _, rewards, _, _, info = env.step(np.full(4, level))
        paid += rewards * (arrivals < 1200)
        arrivals += info["event"] == 1
    tables = [TablePolicy.static(each, 13) for each in (3, level)]
    twin, own = CompiledEpisodes("bursty").play(tables, range(10, 14), 1200)[0]
    np.testing.assert_allclose(paid, twin - own, atol=1e-6)
    assert paid.any() == (level != 3)


@pytest.mark.parametrize(
    "server",
    [
        load_scenario("database").server,
        {"curve": "usl", "rate": 0.1, "contention": 0.01, "coherency": 1e-4, "levels": 600},
    ],
)
def test_the_survey_measures_what_the_model_would_say(server):
    sizes = {"distribution": "degenerate-hyperexponential", "mean": 40.0, "scv": 4}
    queue = Scenario(server=server, arrivals={"rate": 1e-9}, sizes=sizes).with_load(0.8)
    survey = Survey(CompiledEpisodes(queue), (), 4000, seed=0)
    best = approximate_mean_jobs(queue, best_static_level(queue))
    assert approximate_mean_jobs(queue, survey.level) == pytest.approx(best, rel=0.01)
    assert survey.settles and survey.mean_jobs == pytest.approx(best, rel=0.05)
    assert survey.arrival_rate == pytest.approx(queue.arrival_rate, rel=0.01)
    assert (survey.mean_size, survey.mean_residual_size) == pytest.approx((40, 100), rel=1e-5)


@pytest.mark.parametrize("features", [(), EVERYTHING, ("completions",)])
def test_sb3s_own_policy_plays_the_episode_that_the_compiled_rule_plays(features):
    settings = resolve_settings("shifting-mix", "ars", None, TINY | {"features": features})
    episodes = CompiledEpisodes("shifting-mix", features)
    model = ModelFreeRecipe(episodes, None, settings, seed=0).model()
    weights = np.random.default_rng(0).normal(size=model.n_params).astype(np.float32)
    weights[0] = -5  # Far enough below the starting level for a short episode to have a queue.
    model.policy.load_from_vector(weights)
    env = SearchView(SdLPSEnv("shifting-mix", features), model.inputs)
    observation, arrivals, job_time = env.reset(seed=5)[0], 0, 0.0
    while arrivals < 400:
        observation, reward, _, _, info = env.step(model.predict(observation)[0])
        arrivals, job_time = arrivals + (info["event"] == 1), job_time - reward
    policies = [model.inputs.policy(w) for w in (weights, 0 * weights)]
    learned, static = episodes.play(policies, [5], 400)[0][:, 0]
    assert learned == pytest.approx(job_time, rel=1e-9) and learned != static


def test_search_closes_most_of_the_gap(tmp_path):
    short = {"steps": 60_000_000, "episode_jobs": 5000, "validation_jobs": 1_000_000}
    agent = train("paper-scv19-0.9", tmp_path, algo="ars", overrides=short | {"checkpoints": 1})
    found = evaluate("paper-scv19-0.9", agent)
    assert found.method == "exact" and found.mean_jobs < 1.01 * 14.222  # The best level: +4.4%.
    assert not agent.uses_model and not agent.note and agent.steps > 60_000_000


def test_a_search_resumes_to_the_same_weights(tmp_path):
    def interrupt(done, total):
        if done > total / 2:
            raise KeyboardInterrupt

    run = {"algo": "ars", "overrides": TINY | {"features": ["arrival_rate"], "n_delta": 4}}
    whole = train("bursty", tmp_path / "whole", **run)
    with pytest.raises(KeyboardInterrupt):
        train("bursty", tmp_path / "cut", progress=interrupt, **run)
    seen = []
    cut = train("bursty", tmp_path / "cut", progress=lambda done, _: seen.append(done), **run)
    assert seen[0] == whole.curve[1]["steps"] and cut.curve == whole.curve
    assert len({point["mean_jobs"] for point in cut.curve}) == 4
    assert len({(a.folder / "weights.safetensors").read_bytes() for a in (cut, whole)}) == 1


@pytest.mark.parametrize("algo", ["ars", "ppo"])
def test_a_run_that_gains_nothing_says_so_and_keeps_its_level(algo, tmp_path):
    # With sizes that never vary on a falling curve, nothing beats serving one job at a time.
    sizes = {"distribution": "deterministic", "mean": 1.0}
    queue = load_scenario("paper-scv4-0.8").replace({"sizes": sizes})
    quick = TINY | (
        {"steps": 2048, "envs": 16, "n_steps": 32, "batch_size": 512} if algo == "ppo" else {}
    )
    with pytest.warns(UserWarning, match="no better than level 1"):
        agent = train(queue, tmp_path, algo=algo, regime="model-free", overrides=quick)
    assert "no better than level 1" in load_agent(tmp_path).note
    assert simulate(queue, agent, jobs=5000).mean_jobs == (
        evaluate(queue, "static:1", jobs=5000).mean_jobs
    )


def test_a_load_that_no_level_is_seen_to_carry_is_reported(tmp_path):
    queue = load_scenario("shifting-mix").replace(
        {"server.schedule.durations": [20, 20], "arrivals.rate": 4.1}
    )
    assert not queue.stable_levels
    with pytest.warns(UserWarning, match="No stable level was found"):
        assert "No stable level" in train(queue, tmp_path, algo="ars", overrides=TINY).note


def test_a_very_long_queue_is_served_at_the_starting_level():
    inputs = Survey(CompiledEpisodes("paper-scv4-0.8"), (), 500, seed=0).search_inputs
    reckless = inputs.policy([20, 0, 0, 0])
    seen = [[0, inputs.longest_queue, 0], [0, inputs.longest_queue + 1, 0]]
    assert reckless.predict(seen)[0].tolist() == [13, inputs.level]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"algo": "ars", "regime": "scratch"}, "not a regime of ars"),
        ({"algo": "dqn", "regime": "model-free"}, "not a regime of dqn"),
        ({"algo": "ars", "overrides": {"shaping": "value"}}, "not a setting of ars"),
        ({"algo": "ars", "overrides": {"policy_kwargs": {}}}, "not a setting of ars"),
        ({"algo": "ars", "overrides": {"n_top": 99}}, "n_top: must be a whole number from 1 to"),
        ({"regime": "model-free", "overrides": {"shaping": "rollout"}}, "needs the model"),
        ({"regime": "model-free", "overrides": {"varied_starts": True}}, "needs the model"),
    ],
)
def test_settings_that_do_not_fit_the_regime_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        resolve_settings("bursty", **arguments)


def test_a_stored_search_still_opens():
    agent = load_agent(Path(__file__).parents[2] / "formats" / "run-v2", "shifting-mix")
    assert simulate("shifting-mix", agent, jobs=20_000).mean_jobs == pytest.approx(
        10.1244823, rel=1e-6
    )
