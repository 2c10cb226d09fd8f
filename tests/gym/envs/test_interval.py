"""``SdLPSInterval-v0``, against ``SdLPS-v0`` and against the definition."""

import copy
import pickle
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st
from queue_cases import queue, replay

from sdlps_gym import (
    Event,
    Hold,
    InputError,
    ScenarioRanges,
    SdLPSEnv,
    SdLPSIntervalEnv,
    TablePolicy,
    level_of_action,
    load_scenario,
    scenario_names,
    simulate,
    tabulate,
)
from sdlps_gym.policies.resolving import resolve
from sdlps_gym.simulation.plans import make_plan
from sdlps_gym.simulation.runs import run_by_predict

ID = "SdLPSInterval-v0"
QUICK_SWITCHES = load_scenario("shifting-mix").replace({"server.schedule.durations": [3.0, 2.0]})
TRACE = replay(np.cumsum(np.tile([0.0, 1.0, 2.5], 40)), np.tile([0.5, 2.0, 0.0, 1.0], 30))
BUILT_IN = [each for each in map(load_scenario, scenario_names()) if each.objective == "jobs"]
SCENARIOS = [*BUILT_IN, QUICK_SWITCHES, TRACE]


def action_for(level, max_level):
    return np.array([2 * np.log(level) / np.log(max_level) - 1], np.float32)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.sampled_from(SCENARIOS), st.floats(-1, 1), st.floats(0.05, 30), st.integers(0, 2**32))
def test_a_constant_action_gives_the_departures_and_job_time_of_the_event_environment(
    scenario, action, gaps, seed
):
    interval, start = np.pi / 3 * gaps / scenario.arrival_rate, {"waiting": 3}
    timed = SdLPSIntervalEnv(scenario, ["completions"], start, interval=interval)
    plain, level = SdLPSEnv(scenario, start=start), level_of_action(action, scenario.max_level)
    timed.reset(seed=seed), plain.reset(seed=seed)
    events, clock = [], 0.0
    while clock <= 12 * interval:
        _, reward, _, _, info = plain.step(level)
        clock, job = info["clock"], plain.departed_job
        events.append((clock, -reward, info["event"], clock - job.admitted if job else 0.0))
    clocks, job_times, kinds, latencies = np.array(events).T
    ends = np.arange(13) * interval
    means = (
        np.diff(np.interp(ends, np.append(0, clocks), np.append(0, job_times.cumsum()))) / interval
    )
    for step, end in enumerate(ends[1:]):
        seen, reward, terminated, _, info = timed.step([action])
        inside = (clocks <= end) & ((clocks > ends[step]) | (step == 0))
        left, came = inside & (kinds == Event.DEPARTURE), inside & (kinds == Event.ARRIVAL)
        counts = {"arrivals": came.sum(), "completions": left.sum()}
        assert info == {"level": level, "duration": interval, "clock": end} | counts
        assert -reward == pytest.approx(means[step], rel=1e-7, abs=1e-9) and not terminated
        latency = latencies[left].mean() if left.any() else -1
        assert seen[3:] == pytest.approx([came.sum(), left.sum(), latency], rel=1e-5, abs=1e-6)
    assert timed.totals.job_time == pytest.approx(means.sum() * interval)
    assert timed.totals.events == (clocks <= ends[-1]).sum()


def test_a_raised_level_admits_at_the_start_of_its_interval():
    # Two jobs of size 4, and speeds 1 and 2. Alone for a unit, the first has 3 left at time 1.
    env = SdLPSIntervalEnv(
        replay([0, 0, 100], [4, 4, 1], (1, 2)), ["workload", "completions"], interval=1.0
    )
    env.reset(seed=0)
    assert env.step([-1])[0][[0, 1, 3]].tolist() == [1, 1, 7]
    steps = [env.step([1]) for _ in range(4)]
    assert [seen[3] for seen, *_ in steps] == [5, 3, 1, 0]
    assert [reward for _, reward, *_ in steps] == [-2, -2, -2, -1]
    assert [seen[-1] for seen, *_ in steps] == [-1, -1, 4, 4]


def test_the_recent_rate_decays_through_a_pause_and_counts_none():
    rates = []
    for interval, steps in ((12.0, 1), (0.01, 1200)):
        env = SdLPSIntervalEnv("bursty", ["arrival_rate", "ages"], interval=interval)
        env.reset(seed=3)
        rates.append([env.step([0.1])[0] for _ in range(steps)][-1])
    np.testing.assert_allclose(*rates, rtol=1e-5)


def test_actions_span_the_levels_and_the_default_interval_follows_the_sizes():
    assert level_of_action([-7, -1, 0, 0.5, 1, 7], 16).tolist() == [1, 1, 4, 8, 16, 16]
    assert SdLPSIntervalEnv("paper-scv4-0.8").interval == pytest.approx(25 / 0.8)
    env = SdLPSIntervalEnv(ScenarioRanges("paper-scv4-0.8", {"sizes.scv": (2, 19)}))
    for seed in range(3):
        env.reset(seed=seed)
        assert env.step([0])[4]["clock"] == pytest.approx(5 * (1 + env.scenario.size_scv) / 0.8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("features", [(), ("completions", "ages", "speed", "phase", "system")])
def test_gymnasium_s_checker_passes(features):
    check_env(gymnasium.make(ID, scenario="shifting-mix", features=features).unwrapped)


def test_episodes_are_truncated_and_pictures_show_the_level():
    env = gymnasium.make(ID, render_mode="rgb_array", interval=1.0)
    env.reset(seed=0)
    before = env.render()
    ends = [env.step([0])[2:4] for _ in range(640)]
    assert ends == [(False, False)] * 639 + [(False, True)]
    other = copy.deepcopy(env)
    other.unwrapped.batch.queues["level"] = 9
    assert (env.render() != before).any() and (env.render() != other.render()).any()


@pytest.mark.parametrize("make", [gymnasium.make, lambda id: gymnasium.make_vec(id, 1)])
def test_a_copy_and_a_pickle_go_on_as_the_original(make):
    env = make(ID)
    env.reset(seed=1)
    env.step([0.3])
    runs = [
        [each.step([a])[0].tolist() for a in np.linspace(-1, 1, 20)]
        for each in (copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env)
    ]
    assert runs[0] == runs[1] == runs[2]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_vector_environment_is_gymnasium_s_loop_over_single_ones(mode):
    options = {"scenario": QUICK_SWITCHES, "features": ["speed", "completions"]}
    options |= {"max_episode_steps": 7, "start": {"waiting": 4}, "interval": 2.0}
    ours = gymnasium.make_vec(ID, 3, autoreset_mode=mode, **options)
    theirs = gymnasium.make_vec(ID, 3, "sync", {"autoreset_mode": mode}, **options)
    np.testing.assert_equal(ours.reset(seed=5), theirs.reset(seed=5))
    for actions in np.random.default_rng(0).uniform(-1, 1, (30, 3, 1)).astype(np.float32):
        mine, other = ours.step(actions), theirs.step(actions)
        np.testing.assert_equal(mine[:4], other[:4])
        finals = [list(step[4].pop("final_obs", ())) for step in (mine, other)]
        np.testing.assert_equal((mine[4], finals[0]), (other[4], finals[1]))
    assert ours.totals == pytest.approx(np.sum(theirs.get_attr("totals"), axis=0))


@pytest.mark.parametrize("make", [gymnasium.make, gymnasium.make_vec])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(({"interval": x}, "interval: must be a finite") for x in (0, -1, np.inf, np.nan, "5")),
        ({"interval": 1e7}, r"interval: 1e\+07 would hold about 1.6e\+07 events"),
        ({"scenario": queue(sizes={"distribution": "gamma", "mean": 1, "scv": 1e6})}, "would hold"),
        ({"features": ["last_event"]}, "'last_event' describes one event"),
        ({"features": ["age"]}, "did you mean 'ages'"),
    ],
)
def test_bad_arguments_are_named(make, arguments, message):
    with pytest.raises(InputError, match=message):
        make(ID, **arguments)


@pytest.mark.parametrize("action", [[np.nan], [np.inf], ["a"], [None], [0.1, 0.2]])
def test_a_bad_action_is_named_and_moves_nothing(action):
    for env in (SdLPSIntervalEnv(), gymnasium.make_vec(ID, 1)):
        env.reset(seed=0)
        with pytest.raises(InputError, match="action: must be"):
            env.step(action)
        assert env.totals.time == 0


@pytest.mark.parametrize("scenario", ["paper-scv4-0.8", QUICK_SWITCHES, TRACE])
def test_a_static_level_costs_the_same_held(scenario):
    top = load_scenario(scenario).max_level
    table = TablePolicy.static(min(top, 13) if top != 13 else 3, top)
    held = SimpleNamespace(predict=table.predict, hold=Hold())
    found, expected = (simulate(scenario, p, jobs=40_000, replications=20) for p in (held, table))
    assert found.replicates == pytest.approx(expected.replicates, rel=1e-6)
    assert found.mean_sojourn == pytest.approx(expected.mean_sojourn, rel=1e-6)


def test_a_held_policy_is_simulated_as_the_environment_plays_it():
    def policy(seen):
        return 2 if seen[1] > 1 or seen[3] > seen[4] else 6

    policy.features, policy.hold = ["completions"], Hold(7.0)
    scenario, means = load_scenario("paper-scv4-0.7"), []
    assert tabulate(policy, scenario, 8) is None
    found = simulate(scenario, policy, jobs=10_000, replications=2, control_variate=False)
    env = SdLPSIntervalEnv(scenario, policy.features, interval=7.0)
    seen, arrived = env.reset(seed=0)[0], 0
    while arrived < 5500:  # The first replication measures from job 500 to job 5,500.
        seen, reward, _, _, info = env.step(action_for(policy(seen), 13))
        arrived += info["arrivals"]
        means += [-reward] * (arrived > 500)
    plan = make_plan(scenario, 10_000, 0, 2)
    meter = run_by_predict(plan, resolve(policy, scenario), lambda *_: None).meters[0]
    assert meter["job_time"] / meter["time"] == pytest.approx(np.mean(means), rel=0.005)
    assert found.method == "simulate" and found.stable
