"""The vector environment, against Gymnasium's own loop over single ones."""

import copy
import itertools
import pickle
from functools import partial

import gymnasium
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from queue_cases import queue

from sdlps_gym import InputError, ScenarioRanges, SdLPSEnv, SdLPSVectorEnv


def assert_same(ours, theirs):
    if isinstance(ours, dict):
        assert ours.keys() == theirs.keys()
        if "_event" in ours:  # Where there is no event, Gymnasium has None and we have NONE.
            ours, theirs = (d | {"event": [e or 0 for e in d["event"]]} for d in (ours, theirs))
        ours, theirs = list(ours.values()), [theirs[key] for key in ours]
    if isinstance(ours, tuple | list) or getattr(ours, "dtype", None) == np.dtype(object):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    else:
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_a_mixed_batch_equals_single_environments(mode):
    scenarios = ["paper-scv19-0.9", "bursty", ScenarioRanges("load-steps", {"load": (0.3, 0.8)})]
    shared = {"features": ["last_event", "ages"], "start": {"waiting": 9}, "max_episode_steps": 25}
    ours = gymnasium.make_vec("SdLPS-v0", 3, scenario=scenarios, autoreset_mode=mode, **shared)
    makers = [partial(gymnasium.make, "SdLPS-v0", scenario=s, **shared) for s in scenarios]
    theirs = SyncVectorEnv(makers, autoreset_mode=mode)
    assert isinstance(ours, SdLPSVectorEnv) and ours.metadata["autoreset_mode"] == mode
    assert ours.observation_space == theirs.observation_space
    assert ours.action_space == theirs.action_space
    assert_same(ours.reset(seed=11), theirs.reset(seed=11))
    ends = 0
    for actions in np.random.default_rng(0).integers(0, 14, (90, 3)):
        step = ours.step(actions)
        assert_same(step, theirs.step(actions))
        ends += step[3].sum()
    assert ends == 9


def test_a_level_above_a_smaller_server_acts_as_its_highest():
    small = queue([1.0, 1.5])
    envs, single = SdLPSVectorEnv(2, [small, "database"]), SdLPSEnv(small)
    envs.reset(seed=0, options={"waiting": 30})
    single.reset(seed=0, options={"waiting": 30})
    for _ in range(50):
        np.testing.assert_array_equal(envs.step([24, 24])[0][0], single.step(2)[0])


@pytest.mark.parametrize("mode", ["next_step", "same_step", None])
def test_returned_arrays_are_never_overwritten(mode):
    env = SdLPSVectorEnv(2, max_episode_steps=4, autoreset_mode=mode) if mode else SdLPSEnv()
    results = [env.reset(seed=0)]
    copies = copy.deepcopy(results)
    for _ in range(12):
        results.append(env.step([3, 3] if mode else 3))
        copies.append(copy.deepcopy(results[-1]))
    env.reset(seed=1)
    assert_same(results, copies)


def test_a_pickled_batch_continues_identically():
    envs = SdLPSVectorEnv(3, max_episode_steps=10)
    envs.reset(seed=0)
    for _ in range(10):
        envs.step([2, 3, 4])
    twin = pickle.loads(pickle.dumps(envs))
    for _ in range(25):
        assert_same(envs.step([2, 3, 4]), twin.step([2, 3, 4]))


@pytest.mark.parametrize("actions", [[3, 14], [3, -1], [3], [3.0, 3.0]])
def test_a_bad_action_moves_nothing(actions):
    envs, untouched = SdLPSVectorEnv(2), SdLPSVectorEnv(2)
    envs.reset(seed=0)
    untouched.reset(seed=np.arange(2))
    with pytest.raises(InputError, match="action"):
        envs.step(actions)
    assert_same(envs.step([3, 3]), untouched.step([3, 3]))


@pytest.mark.parametrize(
    "arguments",
    [{"num_envs": 0}, {"scenario": []}, {"autoreset_mode": "never"}, {"max_episode_steps": 0}],
)
def test_a_bad_argument_is_named(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        SdLPSVectorEnv(**arguments)


@pytest.mark.parametrize("mode", AutoresetMode)
def test_masked_resets_equal_gymnasiums_own(mode):
    shared = {"features": ["last_event"], "start": {"waiting": 9}, "max_episode_steps": 7}
    ours = gymnasium.make_vec("SdLPS-v0", 3, autoreset_mode=mode, **shared)
    theirs = SyncVectorEnv([partial(gymnasium.make, "SdLPS-v0", **shared)] * 3, autoreset_mode=mode)
    assert_same(ours.reset(seed=11), theirs.reset(seed=11))
    generator, ends = np.random.default_rng(0), 0
    for turn in range(150):
        actions = generator.integers(0, 14, 3)
        step = ours.step(actions)
        assert_same(step, theirs.step(actions))
        ends += step[3].sum()
        step[0][:] = -1  # The caller's array is its own.
        mask = (generator.random(3) < 0.1) | step[3] & (mode == AutoresetMode.DISABLED)
        if mask.any():
            seed, start = (None, turn, [1, None, 2])[turn % 3], {"waiting": 2} if turn % 2 else {}
            resets = [
                e.reset(seed=seed, options={"reset_mask": mask} | start) for e in (ours, theirs)
            ]
            assert_same(*resets)
    assert ends > 20


def test_without_autoreset_an_ended_episode_must_be_reset():
    envs = SdLPSVectorEnv(2, max_episode_steps=1, autoreset_mode="disabled")
    first = {"reset_mask": np.array([True, False])}
    with pytest.raises(gymnasium.error.ResetNeeded, match="every environment"):
        envs.reset(options=first)
    envs.reset(seed=0)
    envs.step([3, 3])
    envs.reset(options=first)
    with pytest.raises(gymnasium.error.ResetNeeded, match=r"\[1\] have ended"):
        envs.step([3, 3])


@pytest.mark.parametrize("mask", [[True], [1, 0], [False, False], None])
def test_a_bad_reset_mask_is_named(mask):
    with pytest.raises(InputError, match="reset_mask"):
        SdLPSVectorEnv(2).reset(options={"reset_mask": mask})


def test_masks_keep_one_level_for_each_thing_that_can_happen():
    small, large = queue([1.0, 1.5]), queue([1.0, 1.5, 1.6, 1.2])
    envs = SdLPSVectorEnv(2, [small, large])
    for serving, waiting in itertools.product(range(3), range(6)):
        start = {"in_service": serving, "waiting": waiting}
        envs.reset(seed=0, options=start)
        for scenario, row in zip((small, large), envs.action_masks(), strict=True):
            env, outcomes = SdLPSEnv(scenario), []
            for level in range(scenario.max_level + 1):
                env.reset(seed=0, options=start)
                mask = env.action_masks()
                outcomes.append(tuple(env.step(level)[0]))
            assert sorted(itertools.compress(outcomes, mask)) == sorted(set(outcomes))
            assert np.flatnonzero(row).tolist() == np.flatnonzero(mask).tolist()
