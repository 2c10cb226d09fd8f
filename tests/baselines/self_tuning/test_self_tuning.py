"""The self-tuning limiter as a whole: what it may see, what it learns, and what it survives."""

import pickle
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from scipy.stats import gmean

from sdlps_baselines import SelfTuning, best_static_level, make_baseline
from sdlps_baselines.hindsight import best_in_hindsight
from sdlps_baselines.self_tuning.rule import Memory
from sdlps_gym import InputError, Scenario, SdLPSEnv, TablePolicy, load_scenario, scenario_names
from sdlps_gym.compiling.fields import unpack
from sdlps_gym.compiling.rules import apply_rule
from sdlps_gym.simulation import lineup
from sdlps_gym.simulation.episodes import CompiledEpisodes

SAMPLES = Path(__file__).parents[2] / "formats"
N = np.arange(1.0, 257)
HUMP = N / (1 + 0.05 * (N - 1) + 0.01 * N * (N - 1))
CLIFF = N / (N + 3) * (0.4 + 0.6 / (1 + (N / 15) ** 8))
CORES = np.minimum(N, 64)


def server(curve, arrivals, scv=1):
    sizes = {"distribution": "gamma" if scv <= 1 else "hyperexponential", "mean": 1, "scv": scv}
    return Scenario(server={"rates": curve / curve.max()}, arrivals=arrivals, sizes=sizes)


def run(scenario, jobs, start=None, seed=0):
    """A new limiter, and its state after these jobs in the compiled loop."""
    policy = make_baseline("self-tuning", scenario)
    with mock.patch.object(lineup, "run_together", wraps=lineup.run_together) as loop:
        CompiledEpisodes(scenario, policy.features, start).play([policy], [seed], jobs)
    return policy, (loop.call_args.args[6][None, len(policy.settings) :],)


def late_score(scenario, level, first, last, start=None):
    """Its jobs between two arrivals over those of a static level, pooled over four seeds."""
    policies = make_baseline("self-tuning", scenario), TablePolicy.static(level, 256)
    episodes = CompiledEpisodes(scenario, ["completions"], start)
    before, after = (episodes.play(policies, range(4), jobs)[0].sum(1) for jobs in (first, last))
    ours, static = after - before
    return ours / static


def replay(policy, observations, memory=None):
    """Its level after each observation, and its memory at the end."""
    memory = policy.memory.copy() if memory is None else memory
    levels, seen = np.empty(len(observations), np.int64), np.array(observations, float)
    for i in range(len(seen)):
        row = slice(i, i + 1)
        apply_rule(policy.rule.address, policy.settings, memory[None], seen[row], levels[row])
    return levels, memory


def drive(scenario, steps):
    """The observations and levels of a run in the environment."""
    policy, env = make_baseline("self-tuning", scenario), SdLPSEnv(scenario, ["completions"])
    seen, levels, state = [env.reset(seed=0)[0]], [], None
    for _ in range(steps):
        level, state = policy.predict(seen[-1], state)
        levels.append(int(level))
        seen.append(env.step(level)[0])
    return np.array(seen[:-1], float), np.array(levels)


@pytest.fixture(scope="module")
def recorded():
    return drive("database", 4000)


@pytest.mark.parametrize("factor", [2.0**-20, 1e-3, 3600.0])
def test_scaling_all_times_changes_no_decision(recorded, factor):
    faster = {"sizes.mean": 0.05 * factor, "arrivals.rate": 62 / factor}
    seen, levels = drive(load_scenario("database").replace(faster), 4000)
    assert seen[:, 3] == pytest.approx(factor * recorded[0][:, 3], rel=1e-4, abs=1e-9 * factor)
    assert len(set(levels)) > 5
    assert levels.tolist() == recorded[1].tolist()


def test_the_proxy_is_never_read(recorded):
    seen, levels = recorded
    policy, spoiled = SelfTuning(highest=24).policy(), seen.copy()
    spoiled[:, 2] = np.nan
    found, memory = replay(policy, spoiled)
    assert found.tolist() == levels.tolist()
    assert memory.tolist() == replay(policy, seen)[1].tolist()


@pytest.mark.parametrize("scv", [0.25, 4, 19])
def test_it_recovers_a_known_curve_load_and_scv(scv):
    scenario = server(HUMP, {"rate": 0.8}, scv)
    policy, state = run(scenario, 150_000)
    belief = policy.belief(state)
    true, used = scenario.rates[belief.levels], slice(1, 10)
    assert belief.throughput[used] == pytest.approx(true[used], rel=0.05)
    assert np.mean((belief.low <= true) & (true <= belief.high)) >= 0.8
    assert (belief.high / belief.low)[used].max() < 1.15 < (belief.high / belief.low)[-1]
    assert belief.arrival_rate == pytest.approx(0.8, rel=0.07)
    assert belief.load == pytest.approx(belief.arrival_rate, rel=0.05)  # The peak speed is one.
    assert 1 + belief.size_scv == pytest.approx(1 + scv, rel=0.1)


def test_it_recovers_after_a_long_overload():
    # 60,000 jobs at load 1.2 leave a backlog of 10,000, which the best level clears by job 85,000.
    schedule = {"kind": "piecewise", "rates": [1.2, 0.7], "durations": [5e4, 1e6]}
    assert late_score(server(HUMP, {"schedule": schedule}, 4), 11, 100_000, 140_000) < 1.08


def test_it_is_as_good_as_before_straight_after_an_idle_spell():
    schedule = {"kind": "piecewise", "rates": [0.8, 0, 0.8], "durations": [5e4, 1e8, 1e5]}
    scenario = server(CLIFF, {"schedule": schedule}, 4)
    assert late_score(scenario, 11, 41_000, 46_000) < 1.08
    policy, state = run(scenario, 41_000)
    assert policy.belief(state).arrival_rate == pytest.approx(0.8, rel=0.07)


@pytest.mark.parametrize("scv", [1, 4])
def test_it_recovers_from_a_start_beyond_a_cliff(scv):
    start = {"in_service": 200, "waiting": 500}
    assert late_score(server(CLIFF, {"rate": 0.8}, scv), 11, 60_000, 100_000, start) < 1.08


def test_it_opens_quickly_when_the_best_level_is_high():
    episodes = CompiledEpisodes(server(CORES, {"rate": 0.7}, 19), ["completions"])
    policies = SelfTuning(highest=256).policy(), TablePolicy.static(256, 256)
    ours, unlimited = episodes.play(policies, range(20), 2000)[0].sum(1)
    assert ours < 1.25 * unlimited


def test_jobs_that_never_finish_do_not_shut_the_others_out():
    scenario, start = server(CORES, {"rate": 0.3}), {"in_service": [1e9] * 12}
    assert late_score(scenario, 64, 5000, 10_000, start) < 1.08


def test_failures_and_dropped_waiters_leave_the_belief_sound():
    seen, _ = drive(server(HUMP, {"rate": 0.8}), 30_000)
    departures = np.flatnonzero(seen[:, 4] >= 0)
    seen[departures[::5], 4] = -1  # One job in five ends without a completion.
    seen[::50, 1] = 0
    policy = SelfTuning(highest=256).policy()
    memory = replay(policy, seen)[1]
    belief, followed = policy.belief((memory,)), unpack(Memory, memory)
    assert belief.throughput[2:8] == pytest.approx(0.8 * HUMP[2:8] / HUMP.max(), rel=0.1)
    assert belief.size_scv < 2
    assert followed.jobs.serving == seen[-1, 0]


@pytest.mark.parametrize("highest", [1, 2, 26, pytest.param(4096, marks=pytest.mark.long)])
def test_any_observations_leave_it_finite_and_within_its_memory(highest):
    generator, policy = np.random.default_rng(highest), SelfTuning(highest=highest).policy()
    seen = np.zeros((6000, 5))
    seen[:, 0] = generator.integers(0, 2 * highest + 1, 6000)
    seen[:, 1] = generator.choice([0, 1, 70, 10**6], 6000)
    seen[:, 3:] = 10.0 ** generator.uniform(-9, 6, (6000, 2))
    seen[generator.random(6000) < 0.1, 3] = 0
    seen[::97, 3], seen[::89, 3:], seen[::83, 3] = np.inf, np.nan, -1
    seen[:40, 3], seen[1000:2500, 4], seen[3000:4500, 4] = 0, -1, 0
    guarded = np.concatenate((np.full(64, 7.0), policy.memory, np.full(64, 7.0)))
    levels, memory = replay(policy, seen, guarded[64:-64])
    assert levels.min() >= 1 and levels.max() <= highest
    assert np.isfinite(memory).all() and policy.belief((memory,))
    assert set(guarded[:64]) == set(guarded[-64:]) == {7.0}


def test_it_can_use_a_highest_level_that_is_no_rung():
    assert drive(server(N[:26], {"rate": 0.9}), 4000)[1][-100:].tolist() == [26] * 100


def test_the_belief_is_read_from_a_state_and_survives_pickling(recorded):
    policy = pickle.loads(pickle.dumps(SelfTuning(highest=24).policy()))
    assert policy.belief(None) is None
    state = (np.array([policy.memory, replay(policy, recorded[0])[1]]),)
    assert policy.belief(state) is None
    assert policy.belief(state, queue=1).arrival_rate == pytest.approx(62, rel=0.07)
    with pytest.raises(InputError, match="queue: must be a whole number from 0 to 1"):
        policy.belief(state, queue=2)
    with pytest.raises(InputError, match="state: must come from this policy"):
        SelfTuning(highest=8).policy().belief(state)


def test_a_pickle_from_before_it_had_a_lowest_level_runs_as_a_new_limiter(recorded):
    policy = pickle.loads((SAMPLES / "self-tuning-v1.pkl").read_bytes())
    levels, memory = replay(policy, recorded[0])
    assert levels.tolist() == recorded[1].tolist()
    assert policy.belief((memory,)).arrival_rate == pytest.approx(62, rel=0.07)


def test_a_pickle_from_before_it_knew_of_lag_keeps_its_bounds_and_first_level(recorded):
    policy = pickle.loads((SAMPLES / "self-tuning-v2.pkl").read_bytes())
    new = SelfTuning(highest=24, lowest=2, start=5).policy()
    assert replay(policy, recorded[0])[0].tolist() == replay(new, recorded[0])[0].tolist()


@pytest.mark.parametrize("kind", ["shared", "on-entry"])
def test_it_finds_the_servers_kind_and_the_curve_of_either(kind):
    scenario = server(HUMP, {"rate": 0.8}, 4).replace({"server.kind": kind})
    policy, state = run(scenario, 50_000)
    assert unpack(Memory, state[0][0]).batch.lag.lags == (kind == "on-entry")
    assert policy.belief(state).throughput[2:10] == pytest.approx(scenario.rates[3:11], rel=0.05)


def test_without_the_formula_it_goes_to_the_peak_although_a_lower_level_is_better():
    scenario = server(HUMP, {"rate": 0.5}, 0.1)
    names, levels = ("self-tuning", "self-tuning-peak"), []
    seen, _ = drive(scenario, 6000)
    for name in names:
        levels.append(np.median(replay(make_baseline(name, scenario), seen)[0][3000:]))
    assert levels[0] < levels[1]


@pytest.mark.parametrize("name", ["highest", "lowest", "start"])
@pytest.mark.parametrize("level", [0, 2.5, True, "many"])
def test_a_bad_level_is_refused(name, level):
    with pytest.raises(InputError, match=name):
        SelfTuning(**{"highest": 10, name: level})


def test_bounds_that_cannot_be_kept_are_refused():
    with pytest.raises(InputError, match="highest"):
        SelfTuning(highest=4097)
    with pytest.raises(InputError, match="lowest: must not exceed highest, which is 10"):
        SelfTuning(highest=10, lowest=11)


@pytest.mark.long
def test_ten_million_jobs_leave_its_memory_finite_and_its_level_where_it_was():
    scenario = server(CLIFF, {"rate": 0.8}, 4)
    best = best_static_level(scenario)
    for jobs in (200_000, 10_000_000):
        policy, state = run(scenario, jobs)
        assert np.isfinite(state[0]).all()
        assert policy.belief(state).throughput[3:11] == pytest.approx(
            scenario.rates[4:12], rel=0.04
        )
        assert abs(policy.predict([best, 1, 0, 0, -1], state)[0] - best) <= 2


KNOWN_FAULTS = {
    "database": pytest.mark.xfail(reason="it scores 2.3", strict=True, raises=AssertionError)
}


@pytest.mark.long
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(each.name, marks=KNOWN_FAULTS.get(each.name, ()))
        for each in map(load_scenario, scenario_names())
        if each.cost.is_mean and each.shares_service
    ],
)
def test_from_a_cold_start_it_nears_the_best_static_level(name):
    episodes = CompiledEpisodes(name, ["completions"])
    job_time, time = episodes.play([make_baseline("self-tuning", name)], range(8), 200_000)
    best = [best_in_hindsight(load_scenario(name), seed, 200_000).mean_jobs for seed in range(8)]
    assert gmean((job_time / time).ravel() / best) <= (0.85 if name == "shifting-mix" else 1.25)
