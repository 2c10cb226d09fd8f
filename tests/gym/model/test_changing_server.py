"""A server whose curve changes: steps across switches, and what follows from a schedule."""

import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from queue_cases import queue, replay, run_jobs
from scipy import stats

from sdlps_gym import (
    Event,
    InputError,
    ScenarioRanges,
    SdLPSEnv,
    SdLPSVectorEnv,
    TablePolicy,
    load_scenario,
    simulate,
)
from sdlps_gym.engine import metering
from sdlps_gym.engine.batch import Batch
from sdlps_gym.engine.lookahead import look_ahead
from sdlps_gym.engine.running import tally_all
from sdlps_gym.envs.render import frame_labels
from sdlps_gym.scenarios.scenario_file import write_scenario
from sdlps_gym.simulation.plans import Plan
from sdlps_gym.simulation.runs import run_compiled
from sdlps_gym.simulation.stability import keeps_growing, table_is_stable

CURVES = [1.0, 1.5, 1.6], [0.4, 0.8, 1.2]


def changing(curves=CURVES, durations=(3.0, 2.0), kind="piecewise", base=None):
    """``base``, by default Poisson arrivals at rate 0.7, on a server with this schedule."""
    tables = [{"rates": list(rates)} for rates in curves]
    schedule = {"kind": kind, "durations": list(durations), "curves": tables}
    return (base or queue()).replace({"server": {"schedule": schedule}})


def phases_until(durations, end):
    """The times at which the phases of a piecewise schedule begin, and the curve of each."""
    cycles = int(end / sum(durations)) + 2
    starts = np.append(0, np.tile(durations, cycles).cumsum())
    return starts, np.arange(len(starts)) % len(durations)


def test_a_switch_changes_the_speed_inside_a_step():
    # Two jobs of size 2 each get 0.75 x 2 in the first phase, and the rest at 0.4.
    env = SdLPSEnv(
        changing(durations=(2, 5), base=replay([0, 0, 100], [2, 2, 1])), ["speed", "phase"]
    )
    assert env.reset(seed=0)[0][3:].tolist() == [0, 0]
    assert [env.step(3)[0][3] for _ in range(2)] == [0, 1]
    observation, reward, _, _, info = env.step(3)
    assert (info["event"], info["clock"]) == (Event.DEPARTURE, pytest.approx(2 + 0.5 / 0.4))
    assert reward == pytest.approx(-2 * 3.25)
    assert observation[3:].tolist() == pytest.approx([0.4, 1])


def test_a_phase_holds_from_the_instant_at_which_it_begins():
    env = SdLPSEnv(
        changing(base=queue(arrivals={"distribution": "deterministic", "rate": 1})), ["phase"]
    )
    env.reset(seed=0)
    steps = [env.step(3) for _ in range(40)]
    arrivals = {i["clock"]: o[3] for o, _, _, _, i in steps if i["event"] == Event.ARRIVAL}
    assert [arrivals[time] for time in range(1, 11)] == [0, 0, 1, 1, 0] * 2


@pytest.mark.parametrize("kind", ["bursts", "piecewise"])
@pytest.mark.parametrize("duration", [0.05, 40.0])
def test_equal_curves_give_the_departures_of_the_plain_scenario(kind, duration):
    plain = load_scenario("lognormal-scv19-0.8")
    twice = changing([plain.rates[1:]] * 2, [duration, 2 * duration], kind, plain)
    ours, theirs = (run_jobs(each, 2000, lambda i: 1 + i // 9 % 6) for each in (twice, plain))
    np.testing.assert_array_equal(ours[:2], theirs[:2])
    np.testing.assert_allclose(ours[2], theirs[2], rtol=1e-10)


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    curves=st.lists(st.lists(st.floats(0.2, 4), min_size=4, max_size=4), min_size=2, max_size=4),
    scale=st.sampled_from([0.2, 1.0, 10.0]),
    waiting=st.integers(0, 20),
    seed=st.integers(0, 2**32),
)
def test_work_is_conserved_and_metered_across_switches(curves, scale, waiting, seed):
    generator = np.random.default_rng(seed)
    durations = scale * generator.uniform(0.3, 2, len(curves))
    scenario = changing(curves, durations, base=queue(arrivals={"rate": 0.1})).with_load(0.8)
    env = SdLPSEnv(scenario, ["speed", "phase"])
    observation = env.reset(seed=seed, options={"waiting": waiting})[0]
    batch, meter = env.batch, Plan(scenario, 0, 1, -1, 10**6).meters(1)
    histogram, rates = np.zeros((1, metering.BINS), int), scenario.phase_rates
    finished = done = drift = clock = 0.0
    for level in generator.integers(1, 5, 100):
        serving, line = observation[:2].astype(int)
        busy, work = max(serving, min(level, serving + line)), batch.queues["work"][0]
        observation, reward, _, _, info = env.step(level)
        tally_all(batch.queues, batch.slots, meter, histogram, None)
        starts, phases = phases_until(durations, info["clock"])
        spans, speeds = np.diff(starts.clip(clock, info["clock"])), rates[phases[:-1], busy]
        halfway = work - (speeds * spans).cumsum() + speeds * spans / 2
        drift += halfway * (scenario.offered_work - speeds) @ spans
        done += speeds @ spans
        assert batch.queues["speed"][0] * info["duration"] == pytest.approx(speeds @ spans)
        assert reward == pytest.approx(-(serving + line) * spans.sum())
        clock = info["clock"]
        phase = phases[np.searchsorted(starts, clock) - 1]
        assert observation[3:] == pytest.approx([rates[phase, int(observation[0])], phase])
        finished += env.departed_job.size if env.departed_job else 0
        begun = sum(job.size - job.remaining for job in env.jobs_in_service)
        assert finished + begun == pytest.approx(done, abs=1e-9)
    assert meter["drift"][0] == pytest.approx(drift, abs=1e-7)


def switch_times(scenario, level, seed, steps=3000):
    env = SdLPSEnv(scenario)
    env.reset(seed=seed)
    ends = {}
    for _ in range(steps):
        env.step(level)
        ends[int(env.batch.queues["switches"][0])] = env.batch.queues[0][
            ["phase_end", "phase"]
        ].item()
    return ends


def test_the_switches_belong_to_the_seed_and_not_to_the_policy():
    scenario = changing(kind="bursts", durations=(30, 20))
    lazy, eager, other = (switch_times(scenario, *run) for run in ((1, 5), (3, 5), (3, 6)))
    common = lazy.keys() & eager.keys()
    assert len(common) > 50 and all(lazy[i] == eager[i] for i in common)
    assert all(other[i] != eager[i] for i in other.keys() & eager.keys())


def test_bursts_last_exponential_times_and_start_in_their_steady_state():
    scenario = changing(kind="bursts", durations=(60, 20))
    ends = switch_times(scenario, 3, 0, 30_000)
    lengths = [
        (end - ends[i - 1][0]) / (60, 20)[phase]
        for i, (end, phase) in ends.items()
        if i - 1 in ends
    ]
    # A phase between two events goes unseen, so only the longer ones are a fair sample.
    assert stats.kstest([x - 0.3 for x in lengths if x > 0.3], "expon").pvalue > 0.01
    first = SdLPSVectorEnv(800, scenario, ["phase"]).reset(seed=0)[0][:, 3]
    assert stats.binomtest(int(first.sum()), 800, 0.25).pvalue > 0.01


def test_an_episode_can_start_in_a_chosen_phase():
    env = SdLPSEnv(changing(), ["speed", "phase"])
    observation = env.reset(seed=0, options={"phase": 1, "in_service": 2})[0]
    assert observation[3:] == pytest.approx([0.8, 1])
    assert env.reset(options={"in_service": 2})[0][3:].tolist() == [1.5, 0]
    assert {env.reset(options={"phase": "random"})[0][4] for _ in range(30)} == {0, 1}
    with pytest.raises(InputError, match=r"options\.phase: must be a whole number from 0 to 1"):
        env.reset(options={"phase": 2})
    with pytest.raises(InputError, match=r"options\.phase: needs a server with a schedule"):
        SdLPSEnv(queue()).reset(options={"phase": 0})


def test_frames_show_the_phase_and_the_level():
    text, pixels = (SdLPSEnv(changing(), render_mode=mode) for mode in ("ansi", "rgb_array"))
    text.reset(options={"phase": 1})
    assert text.render() == "t=0  phase=1  Z=0  Q=0   -> []\n"

    def frame(phase, level=None):
        pixels.reset(seed=0, options={"phase": phase, "waiting": 1200})
        if level:
            pixels.step(level)
        return pixels.render(), frame_labels(pixels.batch, 0)

    assert frame(1, 2)[1]["level"] == "Level: 2"
    (first, _), (second, labels) = frame(0), frame(1)
    assert (labels["phase"], labels["waiting"], labels["level"]) == (
        "Phase 1",
        "Waiting: 1,200",
        "",
    )
    assert (first != second).any() and (first[30:] == second[30:]).all()
    lines = [frame(0, level)[0][60].sum(axis=1).argmin() for level in (1, 2, 3)]
    assert np.diff(lines) == pytest.approx([304 / 3] * 2, abs=1)  # a third of the server's width


def test_a_mixed_batch_follows_its_single_environments():
    sources = [changing(kind="bursts"), "database", "shifting-mix", changing()]
    features = ["speed", "phase", "completions", "last_event"]
    batch = SdLPSVectorEnv(4, sources, features)
    batch.reset(seed=3)
    together = np.array([batch.step(np.full(4, 3))[0] for _ in range(300)])
    assert all(batch.single_observation_space.contains(row) for row in together[:, 0])
    np.testing.assert_array_equal(together[..., 5:7], together[..., 7:9])
    for i, source in enumerate(sources):
        env = SdLPSEnv(source, features)
        env.reset(seed=3 + i)
        np.testing.assert_array_equal([env.step(3)[0] for _ in range(300)], together[:, i])
    database = together[:, 1]
    expected = load_scenario("database").rates[database[:, 0].astype(int)]
    assert database[:, 3] == pytest.approx(expected) and not database[:, 4].any()


def test_looking_ahead_meets_the_switches_that_the_queue_will_meet():
    env = SdLPSEnv(changing(kind="bursts", durations=(1, 1)))
    env.reset(seed=1, options={"waiting": 6})
    batch, extra = env.batch, np.zeros(1)
    copies = np.empty(2, batch.queues.dtype), np.empty_like(batch.slots[[0, 0]])
    arrays = *batch.arrays, np.array([3])
    look_ahead(*arrays, TablePolicy.static(2, 3).levels, 10_000, *copies, extra)
    twins = copy.deepcopy(env), copy.deepcopy(env)
    costs = [
        -twin.step(first)[1] - sum(twin.step(2)[1] for _ in range(1000))
        for twin, first in zip(twins, (3, 2), strict=True)
    ]
    assert abs(extra[0]) > 0.01 and extra[0] == pytest.approx(costs[0] - costs[1])


class WithMemory:
    """Level 2, from a policy that has to be called on batches."""

    memoryless = False

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.full(len(observation), 2), None


def test_a_replay_drains_on_a_changing_server_by_every_route():
    generator = np.random.default_rng(0)
    trace = replay(generator.exponential(1.5, 300).cumsum(), generator.exponential(1, 300))
    scenario = changing(kind="bursts", durations=(0.1, 0.1), base=trace)
    table, batched = (
        simulate(scenario, policy, replications=4, threads=1)
        for policy in (TablePolicy.static(2, 3), WithMemory())
    )
    assert table.mean_jobs == pytest.approx(batched.mean_jobs, rel=1e-12)


@pytest.mark.parametrize("control_variate", [True, False])
def test_fast_switching_is_the_average_curve(control_variate):
    scenario = changing([[2.0], [0.5]], (0.02, 0.04), base=queue(arrivals={"rate": 0.5}))
    policy = TablePolicy.static(1, 1)
    found = simulate(scenario, policy, jobs=400_000, threads=1, control_variate=control_variate)
    assert found.mean_jobs == pytest.approx(1, abs=found.half_width)  # M/M/1 at load 1/2


@pytest.mark.parametrize("jobs", [6_000_000, pytest.param(200_000_000, marks=pytest.mark.long)])
@pytest.mark.parametrize(("level", "exact"), [(12, 15.82228), (13, 14.51241), (14, 16.53027)])
def test_static_levels_on_shifting_mix_cover_their_exact_values(level, exact, jobs):
    found = simulate("shifting-mix", TablePolicy.static(level, 32), jobs=jobs, threads=1)
    assert abs(found.mean_jobs - exact) < found.half_width < 250 * exact / jobs**0.5


def test_stability_is_judged_over_the_whole_schedule():
    scenario = load_scenario("shifting-mix")
    assert scenario.phase_rates[:, [1, 32]] == pytest.approx(
        np.array([[1, 1.835915089], [0.35, 4.865334492]])
    )
    assert scenario.stable_levels == tuple(range(8, 33))  # though most overload one phase
    assert scenario.capacity == pytest.approx((3.652968037 + 4.865470852) / 2)
    assert not changing().is_markov and queue().phase_rates.shape == (1, 4)
    assert changing().rates == pytest.approx([0, 0.76, 1.22, 1.44])
    assert changing().server.extension([1, 3]) == pytest.approx([0.76, 1.44])
    verdicts = [table_is_stable(TablePolicy.static(level, 32), scenario) for level in (7, 8, 32)]
    assert verdicts == [False, True, True]


@pytest.mark.parametrize("kind", ["bursts", "piecewise"])
@pytest.mark.parametrize(("cycles", "found_out"), [(0.3, []), (1.2, []), (6, [1, 5])])
def test_one_slow_phase_is_not_taken_for_instability(kind, cycles, found_out):
    changes = {"server.schedule.kind": kind, "server.schedule.durations": [500, 500]}
    scenario, levels = load_scenario("shifting-mix").replace(changes), (*found_out, 9, 25, 32)
    plan = Plan(scenario, 0, 16, 0, int(3000 * cycles))
    runs = run_compiled(plan, [TablePolicy.static(k, 32) for k in levels], 1, lambda *_: None)
    verdicts = [keeps_growing(scenario, plan.jobs, run.meters) for run in runs]
    assert verdicts == [level in found_out for level in levels]


def test_wandering_among_stable_levels_is_no_proof_of_stability():
    # Each level is stable alone, but this table lingers at whichever is the slow one.
    scenario = changing([[0.1, 2.0], [2.0, 0.1]], (50, 50))
    wandering = TablePolicy([[2], [1], [1]])
    assert scenario.stable_levels == (1, 2)
    assert table_is_stable(TablePolicy([[2], [2], [2]]), scenario) is True
    assert table_is_stable(wandering, scenario) is None


def test_a_load_that_only_a_moving_level_carries_is_a_valid_scenario():
    scenario = load_scenario("shifting-mix").replace({"arrivals.rate": 4.0})
    assert scenario.stable_levels == () and scenario.load > 1
    assert scenario.with_load(1.1).load == pytest.approx(1.1)


SCHEDULE = "server.schedule"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({f"{SCHEDULE}.curves[1].rates": [1, 2]}, r"curves\[1\].rates: gives 2 levels, but the"),
        ({f"{SCHEDULE}.curves[1].rates[0]": 0}, r"curves\[1\].rates\[0\]: must be greater than 0"),
        ({f"{SCHEDULE}.curves[1].ratse": 1}, r"curves\[1\].ratse: unknown key; did you mean"),
        ({f"{SCHEDULE}.curves[0]": [1, 2, 3]}, r"curves\[0\]: must be a table of keys and values"),
        ({f"{SCHEDULE}.curves[0]": changing().server}, r"curves\[0\].schedule: does not apply"),
        (
            {f"{SCHEDULE}.curves": [{"rates": [1]}]},
            "schedule.curves: needs 2 to 1000 curves, not 1",
        ),
        ({f"{SCHEDULE}.curves[2].rate": 1}, "curves has 2 entries, counted from 0"),
        ({f"{SCHEDULE}.durations": [1]}, "schedule.durations: needs one entry for each of 2"),
        ({f"{SCHEDULE}.durations": [1, 0]}, r"schedule.durations\[1\]: must be greater than 0"),
        ({f"{SCHEDULE}.durations": [1e-3, 1e-3]}, "server.schedule.durations: are too short"),
        ({f"{SCHEDULE}.durations": [1e-9, 1]}, "server.schedule.durations: must each be at least"),
        ({SCHEDULE: {"kind": "bursts", "curves": []}}, "server.schedule.durations: is required"),
        ({f"{SCHEDULE}.kind": "burst"}, "server.schedule.kind: 'burst' is unknown; did you mean"),
        ({"server.rates": [1, 2, 3]}, "server.rates: does not apply to a server with a schedule"),
        ({"server.curve": "usl"}, "server.curve: does not apply to a server with a schedule"),
        ({"arrivals.rate": 1.44}, "arrivals.rate: no policy can carry this load"),
    ],
)
def test_a_bad_schedule_names_its_key(changes, message):
    with pytest.raises(InputError, match=message):
        changing().replace(changes)


def test_a_schedule_survives_its_file(tmp_path):
    scenario = changing([np.linspace(1, 2, 40), np.linspace(2, 1, 40)]).replace(
        {f"{SCHEDULE}.curves[1]": {"curve": "multiserver", "rate": 0.1, "levels": 40}}
    )
    write_scenario(scenario, tmp_path / "mine.toml")
    assert load_scenario(tmp_path / "mine.toml") == scenario
    assert scenario.replace({f"{SCHEDULE}.durations[0]": 4}).fingerprint() != scenario.fingerprint()


def test_ranges_vary_the_schedule_of_each_queue_alone():
    paths = {f"{SCHEDULE}.curves[0].rates[0]": (2, 3), f"{SCHEDULE}.durations.0": (1, 9)}
    ranges = ScenarioRanges(changing(), paths | {"load": (0.6, 0.6)})
    batch = Batch([ranges] * 3, ["speed"], {"in_service": 1})
    sizes = set()
    for seed in range(3):
        speeds = [batch.reset(i, np.random.default_rng([seed, i]))[3] for i in range(3)]
        assert speeds == pytest.approx([each.phase_rates[0, 1] for each in batch.scenarios])
        for record, scenario in zip(batch.supplies, batch.scenarios, strict=True):
            assert (
                batch.tables.array[record["server"]["start"]]
                == scenario.server.schedule.durations[0]
            )
            assert scenario.load == pytest.approx(0.6)
        sizes.add(len(batch.tables.array))
    assert len(set(speeds)) == 3 and len(sizes) == 1
    with pytest.raises(InputError, match="cannot vary between episodes"):
        ScenarioRanges("shifting-mix", {f"{SCHEDULE}.curves[0].levels": (32, 32)})
