"""The level through errors, refusals, outages and recovery, in virtual time."""

import asyncio
import random
import runpy
from contextlib import suppress
from pathlib import Path

import pytest
from gate_cases import POLICIES, learner, offer, refused, tuning
from virtual_time import now, run

from sdlps_gym import TablePolicy
from sdlps_gym.live import Gate, Overloaded

STAND_IN = runpy.run_path(str(Path(__file__).parents[3] / "scripts" / "stand_in.py"))


async def end(gate, error=None, seconds=1.0):
    with suppress(Exception):
        async with gate.slot():
            await asyncio.sleep(seconds)
            if error:
                raise error


async def crowd(gate, error, count=8, rounds=1):
    await asyncio.gather(*(end(gate, error) for _ in range(count * rounds)))


@pytest.mark.parametrize(
    ("error", "lowest"), [(KeyError(), 8), (Overloaded(), 1), (TimeoutError(), 1)], ids=repr
)
def test_a_run_of_signs_lowers_the_level_one_sign_or_errors_never_and_time_lifts_it(error, lowest):
    async def play():
        gate, levels = Gate(learner(8), clock=now), set()
        await crowd(gate, None)
        await end(gate, error)
        assert gate.level == 8
        failing = asyncio.create_task(crowd(gate, error, rounds=6))
        while not failing.done():
            await asyncio.sleep(0.3)
            levels.add(gate.level)
        await asyncio.sleep(20)
        assert (gate.level, gate.snapshot().cap, gate.counts.finished) == (8, None, 8)
        return min(levels)

    assert run(play()) == lowest


@pytest.mark.parametrize(("patience", "level"), [(0.5, 8), (2, 4)])
def test_a_time_out_around_the_slot_is_told_from_an_early_cancellation(patience, level):
    async def call(gate):
        with suppress(TimeoutError):
            async with asyncio.timeout(patience), gate.slot():
                await asyncio.sleep(9)

    async def play():
        await end(gate := Gate(learner(8), clock=now))
        await asyncio.gather(*(call(gate) for _ in range(8)))
        return gate.level

    assert run(play()) == level


def test_time_outs_among_successes_and_a_policy_that_does_not_learn_are_left_alone():
    async def play(policy, errors):
        gate, levels = Gate(policy, clock=now), set()

        async def call(error):
            await end(gate, error)
            levels.add(gate.level)

        await asyncio.gather(*map(call, errors))
        return levels

    assert run(play(learner(8), ([TimeoutError()] * 7 + [None]) * 9)) == {8}
    assert run(play(TablePolicy.static(8, 8), [Overloaded(), TimeoutError()] * 30)) == {8}


def test_time_outs_that_go_on_at_level_1_get_their_level_back():
    async def play():
        await crowd(gate := Gate(learner(8), clock=now), TimeoutError(), rounds=12)
        return gate.level

    assert run(play()) == 8


def test_time_outs_hold_the_level_down_until_the_work_that_was_given_up_is_cleared():
    async def work(slot):
        tasks.append(asyncio.create_task(server.request()))
        if (await asyncio.wait(tasks[-1:], timeout=0.05))[0]:
            return done.append(now())
        slot.fail(TimeoutError())

    async def play():
        gate = Gate(learner(64), max_waiting=50, order="newest", clock=now)
        await offer(gate, work, [(600, 5)], random.Random(0))

    server, tasks, done = STAND_IN["SharedServer"](size=lambda: 1), [], []
    run(play())
    assert sum(time > 1 for time in done) > 200  # With no cap, none finishes.


async def batch(policy, calls, limit, seed, refusal=0.02, noise=0.0, pause=0, transit=0):
    """The times of the refusals and of the successes, where ``limit()`` calls fit at once."""
    gate, rng = Gate(policy, max_waiting=calls, clock=now), random.Random(seed)
    lost, times, busy = [], [], []

    async def call():
        async with gate.slot() as slot:
            if transit:
                await asyncio.sleep(transit * rng.uniform(0.5, 1.5))
            if len(busy) >= limit() or rng.random() < noise:
                await asyncio.sleep(refusal * rng.uniform(0.5, 1.5))
                lost.append(now())
                return slot.overloaded(pause)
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
    assert len(lost) <= 30 + 0.03 * len(lost + times)  # The first evidence is paid in refusals.
    assert len(times) / times[-1] >= 0.9 * limit


@pytest.mark.parametrize(("seed", "limit", "transit"), [(0, 8, 0.2), (1, 20, 0.3)])
def test_a_limit_is_found_though_the_network_blurs_it(seed, limit, transit):
    lost, times = run(batch(learner(64), 2000, lambda: limit, seed, 0.1, transit=transit))
    lost, done = (sum(time > 10 for time in each) for each in (lost, times))
    assert lost <= 0.1 * done and len(times) / times[-1] >= 0.75 * limit  # With no cap, over half.


@pytest.mark.parametrize(
    ("seed", "limit", "pause", "transit"), [(0, 2, 60, 0), (1, 5, 20, 0), (2, 7, 10, 0.05)]
)
def test_a_long_pause_is_not_paid_again_and_again(seed, limit, pause, transit):
    calls = 25 * limit * pause // 2
    lost, times = run(batch(tuning(64), calls, lambda: limit, seed, pause=pause, transit=transit))
    assert len({int(time // pause) for time in lost}) <= 2 and len(times) / times[-1] >= 0.8 * limit


@pytest.mark.parametrize(("seed", "before", "after"), [(0, 5, 30), (1, 30, 5), (2, 12, 20)])
def test_the_cap_follows_a_limit_that_changes(seed, before, after):
    calls = 35 * before + 80 * after
    lost, times = run(batch(learner(32), calls, lambda: before if now() < 30 else after, seed))
    lost, done = (sum(55 <= time < 95 for time in each) for each in (lost, times))
    assert lost <= 0.03 * done and done >= 0.9 * 40 * after


@pytest.mark.parametrize(("seed", "noise"), [(0, 0.005), (1, 0.05), (2, 0.4)])
def test_refusals_that_have_nothing_to_do_with_the_level_cost_little_pace(seed, noise):
    _, times = run(batch(learner(32), 2000, lambda: 99, seed, noise=noise))
    assert len(times) / times[-1] >= 0.85 * 32


@pytest.mark.parametrize(("seed", "errors", "rate"), [(0, 30, 5), (1, 150, 20), (2, 600, 12)])
def test_quick_errors_leave_a_healthy_service_as_it_was(seed, errors, rate):
    async def play():
        gate, rng = Gate(tuning(64), timeout=2.0, clock=now), random.Random(seed)
        await offer(gate, work := lambda _: asyncio.sleep(rng.uniform(0.5, 1.5)), [(rate, 40)], rng)
        for _ in range(errors):
            await end(gate, KeyError(), 0.002)
        return refused(await offer(gate, work, [(rate, 20)], rng), 0)

    assert run(play()) <= 0.01


@pytest.mark.parametrize(
    ("seed", "share", "after", "sign"),
    [(0, 0.05, 1, 503), (1, 0.4, 1, 529), (2, 0.2, 0.02, 503), (3, 0.9, 2, "cancel")],
)
def test_signs_that_have_nothing_to_do_with_load_make_the_gate_refuse_nobody(
    seed, share, after, sign
):
    async def work(slot):
        bad = now() > 20 and rng.random() < share
        await asyncio.sleep((after if bad else 1) * rng.expovariate(1))
        if bad:
            slot.fail(asyncio.CancelledError()) if sign == "cancel" else slot.answered(sign)

    async def play():
        gate = Gate(learner(128), max_waiting=200, timeout=2.0, order="newest", clock=now)
        return await offer(gate, work, [(20, 100)], rng)

    rng = random.Random(seed)
    assert refused(run(play()), 0) <= 0.005


@pytest.mark.parametrize("signs", [1, 200])
@pytest.mark.parametrize("timeout", [None, 2.0])
def test_no_cap_waits_for_a_download_to_end(signs, timeout):
    async def play():
        gate = Gate(learner(16), timeout=timeout, clock=now)
        async with gate.slot():
            for _ in range(signs):
                await end(gate, Overloaded(), 0.02)
            start = now()
            rows = await offer(gate, lambda _: asyncio.sleep(0.02), [(10, 9)], random.Random(0))
        return refused(rows, 0), max(at + took for at, took in rows[:1]) - start

    share, first = run(play())
    assert share == 0 and first <= (0.5 if signs == 1 else timeout or 60) + 0.5


@pytest.mark.parametrize(("policy", "share"), [(learner(2), 0), (TablePolicy.static(2, 8), 1)])
def test_requests_that_are_stuck_do_not_count_against_a_learners_level(policy, share):
    async def play():
        await end(gate := Gate(policy, timeout=2.0, clock=now), seconds=0.1)
        async with gate.slot(), gate.slot():
            rows = await offer(gate, lambda _: asyncio.sleep(0.1), [(5, 9)], random.Random(0))
        return refused(rows, 0), gate.level

    assert run(play()) == (share, 2)


def test_a_server_that_hangs_is_not_flooded():
    async def play():
        await end(gate := Gate(learner(2), max_waiting=0, clock=now), seconds=0.01)
        hanging = []
        for _ in range(500):
            hanging.append(asyncio.create_task(end(gate, seconds=99)))
            await asyncio.sleep(0.02)
        return gate.in_service

    assert 2 < run(play()) <= 16  # Two more at each doubling of 0.1 s.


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
