"""An environment's spec goes through JSON, as Minari stores it, and makes the same environment."""

import copy
import inspect
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec, load_env_creator
from gymnasium.vector import AutoresetMode

import sdlps_gym
from sdlps_gym import InputError, RandomServers, ScenarioRanges, SdLPSEnv, Trace, load_scenario
from sdlps_gym.scenarios.family import Family

IDS = [name for name in gymnasium.registry if name.startswith("SdLPS")]
OWN = load_scenario("paper-scv4-0.8").replace({"name": "own", "arrivals.rate": 0.61})
TIMES = np.random.default_rng(0).exponential(2, 50).cumsum()
REPLAY = OWN.replace({"arrivals": {"distribution": "trace"}, "trace": Trace(times=TIMES)})
FAMILIES = [RandomServers(changing=True), ScenarioRanges(OWN, {"load": (0.3, 0.6)})]
FAMILIES += [
    kind()
    for kind in map(vars(sdlps_gym).get, sdlps_gym.__all__)
    if inspect.isclass(kind) and issubclass(kind, Family) and kind is not ScenarioRanges
]


def through_json(env):
    return EnvSpec.from_json(env.spec.to_json())


def assert_same_run(env, other):
    env.action_space.seed(0)
    np.testing.assert_equal(env.reset(seed=3)[0], other.reset(seed=3)[0])
    for action in (env.action_space.sample() for _ in range(8)):
        np.testing.assert_equal(env.step(action)[:4], other.step(action)[:4])


@pytest.mark.parametrize("source", [OWN, REPLAY, *FAMILIES], ids=lambda each: type(each).__name__)
@pytest.mark.parametrize("env_id", IDS)
def test_a_scenario_or_a_family_comes_back(env_id, source):
    env = gymnasium.make(env_id, scenario=source)
    again = gymnasium.make(through_json(env))
    assert_same_run(env, again)
    assert again.unwrapped.scenario == env.unwrapped.scenario
    assert again.spec.to_json() == env.spec.to_json()
    envs = gymnasium.make_vec(env_id, 2, scenario=source)
    assert_same_run(envs, gymnasium.make_vec(through_json(envs)))


@pytest.mark.parametrize("env_id", IDS)
def test_the_other_arguments_come_back(env_id, tmp_path):
    from sdlps_gym.scenarios.scenario_file import write_scenario

    write_scenario(OWN, file := tmp_path / "own.toml")
    given = {
        "scenario": [OWN, file, FAMILIES[1]],
        "start": {"waiting": np.int64(4), "in_service": np.array([0.5, 2])},
        "max_episode_steps": np.int64(5),
        "autoreset_mode": AutoresetMode.SAME_STEP,
    }
    if (
        "interval"
        in inspect.signature(load_env_creator(gymnasium.spec(env_id).entry_point)).parameters
    ):
        given["interval"] = np.float32(7.3)
    envs = gymnasium.make_vec(env_id, 3, **given)
    assert_same_run(envs, gymnasium.make_vec(through_json(envs)))
    assert given["scenario"][0] is OWN


def test_what_is_not_data_stays_as_it_is():
    class Mine(RandomServers):
        pass

    given = {"scenario": Mine(), "start": lambda _: {"waiting": 3}}
    assert gymnasium.make("SdLPS-v0", **given).unwrapped.spec.kwargs == given


def test_the_spec_survives_pickling_and_its_trace_is_not_copied():
    env = gymnasium.make("SdLPS-v0", scenario=REPLAY).unwrapped
    assert pickle.loads(pickle.dumps(env)).spec == env.spec and SdLPSEnv().spec is None
    plain = env.spec.kwargs["scenario"]
    assert copy.deepcopy(plain)["trace"]["times"] is plain["trace"]["times"]
    assert load_scenario(plain) == REPLAY


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ({"family": "RandomServer"}, "did you mean 'RandomServers'"),
        ({"family": "RandomServers", "changes": True}, "unexpected keyword argument 'changes'"),
        ({"family": "ScenarioRanges", "base": "bursty"}, "missing a required argument: 'ranges'"),
        ({"server": {"rates": [1]}}, "arrivals: is required"),
    ],
)
def test_bad_plain_data_is_refused(scenario, message):
    with pytest.raises(InputError, match=message):
        SdLPSEnv(scenario)
