"""Both environments, single and vector, on scenarios that can miss jobs."""

import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from queue_cases import queue

from sdlps_gym import (
    Event,
    SdLPSEnv,
    SdLPSIntervalEnv,
    SdLPSIntervalVectorEnv,
    SdLPSVectorEnv,
    SurgingServers,
    TablePolicy,
    load_scenario,
    surging_server,
)
from sdlps_gym.simulation.episodes import CompiledEpisodes, Episodes

WAYS = "refused", "timed_out", "late"


def crowded(order="oldest", max_waiting=3):
    line = {"max_waiting": max_waiting, "timeout": 1.5, "order": order}
    return queue(arrivals={"rate": 3.0}, line=line, clients={"deadline": 2.5})


def test_the_reward_is_minus_the_jobs_missed_and_every_job_is_accounted_for():
    env = SdLPSEnv(crowded(), ["completions", "workload"])
    before, info = env.reset(seed=0, options={"waiting": 2})
    assert info["missed"] == 0
    present, totals = 2, dict.fromkeys(WAYS, 0)
    for step in range(3000):
        seen, reward, _, _, info = env.step(1 + step // 50 % 3)
        present += 1 if info["event"] == Event.ARRIVAL else -1
        assert seen[0] + seen[1] == present and seen[1] <= 4
        assert -reward == info["missed"] == sum(info[way] for way in WAYS)
        assert (seen[4] >= 0) == (info["event"] == Event.DEPARTURE)
        if info["event"] == Event.REFUSAL:
            assert (info["refused"], info["duration"], before[1]) == (1, 0, 4)
        if info["event"] == Event.TIMEOUT:
            assert info["timed_out"] and info["clock"] - env.lost_job.arrived == pytest.approx(1.5)
        if job := env.departed_job:
            assert info["late"] == (info["clock"] - job.arrived > 2.5)
        if seen[1] == 0:
            assert seen[5] == pytest.approx(sum(j.remaining for j in env.jobs_in_service), 1e-5)
        before, totals = seen, {way: totals[way] + info[way] for way in WAYS}
    assert min(totals.values()) > 30


def test_a_scenario_that_misses_nothing_keeps_its_info():
    env = SdLPSEnv(crowded())
    env.scenario = queue()
    env.reset(seed=0)
    assert env.step(1)[4].keys() == {"duration", "clock", "event"}


@pytest.mark.parametrize(
    ("single", "vector", "action"),
    [(SdLPSEnv, SdLPSVectorEnv, 2), (SdLPSIntervalEnv, SdLPSIntervalVectorEnv, 0.2)],
)
def test_a_batch_follows_single_environments_whatever_their_lines(single, vector, action):
    scenarios = [crowded(), crowded("newest", 9), queue(), queue(clients={"deadline": 1.0})]
    scenarios.append(scenarios[0])
    batch, singles = vector(5, scenarios), [single(each) for each in scenarios]
    for turn in range(2):
        batch.reset(seed=10)
        for i, env in enumerate(singles):
            env.reset(seed=10 + i)
        for _ in range(150):
            seen, rewards, _, _, infos = batch.step(np.full(5, action))
            for i, env in enumerate(singles):
                own, reward, _, _, info = env.step(action)
                assert (own.tolist(), reward) == (seen[i].tolist(), rewards[i])
                assert info == {name: infos[name][i] for name in info}
        batch = pickle.loads(pickle.dumps(batch))
        batch.set_attr("scenario", crowded(max_waiting=40 + turn), [0, 2])
        singles[0] = single(crowded(max_waiting=40))
        singles[2] = single(crowded(max_waiting=40))


def test_a_step_that_only_resets_misses_nothing():
    env = SdLPSVectorEnv(64, crowded(), max_episode_steps=30)
    env.reset(seed=0)
    rewards = [env.step(np.ones(64, int))[1] for _ in range(31)]
    assert rewards[-2].any() and not rewards[-1].any()


@pytest.mark.parametrize("order", ["oldest", "newest"])
def test_an_interval_counts_the_misses_of_its_events_with_no_unit(order):
    timed, plain = SdLPSIntervalEnv(crowded(order), interval=4.0), SdLPSEnv(crowded(order))
    timed.reset(seed=3), plain.reset(seed=3)
    events = [plain.step(3)[4] for _ in range(900)]
    for end in np.arange(1, 21) * 4.0:
        _, reward, _, _, info = timed.step([1.0])
        inside = [each for each in events if end - 4 < each["clock"] <= end]
        assert [info[way] for way in WAYS] == [sum(e[way] for e in inside) for way in WAYS]
        assert reward == -info["missed"] / 12
    assert timed.totals.events == sum(each["clock"] <= 80 for each in events)


@pytest.mark.parametrize("name", ["SdLPS-v0", "SdLPSInterval-v0"])
@pytest.mark.filterwarnings("ignore:.*Box observation space")
def test_gymnasium_accepts_both(name):
    env = gymnasium.make(name, scenario="surge").unwrapped
    check_env(env, skip_render_check=True)
    assert env.scenario.objective == "missed"


def test_rendering_shows_the_jobs_that_leave():
    text, image = (SdLPSEnv(crowded(), render_mode=mode) for mode in ("ansi", "rgb_array"))
    text.reset(seed=0), image.reset(seed=0)
    shown = set()
    for _ in range(40):
        info, _ = text.step(1)[4], image.step(1)
        words = [way.replace("_", " ") for way in WAYS if info[way]]
        assert text.render().endswith(f"1 {words[0]}\n" if words else "]\n")
        assert (image.render() == (178, 24, 43)).all(-1).any() == bool(words)
        shown.update(words)
    assert len(shown) == 3


def test_episodes_cost_the_share_that_is_not_answered_in_time():
    scenario, start = load_scenario("heavy-overload"), {"waiting": 7}
    tables = [TablePolicy.static(level, 24) for level in (2, 8)]
    slow = Episodes(SdLPSEnv(scenario, start=start))
    fast = CompiledEpisodes(scenario, start=start)
    missed, jobs = fast.play(tables, [1, 2], 400)
    np.testing.assert_array_equal(slow.play(tables, [1, 2], 400), (missed, jobs))
    assert slow.steps == fast.steps and (jobs == 400).all() and (missed[0] > missed[1]).all()


def test_a_surging_server_differs_only_in_its_line():
    for seed, changing in ((0, False), (1, False), (2, True)):
        newest, none = (surging_server(seed, changing, line) for line in ("newest", "none"))
        assert none.replace({"line": newest.line, "name": newest.name}) == newest
        assert (none.line.max_waiting, newest.line.timeout) == (0, newest.clients.deadline / 2)
        calm, surge = np.array(newest.arrivals.schedule.rates) * newest.mean_size
        assert 0.5 <= calm <= 0.8 and 1.2 <= surge <= 3
    env = SdLPSVectorEnv(3, SurgingServers(), max_episode_steps=5)
    env.reset(seed=0)
    size = len(env.batch.arrays[3].lines)
    for _ in range(60):
        env.step(np.ones(3, int))
    assert (
        len({each.clients for each in env.scenarios}) == 3
        and len(env.batch.arrays[3].lines) == size
    )
