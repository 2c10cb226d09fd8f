"""The level through errors, refusals, outages and recovery, in virtual time."""

import asyncio
import random
import runpy
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest
import trio
from virtual_time import now, run

from sdlps_baselines import SelfTuning
from sdlps_gym import TablePolicy
from sdlps_gym.live import Gate, Overloaded

STAND_IN = runpy.run_path(str(Path(__file__).parents[3] / "scripts" / "stand_in.py"))


def learner(level):
    """A policy that the gate takes for a learner, and that never moves, so that the cap shows."""
    policy = TablePolicy.static(level, level)
    policy.features = ("completions",)
    return policy


def tuning(highest):
    return SelfTuning(highest=highest).policy()


POLICIES = pytest.mark.parametrize("policy", [learner, tuning])


def with_status(status):
    error = OSError()
    error.response = SimpleNamespace(status_code=status)
    return error


async def end(gate, error=None, seconds=1.0):
    with suppress(BaseException), gate.slot():
        await asyncio.sleep(seconds)
        if error:
            raise error


@pytest.mark.parametrize(
    ("error", "lowers_after"),
    [
        *((error, None) for error in (OSError(), with_status(404), with_status(500))),
        *((error, 1) for error in (with_status(429), with_status(503), Overloaded())),
        *((error, 8) for error in (TimeoutError(), httpx.ReadTimeout(""), trio.TooSlowError())),
        (with_status(504), 8),
        (ExceptionGroup("", [OSError(), TimeoutError()]), 8),
    ],
    ids=repr,
)
def test_a_refusal_lowers_the_level_at_once_time_outs_in_a_run_and_errors_never(
    error, lowers_after
):
    async def play():
        gate, levels = Gate(learner(8), clock=now), []
        for _ in range(20):
            await end(gate, error)
            levels.append(gate.level)
        assert (gate.counts.failed, gate.snapshot().overloaded) == (20, 20 * bool(lowers_after))
        for _ in range(12):
            await end(gate)
        assert (gate.level, gate.snapshot().cap) == (8, None)
        return levels.index(1) + 1 if 1 in levels else None

    assert run(play()) == lowers_after


@pytest.mark.parametrize(("patience", "level"), [(0.5, 8), (2, 1)])
def test_a_time_out_around_the_slot_is_told_from_an_early_cancellation(patience, level):
    async def play():
        gate = Gate(learner(8), clock=now)
        await end(gate)
        for _ in range(8):
            with suppress(TimeoutError):
                async with asyncio.timeout(patience), gate.slot():
                    await asyncio.sleep(9)
        return gate.level

    assert run(play()) == level


def test_time_outs_among_successes_and_a_policy_that_does_not_learn_are_left_alone():
    async def play(policy, errors):
        gate, levels = Gate(policy, clock=now), set()
        for error in errors:
            await end(gate, error)
            levels.add(gate.level)
        return levels

    assert run(play(learner(8), ([TimeoutError()] * 7 + [None]) * 5)) == {8}
    assert run(play(TablePolicy.static(8, 8), [Overloaded(), *[TimeoutError()] * 20])) == {8}


async def batch(policy, calls, limit, seed, refusal=0.02, noise=0.0):
    """The times of the refusals and of the successes, where ``limit()`` calls fit at once."""
    gate, rng = Gate(policy, max_waiting=calls, clock=now), random.Random(seed)
    lost, times, busy = [], [], []

    async def call():
        async with gate.slot() as slot:
            if len(busy) >= limit() or rng.random() < noise:
                await asyncio.sleep(refusal * rng.uniform(0.5, 1.5))
                lost.append(now())
                return slot.overloaded()
            busy.append(None)
            await asyncio.sleep(rng.uniform(0.5, 1.5))
            times.append(now())
            busy.pop()

    await asyncio.gather(*(call() for _ in range(calls)))
    return lost, times


@pytest.mark.parametrize(
    ("seed", "limit", "refusal"), [(0, 1, 0), (1, 3, 0.02), (2, 12, 0.2), (3, 30, 0.02), (4, 12, 1)]
)
def test_a_batch_keeps_to_the_limit_of_an_api(seed, limit, refusal):
    lost, times = run(batch(tuning(128), 150 * limit + 500, lambda: limit, seed, refusal))
    assert len(lost) <= 0.03 * len(lost + times) and len(times) / times[-1] >= 0.9 * limit


@pytest.mark.parametrize(("seed", "before", "after"), [(0, 5, 30), (1, 30, 5), (2, 12, 20)])
def test_the_cap_follows_a_limit_that_changes(seed, before, after):
    calls = 35 * before + 80 * after
    lost, times = run(batch(learner(32), calls, lambda: before if now() < 30 else after, seed))
    lost, done = (sum(55 <= time < 95 for time in each) for each in (lost, times))
    assert lost <= 0.03 * done and done >= 0.9 * 40 * after


@pytest.mark.parametrize(("seed", "noise"), [(0, 0.005), (1, 0.02), (2, 0.05)])
def test_refusals_that_have_nothing_to_do_with_the_level_cost_little_pace(seed, noise):
    _, times = run(batch(learner(32), 2000, lambda: 99, seed, noise=noise))
    assert len(times) / times[-1] >= 0.85 * 32


async def offer(gate, work, phases, rng):
    """Poisson requests at each (rate, seconds). Gives each one's start, and its time or None."""
    rows = []

    async def request(start):
        try:
            async with gate.slot() as slot:
                await work(slot)
            rows.append((start, now() - start))
        except Overloaded:
            rows.append((start, None))

    async with asyncio.TaskGroup() as group:
        for rate, seconds in phases:
            until = now() + seconds
            while now() < until:
                await asyncio.sleep(rng.expovariate(rate))
                group.create_task(request(now()))
    return rows


def refused(rows, since):
    times = [time for start, time in rows if start >= since]
    return times.count(None) / len(times)


@pytest.mark.parametrize(("seed", "errors", "rate"), [(0, 30, 5), (1, 150, 20), (2, 600, 12)])
def test_quick_errors_leave_a_healthy_service_as_it_was(seed, errors, rate):
    async def play():
        gate, rng = Gate(tuning(64), timeout=2.0, clock=now), random.Random(seed)
        await offer(gate, work := lambda _: asyncio.sleep(rng.uniform(0.5, 1.5)), [(rate, 40)], rng)
        for _ in range(errors):
            await end(gate, KeyError(), 0.002)
        return refused(await offer(gate, work, [(rate, 20)], rng), 0)

    assert run(play()) <= 0.01


@POLICIES
@pytest.mark.parametrize(
    ("error", "after"), [(TimeoutError, 2), (Overloaded, 0.02), (Overloaded, 1)]
)
@pytest.mark.parametrize(("seed", "busy", "seconds", "down"), [(0, 5, 0.1, 20), (1, 40, 2.0, 5)])
def test_ten_calls_after_an_outage_all_is_as_before(
    policy, error, after, seed, busy, seconds, down
):
    """``busy`` calls of ``seconds`` are in service, until all fail for ``down`` times as long."""

    async def work(slot):
        if not 40 <= now() / seconds < 40 + down:
            return await asyncio.sleep(seconds * rng.uniform(0.5, 1.5))
        await asyncio.sleep(seconds * after)
        slot.fail(error())
        lowest.append(gates[0].level)

    async def play():
        gates.append(Gate(policy(128), max_waiting=200, timeout=seconds, clock=now))
        return await offer(gates[0], work, [(busy / seconds, (70 + down) * seconds)], rng)

    rng, gates, lowest = random.Random(seed), [], []
    assert refused(run(play()), (52 + down) * seconds) <= 0.02 and min(lowest) < 128


@pytest.mark.parametrize(
    ("seed", "surge", "deadline", "order"),
    [(0, 1.5, 0.2, "newest"), (1, 3, 0.4, "newest"), (2, 5, 0.3, "newest"), (1, 3, 0.4, "oldest")],
)
def test_the_guides_gate_holds_up_in_a_surge_and_after_it_by_its_order(
    seed, surge, deadline, order
):
    async def play():
        gate = Gate(tuning(64), max_waiting=200, timeout=2.0, order=order, clock=now)
        server = STAND_IN["SharedServer"](size=lambda: rng.expovariate(1))
        phases = (0.7 * peak, 3), (surge * peak, 6), (0.7 * peak, 5)
        return await offer(gate, lambda _: server.request(), phases, rng)

    rng, peak = random.Random(seed), STAND_IN["hump"](7)
    rows = run(play())
    share = sum(4 <= at < 9 and (took or 9) <= deadline for at, took in rows) / (5 * peak)
    assert share >= 0.9 if order == "newest" else share < 0.2
    assert refused(rows, 11) <= 0.02
