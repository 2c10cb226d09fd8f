"""Asking only at choices changes neither the queue nor the policy that was learned on it."""

import numpy as np
import pytest

from sdlps_agents.aids.choices import AdmitOrWait
from sdlps_agents.learners.choices import ChoiceInputs, ChoiceModel
from sdlps_agents.search.survey import Survey
from sdlps_gym import SdLPSVectorEnv, TablePolicy, load_scenario
from sdlps_gym.policies.layers import Layer
from sdlps_gym.simulation.episodes import CompiledEpisodes

CHAT = load_scenario("llm-chat")
TAIL = load_scenario("tail-lognormal").replace({"cost.above": 4})


def choosing(scenario, features=(), count=1, level=3, longest=10**6, start_near=None):
    plain = SdLPSVectorEnv(count, scenario, features, max_episode_steps=None)
    return AdmitOrWait(plain, level, longest, start_near)


def random_model(scenario, features):
    survey = Survey(CompiledEpisodes(scenario, features), features, 100, 0, scenario.cost.threshold)
    inputs, draw = ChoiceInputs.measured(survey, features), np.random.default_rng(1)
    first = Layer(draw.normal(size=(6, inputs.count)), draw.normal(size=6), "Tanh")
    last = Layer(draw.normal(size=(2, 6)), np.zeros(2))

    def margins(seen):
        hidden = np.tanh(inputs.observation(seen) @ first.weights.T + first.biases)
        return np.diff(hidden @ last.weights.T)[:, 0]

    env = choosing(scenario, features, 500, inputs.level)
    env.reset(seed=0, options={"waiting": 10})
    for _ in range(20):
        seen = env.step(draw.integers(2, size=500))[0]
    last.biases[0] = middle = np.median(margins(seen))  # It admits in half of these states.
    return ChoiceModel(inputs, [first, last]), lambda seen: (margins(seen) > middle).astype(int)


@pytest.mark.parametrize(
    ("scenario", "features"),
    [
        (TAIL, ()),
        pytest.param(TAIL, ("ages", "workload"), marks=pytest.mark.long),
        pytest.param(CHAT, ("memory",), marks=pytest.mark.long),
    ],
)
def test_the_compiled_policy_has_the_episode_of_the_choices(scenario, features):
    model, choose = random_model(scenario, features)
    env = choosing(scenario, features, 1, model.inputs.level, model.inputs.longest_queue)
    seen, actions = env.reset(seed=3)[0], []
    while len(actions) < 1500:
        assert seen[0, 0] > 0 and seen[0, 1] > 0
        actions.append(choose(seen))
        seen = env.step(actions[-1])[0]
    assert min(np.bincount(np.ravel(actions), minlength=2)) > 20

    plain = SdLPSVectorEnv(1, scenario, features, max_episode_steps=None)
    other = plain.reset(seed=3)[0]
    end, info = env.unwrapped.batch.queues["clock"][0], {"clock": [0.0]}
    while info["clock"][0] < end * (1 - 1e-12):
        other, *_, info = plain.step(model.predict(other)[0])
    assert info["clock"][0] == pytest.approx(end, rel=1e-12)
    own, theirs = (each.batch.queues[0] for each in (env.unwrapped, plain))
    assert own["virtual"] == pytest.approx(theirs["virtual"], rel=1e-9)
    assert other[0, :2].sum() == seen[0, :2].sum()


def test_the_reward_is_the_cost_of_the_step_against_the_running_average():
    env, cost, time = choosing(TAIL, count=256), 0.0, 0.0
    seen, paid = env.reset(seed=0)[0], []
    for _ in range(1500):
        seen, rewards, ended, _, info = env.step((seen[:, 0] < 3).astype(int))
        paid.append((rewards, info["duration"]))
        assert not ended.any()
    rewards, durations = np.array(paid[500:]).transpose(1, 0, 2)
    cost, time = CompiledEpisodes(TAIL).play([TablePolicy.static(3, 13)], [1], 500_000)
    # A step that stays below the threshold costs nothing, and so is paid the average itself.
    timed = durations > 0
    assert (rewards[timed] / durations[timed]).max() == pytest.approx(cost / time, rel=0.1)
    assert abs(rewards.sum() / durations.sum()) < 0.01 and not rewards[~timed].any()


def test_episodes_begin_again_near_the_threshold_but_for_those_that_give_the_average():
    env = choosing("tail-scv4", count=16, start_near=20)
    seen, restarted = env.reset(seed=0)[0], np.zeros(16, bool)
    for _ in range(600):
        seen, _, ended, *_ = env.step((seen[:, 0] < 2).astype(int))
        assert np.all((seen[ended, 1] > 5) & (seen[ended, 1] <= 31))
        restarted |= ended
    assert restarted.tolist() == [False] * 2 + [True] * 14


def test_a_learner_that_never_admits_cannot_lose_the_queue():
    slow = load_scenario("database").with_load(0.7)  # One job at a time does not carry this.
    env = choosing(slow, level=9, longest=30)
    env.reset(seed=0)
    waiting = [env.step(np.zeros(1, int))[0][0, 1] for _ in range(500)]
    assert max(waiting) == 30
