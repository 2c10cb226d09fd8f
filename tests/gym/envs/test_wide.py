"""Wide batches: their layout, resets and threads change no result."""

import multiprocessing
import pickle
import threading
import time

import gymnasium
import numpy as np
import pytest

from sdlps_gym import (
    InputError,
    SdLPSEnv,
    SdLPSIntervalEnv,
    SdLPSIntervalVectorEnv,
    SdLPSVectorEnv,
    load_scenario,
)
from sdlps_gym.engine.records import LINE, QUEUE, SLOT, SUPPLY
from sdlps_gym.engine.threads import share_out

WIDTH, SEED = 8200, 2**128 - 2000  # The seeds of one batch have four words, and then five.
CHANGING = load_scenario("shifting-mix")
FIXED = CHANGING.replace({"server": {"rates": CHANGING.rates[1:].tolist()}})
SCENARIOS = [FIXED, CHANGING] * (WIDTH // 2)
ARGUMENTS = {"features": ["speed"], "start": {"in_service": 2, "waiting": 3}}
KINDS = {
    "events": (SdLPSVectorEnv, SdLPSEnv, {}),
    "intervals": (SdLPSIntervalVectorEnv, SdLPSIntervalEnv, {"interval": 2.0}),
}


def wide(kind, threads):
    vector, _, own = KINDS[kind]
    how = {"max_episode_steps": 4, "autoreset_mode": "same_step", "threads": threads}
    return vector(WIDTH, SCENARIOS, **ARGUMENTS, **how, **own)


def play(envs):
    """The actions, observations and rewards of two episodes and a half, and the totals."""
    envs.reset(seed=SEED)
    envs.action_space.seed(0)
    actions = np.array([envs.action_space.sample() for _ in range(10)])
    observations, rewards = zip(*(envs.step(each)[:2] for each in actions), strict=True)
    return actions, np.array(observations), np.array(rewards), envs.totals


@pytest.mark.parametrize("kind", KINDS)
def test_a_wide_batch_follows_its_single_environments(kind):
    actions, observations, rewards, _ = play(wide(kind, 2))
    for i in [0, 1, 2, 1999, 2000, 2001, 2002, WIDTH - 2, WIDTH - 1]:
        env = KINDS[kind][1](SCENARIOS[i], **ARGUMENTS, **KINDS[kind][2])
        env.reset(seed=SEED + i)
        for step, action in enumerate(actions[:, i], 1):
            seen, reward, *_ = env.step(action)
            np.testing.assert_array_equal(
                seen if step % 4 else env.reset()[0], observations[step - 1, i]
            )
            assert reward == rewards[step - 1, i]


@pytest.mark.parametrize("kind", KINDS)
def test_threads_and_pickling_change_nothing(kind):
    envs = wide(kind, 1)
    alone = play(envs)
    envs = pickle.loads(pickle.dumps(wide(kind, 1)))
    envs.set_attr("threads", 3)
    np.testing.assert_equal(play(envs), alone)
    assert any(thread.name.startswith("sdlps") for thread in threading.enumerate())


def threads_at_work(threads, events=1e6):
    """Those that ``share_out`` used, on work that is slow enough for all to join in."""

    def work(first, stop):
        time.sleep(0.02)
        return threading.get_ident(), range(first, stop)

    names, spans = zip(*share_out(work, 11, events, threads), strict=True)
    assert sorted(i for span in spans for i in span) == list(range(11))
    return len(set(names))


def test_threads_are_used_as_asked_and_only_where_they_pay():
    assert (threads_at_work(1), threads_at_work(2), threads_at_work(2, events=1024)) == (1, 2, 1)
    with pytest.raises(InputError, match="threads: "):
        SdLPSVectorEnv(threads=0)


def test_an_error_on_another_thread_is_raised():
    def work(first, stop):
        time.sleep(0.02)
        return 1 / (threading.current_thread() is threading.main_thread())

    with pytest.raises(ZeroDivisionError):
        share_out(work, 11, 1e6, 2)


def in_a_worker():
    return play(wide("events", 2)), threads_at_work(2)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize(
    "method", sorted({"fork", "spawn"} & set(multiprocessing.get_all_start_methods()))
)
def test_a_worker_has_threads_of_its_own(method):
    here = in_a_worker()
    with multiprocessing.get_context(method).Pool(1) as pool:
        np.testing.assert_equal(pool.apply_async(in_a_worker).get(120), here)


def test_queues_lie_on_whole_cache_lines():
    assert [kind.itemsize / LINE for kind in (QUEUE, SLOT, SUPPLY)] == [8, 1, 6]
    assert not any(array.ctypes.data % LINE for array in wide("events", 1).batch.arrays[:3])


def test_environments_without_a_seed_differ():
    envs = SdLPSVectorEnv(64)
    envs.reset()
    assert len(set(envs.step(np.ones(64, int))[4]["clock"])) == 64


def test_a_batch_that_cannot_fit_is_refused_with_its_size(monkeypatch):
    with pytest.raises(InputError, match=r"1,000,000,000,000 environments need over [\d,.]+ GB"):
        gymnasium.make_vec("SdLPS-v0", 10**12)

    def capped(shape, *others, zeros=np.zeros):
        if np.prod(shape) > 10**7:
            raise MemoryError
        return zeros(shape, *others)

    monkeypatch.setattr(np, "zeros", capped)
    long_line = load_scenario("surge").replace({"line.max_waiting": 10**6})
    with pytest.raises(InputError, match=r"99 queues .* 99,000,000 places .* need over 2.4 GB"):
        gymnasium.make_vec("SdLPS-v0", 99, scenario=long_line)
