"""``SdLPSUnseen-v0``: its steps, its rewards, and what its summary learns of a server."""

import copy
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from queue_cases import queue

from sdlps_baselines.static import approximate_mean_jobs, best_static_level
from sdlps_gym import (
    InputError,
    SdLPSEnv,
    SdLPSUnseenEnv,
    SdLPSUnseenVectorEnv,
    load_scenario,
    random_server,
    surging_server,
)
from sdlps_gym.engine.unseen.evidence import RUNG_OF
from sdlps_gym.engine.unseen.view import LOSS_COLUMNS

HUMP = [n / (1 + (n - 1) * (0.05 + 0.01 * n)) / 4 for n in range(1, 33)]


def actions(steps, *shape):
    return np.random.default_rng(0).uniform(-0.5, 0.7, (steps, *shape, 1))


def play(env, chosen, seed=0):
    """The observations, the rewards, and each entry of the info."""
    env.reset(seed=seed)
    seen, rewards, _, _, infos = zip(*map(env.step, chosen), strict=True)
    columns = {key: np.array([info[key] for info in infos]) for key in infos[0]}
    return np.array(seen), np.array(rewards), columns


@pytest.mark.parametrize("objective", ["jobs", "missed"])
def test_it_passes_gymnasiums_checks(objective):
    env = gymnasium.make("SdLPSUnseen-v0", objective=objective).unwrapped
    check_env(env, skip_render_check=True)
    assert env.scenario.objective == objective


@pytest.mark.parametrize("objective", ["jobs", "missed"])
def test_the_vector_environment_follows_the_single_one_through_resets(objective):
    how = {"objective": objective, "episode_jobs": (300, 900)}
    vector = gymnasium.make_vec("SdLPSUnseen-v0", 3, **how)
    chosen = actions(60, 3)
    first, _ = vector.reset(seed=5)
    steps = [vector.step(each) for each in chosen]
    for i in range(3):
        env, ended, servers = SdLPSUnseenEnv(**how), False, set()
        assert (env.reset(seed=5 + i)[0] == first[i]).all()
        for action, (seen, rewards, _, truncated, _) in zip(chosen[:, i], steps, strict=True):
            own = (env.reset()[0], 0, False, False) if ended else env.step(action)
            assert (own[0] == seen[i]).all() and own[1] == rewards[i]
            ended = own[3]
            assert ended == truncated[i]
            servers.add(env.scenario.fingerprint())
        assert len(servers) > 2


@pytest.mark.parametrize(
    "server", [random_server(3, True), surging_server(3)], ids=["jobs", "missed"]
)
def test_a_step_is_128_of_the_plain_environments_and_the_twin_has_the_same_jobs(server):
    env = SdLPSUnseenEnv(server)
    _, _, infos = play(env, actions(150))
    plain = SdLPSEnv(server)
    plain.reset(seed=0)
    for level, cost, clock in zip(infos["level"], infos["cost"], infos["clock"], strict=True):
        steps = [plain.step(level) for _ in range(128)]
        assert -sum(step[1] for step in steps) == pytest.approx(cost, rel=1e-12)
        assert steps[-1][4]["clock"] == clock
    assert infos["cost"].sum() > 0
    assert env.batch.twins.records["tail"]["index"] == infos["arrivals"].sum()


@pytest.mark.parametrize("name", ["paper-scv19-0.8", "paper-scv4-0.9", "database"])
def test_the_twin_follows_the_papers_formula(name):
    scenario = load_scenario(name)
    env, level = SdLPSUnseenEnv(scenario), best_static_level(scenario)
    _, rewards, infos = play(env, actions(20))
    wanted = []
    env.reset(seed=0)
    for action in actions(20):
        wanted.append(2 ** (env.batch.summaries["anchor"] + 1.5 * action).item())
        env.step(action)
    usual = approximate_mean_jobs(scenario, level)
    assert env.batch.episodes[["twin_level", "usual_cost"]].item() == (level, pytest.approx(usual))

    plain, times, costs = SdLPSEnv(scenario), [0.0], [0.0]
    plain.reset(seed=0)
    while times[-1] <= infos["clock"][-1]:
        _, reward, _, _, info = plain.step(level)
        times.append(info["clock"])
        costs.append(costs[-1] - reward)
    twin_costs = np.diff(np.interp(infos["clock"], times, costs), prepend=0)
    assert infos["twin_cost"] == pytest.approx(twin_costs)
    theirs, ours = twin_costs / infos["duration"], infos["cost"] / infos["duration"]
    ratios, ends = (usual + theirs) / (usual + ours), sorted((level, scenario.rates.argmax()))
    astray = np.abs(np.log2(wanted / np.clip(wanted, *ends)))
    hints = 2.5 * (1 - ratios).clip(0) * astray
    assert hints.any() and rewards == pytest.approx(np.log(ratios) - hints, abs=1e-9)


def test_a_twin_with_the_queues_level_misses_the_same_jobs():
    server = queue([1.0], {"rate": 1.5}, line={"max_waiting": 3}, clients={"deadline": 3.0})
    _, rewards, infos = play(SdLPSUnseenEnv(server, start={"waiting": 3}), actions(50))
    # A refusal that is due at a step's last instant falls in the twin's step, and the queue's next.
    assert np.abs(np.cumsum(infos["cost"] - infos["twin_cost"])).max() <= 1 < infos["cost"].min()
    saved = (infos["twin_cost"] - infos["cost"]) / 64
    assert (rewards[saved >= 0] == saved[saved >= 0]).all() and (rewards <= saved).all()


@pytest.mark.parametrize("server", [random_server(1), surging_server(1)], ids=["jobs", "missed"])
def test_the_plain_reward_changes_nothing_but_the_reward(server):
    seen, _, _ = play(SdLPSUnseenEnv(server), actions(30))
    same, rewards, infos = play(SdLPSUnseenEnv(server, reward="plain"), actions(30))
    assert (seen == same).all() and not infos["twin_cost"].any()
    jobs = np.log1p(infos["cost"] / infos["duration"])
    assert -rewards == pytest.approx(jobs if server.objective == "jobs" else infos["cost"] / 64)


@pytest.mark.parametrize("unit", [1e-6, 3.7, 1e5])
@pytest.mark.parametrize("lossy", [False, True])
def test_the_unit_of_time_changes_no_observation_and_no_level(unit, lossy):
    def run(unit):
        sizes = {"distribution": "lognormal", "mean": unit, "scv": 4}
        losses = {"line": {"timeout": 9 * unit}} if lossy else {}
        env = SdLPSUnseenEnv(queue(HUMP, {"rate": 0.9 / unit}, sizes, **losses))
        seen, levels, rewards = [env.reset(seed=0)[0]], [], []
        for nudge in actions(200):  # The action follows the observation, as an agent's does.
            observation, reward, _, _, info = env.step(nudge / 2 + seen[-1][32])
            seen, levels, rewards = (
                [*seen, observation],
                [*levels, info["level"]],
                [*rewards, reward],
            )
        return np.array(seen), levels, rewards

    (seen, levels, rewards), (other, same, paid) = run(1.0), run(unit)
    assert levels == same and len(set(levels)) > 5
    assert other == pytest.approx(seen, abs=1e-4) and paid == pytest.approx(rewards, abs=1e-6)
    assert seen[:, LOSS_COLUMNS].any() == lossy


@pytest.mark.parametrize(
    ("distribution", "scv"),
    [("gamma", 1), ("lognormal", 4), ("hyperexponential", 19), ("degenerate-hyperexponential", 4)],
)
def test_the_summary_finds_the_true_speeds_and_the_scv(distribution, scv):
    sizes = {"distribution": distribution, "mean": 2.0, "scv": scv}
    env = SdLPSUnseenVectorEnv(16, queue(HUMP, {"rate": 0.42}, sizes), episode_jobs=None)
    env.reset(seed=0)
    summaries = env.batch.summaries
    for _ in range(600):
        env.step((np.log2(10) - summaries["anchor"]) / 1.5)
    long, ages = summaries["memories"][:, 2], summaries["ages"]
    for level in (5, 8, 10):
        counts, exposures = (long[key][:, RUNG_OF[level]] for key in ("counts", "exposures"))
        speed = (counts * ages["scale"]).sum() / exposures.sum()
        assert speed == pytest.approx(HUMP[level - 1] / 2, rel=0.05)
    assert ages["scv"].mean() == pytest.approx(scv, rel=0.2)


def test_ages_steady_the_speed_that_huge_jobs_seem_to_give():
    sizes = {"distribution": "hyperexponential", "mean": 1.0, "scv": 19}
    server = queue([1.0] * 4, sizes=sizes)
    env = SdLPSUnseenVectorEnv(64, server, episode_jobs=None, start={"waiting": 10**4})
    _, _, infos = play(env, np.ones((150, 64, 1)))
    summaries = env.batch.summaries
    weighted = summaries["rates"][:, RUNG_OF[4]]
    middle = summaries["memories"][:, 1]
    plain = middle["counts"][:, RUNG_OF[4]] / middle["time"]
    assert (infos["level"] == 4).all() and np.log(weighted).std() < np.log(plain).std() / 1.5


def test_the_anchor_follows_the_levels_that_z_reaches_and_no_others():
    crowded = SdLPSUnseenEnv(queue([1.0] * 64, {"rate": 0.1}), start={"waiting": 10**4})
    levels, anchor = play(crowded, [[0.0]] * 8 + [[0.5]] * 4 + [[-9.0]] * 30)[2]["level"], 3.0
    for step, action in enumerate([0.0] * 8 + [0.5] * 4):
        assert levels[step] == round(2 ** (anchor + 1.5 * action + 0.2 * np.sin(step * np.pi / 4)))
        anchor += (np.log2(levels[step]) - anchor) / 4
    assert levels[-1] == 1
    quiet = SdLPSUnseenEnv(queue([1.0] * 64, {"rate": 0.05}))
    play(quiet, [[1.0]] * 100)
    assert quiet.batch.summaries["anchor"] == 3
    night = SdLPSUnseenEnv(queue([1.0] * 64, {"rate": 0.01}))
    play(night, [[-1.0]] * 100)
    assert night.batch.summaries["anchor"] == 3


def test_level_2_is_still_tried_while_most_jobs_are_lost():
    def levels(rate):
        env = SdLPSUnseenEnv(queue([1.0, 2.0], {"rate": rate}, line={"max_waiting": 0}))
        return play(env, [[-1.0]] * 40)[2]["level"][-8:].tolist()

    assert levels(0.3) == [1] * 8 and levels(9.0) == [1, 2, 2, 2, 1, 1, 1, 1]


def test_the_level_sways_far_only_while_a_backlog_grows():
    def sway(rate):
        server = queue([1.0] * 256, {"rate": rate}, line={"max_waiting": 10**5})
        env, octaves = SdLPSUnseenEnv(server, start={"waiting": 10**4}), []
        env.reset(seed=0)
        for _ in range(40):
            level = env.step((np.log2(64) - env.batch.summaries["anchor"]) / 1.5)[4]["level"]
            octaves.append(np.log2(level / 64))
        return np.abs(octaves[-16:]).max()

    assert [sway(0.5), sway(2.0)] == pytest.approx([0.2, 0.7], abs=0.02)


def test_a_change_of_speed_is_noticed_within_steps_and_its_old_evidence_dropped():
    curves = [{"rates": [speed] * 8} for speed in (1.0, 0.5)]
    schedule = {"kind": "piecewise", "durations": [10_000.0, 10**6], "curves": curves}
    server = queue(arrivals={"rate": 0.45}).replace({"server": {"schedule": schedule}})
    env = SdLPSUnseenVectorEnv(32, server, episode_jobs=None)
    env.reset(seed=0)
    summaries, alarms, changed, speeds = env.batch.summaries, [], [], []
    for _ in range(90):
        changed.append(env.step(np.zeros(32))[4]["clock"] > 10_000)
        alarms.append(summaries["changes"]["steps"] == 0)
        speeds.append(summaries["rates"][:, RUNG_OF[2]] * summaries["ages"]["scale"])
    alarms, changed = np.array(alarms), np.array(changed)
    delays = (alarms & changed).argmax(0) - changed.argmax(0)
    assert alarms[~changed].mean() < 0.005 and delays.min() >= 0 and np.median(delays) <= 1
    # The middle memory alone would take 40 steps to go two thirds of the way.
    later = np.array(speeds)[changed.argmax(0) + 10, np.arange(32)]
    assert np.median(later) == pytest.approx(0.5, rel=0.1)


@pytest.mark.parametrize("power", [-0.5, 0.0, 0.7])
def test_the_slope_is_that_of_the_curve(power):
    speeds = (np.arange(1, 65) / 16) ** power
    server = queue(speeds.tolist(), {"rate": 0.5})
    env = SdLPSUnseenVectorEnv(8, server, episode_jobs=None, start={"waiting": 10**6})
    env.reset(seed=0)
    for step in range(300):
        seen = env.step((4 + 0.6 * np.cos(step / 2) - env.batch.summaries["anchor"]) / 1.5)[0]
    shown = seen[:, 52]  # of the long memory
    slopes = 0.15 + 0.2 * shown / (1 - np.abs(shown))
    assert slopes.mean() == pytest.approx(power * np.log(2), abs=0.04)


def test_half_of_the_default_episodes_begin_with_a_backlog():
    def waiting(**how):
        env = SdLPSUnseenVectorEnv(100, **how)
        env.reset(seed=0)
        return env.batch.queues["waiting"]

    backlogs = (usual := waiting())[usual > 0]
    assert 35 <= len(backlogs) <= 65 and 30 <= backlogs.min() < 60 and 500 < backlogs.max() <= 1000
    assert not waiting(start={}).any() and not waiting(scenario="database").any()


def test_episodes_end_at_their_jobs_or_at_a_hopeless_queue():
    def length(**how):
        env = SdLPSUnseenEnv(queue(), **how)
        env.reset(seed=0)
        return next((step for step in range(1, 30) if env.step([0.0])[3]), None)

    assert length(episode_jobs=640) in (10, 11)
    assert length(start={"waiting": 4000}) == 1
    assert length(start={"waiting": 4000}, episode_jobs=None) is None


def test_a_copy_or_a_pickle_goes_on_alike():
    env = SdLPSUnseenEnv()
    play(env, actions(10))
    others = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    for action in actions(10):
        seen, reward, *_ = env.step(action)
        for other in others:
            same, paid, *_ = other.step(action)
            assert (same == seen).all() and paid == reward


@pytest.mark.parametrize(
    ("arguments", "key"),
    [
        ({"reward": "twins"}, "reward"),
        ({"objective": "latency"}, "objective"),
        ({"objective": "missed", "scenario": "database"}, "objective"),
        ({"episode_jobs": (9, 3)}, "episode_jobs"),
        ({"episode_jobs": "long"}, "episode_jobs"),
    ],
)
def test_bad_arguments_are_named(arguments, key):
    with pytest.raises(InputError, match=f"^{key}: "):
        SdLPSUnseenEnv(**arguments)


@pytest.mark.parametrize("action", [[np.nan], [0.1, 0.2], "up", None])
def test_a_bad_action_is_refused(action):
    env = SdLPSUnseenEnv("database")
    env.reset(seed=0)
    with pytest.raises(InputError, match=r"^action: "):
        env.step(action)
