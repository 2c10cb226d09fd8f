"""The single environment: its interface, starting states, features and pictures."""

import copy
import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from queue_cases import queue, replay

import sdlps_gym
from sdlps_gym import Event, InputError, ScenarioRanges, SdLPSEnv

FEATURES = ["last_event", "arrival_rate", "workload", "system", "ages"]


def trajectory(env, steps=200):
    return [(step[0].tolist(), *step[1:]) for step in (env.step(i % 5) for i in range(steps))]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("features", [[], FEATURES])
def test_both_checkers_pass(features):
    from stable_baselines3.common.env_checker import check_env as check_for_sb3

    check_env(gymnasium.make("SdLPS-v0", features=features).unwrapped)
    check_for_sb3(gymnasium.make("SdLPS-v0", features=features))


def test_one_seed_gives_one_trajectory():
    env, runs = gymnasium.make("SdLPS-v0"), []
    for seed in (3, 4, 3):
        env.reset(seed=seed)
        runs.append(trajectory(env))
    assert runs[0] == runs[2] != runs[1]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("scenario", ["bursty", replay([0, 1, 1, 5], [2, 1, 0, 1], [1.0] * 4)])
def test_a_copy_taken_mid_episode_continues_identically(clone, scenario):
    env = gymnasium.make("SdLPS-v0", scenario=scenario, features=FEATURES)
    env.reset(seed=0, options={"waiting": 50})
    trajectory(env, 37)
    twin = clone(env)
    assert trajectory(env) == trajectory(twin)
    env.reset()
    twin.reset()
    assert trajectory(env) == trajectory(twin)


def test_episodes_are_truncated_and_never_terminated():
    env = gymnasium.make("SdLPS-v0", max_episode_steps=3)
    env.reset(seed=0)
    assert [step[2:4] for step in trajectory(env, 3)] == [(False, False)] * 2 + [(False, True)]


def test_a_step_from_a_given_state_and_every_feature():
    arrivals = {"distribution": "deterministic", "rate": 0.1}
    sizes = {"distribution": "deterministic", "mean": 4}
    env = SdLPSEnv(queue([1.0, 1.5, 1.5], arrivals, sizes), FEATURES)
    observation, _ = env.reset(seed=0, options={"in_service": [1, 2], "waiting": 2})
    assert observation[:6].tolist() == [2, 2, 12, 0, -1, -1]
    # Three jobs are served at 0.5 each, so the shortest leaves at time 2.
    observation, reward, _, _, info = env.step(3)
    assert (reward, info) == (-8, {"duration": 2, "clock": 2, "event": Event.DEPARTURE})
    rate = 0.1 * np.exp(-2 / 200)
    assert observation == pytest.approx([2, 1, 8, 2, 2, 1, rate, 8, 0.1, 0, 4, 0, 1, 1, 0])


def test_the_recent_rate_follows_a_change_of_load():
    schedule = {"kind": "piecewise", "rates": [0.2, 1.0], "durations": [2000, 2000]}
    env = SdLPSEnv(queue(arrivals={"schedule": schedule}), ["arrival_rate"])
    env.reset(seed=0)
    steps = [env.step(2) for _ in range(20_000)]
    clock, span = np.array([(step[4]["clock"], step[4]["duration"]) for step in steps]).T
    rates = np.array([step[0][3] for step in steps])
    window = 20 / 0.6
    areas = rates[:-1] * window * -np.expm1(-span[1:] / window)  # It decays between events.
    for low, rate in ((200, 0.2), (2200, 1.0)):
        settled = ((clock - low) % 4000 < 1800)[1:]
        seen = areas[settled].sum() / span[1:][settled].sum()
        assert seen == pytest.approx(rate, rel=0.1)


def test_start_gives_the_options_of_a_plain_reset():
    env = SdLPSEnv(start=lambda generator: {"in_service": 2, "waiting": generator.integers(99)})
    first, second = env.reset(seed=0)[0], env.reset()[0]
    assert first[0] == second[0] == 2 and first[1] != second[1]
    assert all(job.remaining > 0 for job in env.jobs_in_service)
    assert env.reset(options={"waiting": 1})[0][:2].tolist() == [0, 1]


@pytest.mark.parametrize("action", [-1, 14, 2.0, "3", None, np.array([1, 2])])
def test_a_bad_action_is_named(action):
    env = SdLPSEnv()
    env.reset(seed=0)
    with pytest.raises(InputError, match="action: must be a whole number from 0 to 13"):
        env.step(action)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wating": 1}, "did you mean 'waiting'"),
        ({"waiting": -1}, "options.waiting"),
        ({"in_service": 14}, "options.in_service"),
        ({"in_service": [1, np.nan]}, "options.in_service"),
        ({"in_service": [1, [2]]}, "options.in_service"),
        ({"trace_row": 0}, "replays a trace"),
        ([("waiting", 1)], "must be a dictionary"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        SdLPSEnv().reset(options=options)


def test_bad_arguments_are_named():
    with pytest.raises(InputError, match="did you mean 'ages'"):
        SdLPSEnv(features=["age"])
    with pytest.raises(InputError, match="render_mode"):
        SdLPSEnv(render_mode="human")
    with pytest.raises(gymnasium.error.ResetNeeded):
        SdLPSEnv().step(1)


def test_rendering_shows_the_state():
    options = {"in_service": [1.5, 6], "waiting": 3}
    text, pixels = SdLPSEnv(render_mode="ansi"), SdLPSEnv(render_mode="rgb_array")
    text.reset(options=options)
    assert text.render() == "t=0  Z=2  Q=3  ooo -> [6 1.5]\n"  # the oldest job first

    def painted(options):
        """The coloured pixels of the line, and of the server."""
        pixels.reset(options=options)
        halves = np.split(np.ptp(pixels.render(), axis=2) > 0, 2, axis=1)
        return [np.count_nonzero(half) for half in halves]

    assert painted({"waiting": 0}) == [0, 0]
    assert painted(options)[0] == 3 * painted({"waiting": 1})[0] > 0
    assert painted(options)[1] > painted({"in_service": [1.5, 2]})[1] > 0


def test_ranges_draw_a_scenario_at_each_reset():
    ranges = ScenarioRanges("bursty", {"load": (0.3, 0.6), "sizes.scv": (2, 19)})
    env = SdLPSEnv(ranges, ["system"])
    seen = []
    for seed in range(40):
        observation, _ = env.reset(seed=seed)
        drawn = env.scenario
        assert observation[3:] == pytest.approx([drawn.arrival_rate, 1, 1, drawn.size_scv])
        seen.append((drawn.load, drawn.size_scv))
    shares = (np.array(seen) - [0.3, 2]) / [0.3, 17]
    assert np.all((shares.min(0) > 0) & (shares.min(0) < 0.2))
    assert np.all((shares.max(0) > 0.8) & (shares.max(0) < 1))
    env.reset(seed=39)
    assert env.scenario == drawn


def test_a_drawn_scenario_is_the_one_that_runs():
    env = SdLPSEnv(ScenarioRanges(replay([0, 1, 4], [1] * 3, [1] * 4), {"load": (0.1, 0.5)}))
    for seed in range(3):
        env.reset(seed=seed)
        times = [info["clock"] for *_, info in trajectory(env, 9) if info["event"] == Event.ARRIVAL]
        assert np.diff(times[:3]) == pytest.approx(env.scenario.trace_gaps())


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({"arrivals.rate": (0.5, 2)}, "no level can carry"),
        ({"load": (0.8, 0.5)}, "from low to high"),
        ({"load": 0.5}, "pair"),
        ({"sizes.svc": (2, 3)}, "did you mean 'scv'"),
        ({"server.levels": (5, 9)}, "cannot vary"),
        ({"load": (0.1, 0.2), "arrivals.rate": (0.1, 0.2)}, "only one"),
    ],
)
def test_bad_ranges_are_named(ranges, message):
    with pytest.raises(InputError, match=message):
        ScenarioRanges("paper-scv4-0.8", ranges)


@pytest.mark.long
def test_an_install_with_nowhere_to_write_works_and_imports_little(tmp_path):
    package = tmp_path / "sdlps_gym"
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(sdlps_gym.__file__).parent, package, ignore=ignored)
    # Files in the place of the cache folders stop even a user whom permissions do not.
    for blocked in (package / "engine" / "__pycache__", tmp_path / "home"):
        blocked.touch()
    settings = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    settings |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "home"))
    program = (
        "import sys, gymnasium; env = gymnasium.make('sdlps_gym:SdLPS-v0'); env.reset(seed=0);"
        "print(env.step(3)[0][1], sys.modules['sdlps_gym'].__path__[0],"
        " {'torch', 'matplotlib'} & set(sys.modules))"
    )
    command = [sys.executable, "-B", "-c", program]
    printed = subprocess.check_output(command, cwd=tmp_path, env=settings, text=True)
    assert printed == f"1.0 {package} set()\n"
    assert not list(tmp_path.rglob("*.nb[ic]"))


def test_a_plain_queue_that_has_stepped_can_become_any_other():
    env, fresh = SdLPSEnv("paper-scv4-0.8"), SdLPSEnv("bursty")
    env.reset(seed=0)
    env.step(3)
    env.scenario = "bursty"
    for each in (env, fresh):
        each.reset(seed=1)
    assert [env.step(3)[1] for _ in range(200)] == [fresh.step(3)[1] for _ in range(200)]
