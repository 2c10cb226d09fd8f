"""Who waits, for how long and in which order; and what a watcher sees of it."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio
import trio.testing
from loopback import wait_until
from virtual_time import now, run

from sdlps_baselines import SelfTuning
from sdlps_gym import InputError, TablePolicy
from sdlps_gym.live import Counts, Gate, Overloaded

ONE = TablePolicy.static(1, 1)


async def visit(gate, at=0.0, seconds=1.0, retry_after=None, clock=asyncio, **options):
    """When the request was admitted; or the negative of when it was refused."""
    time = now if clock is asyncio else trio.current_time
    await clock.sleep(at)
    try:
        async with gate.slot(**options) as slot:
            admitted = time()
            await clock.sleep(seconds)
            if retry_after is not None:
                slot.overloaded(retry_after)
    except Overloaded:
        return -time()
    return admitted


def in_asyncio(visits, policy=ONE, **line):
    async def play():
        gate = Gate(policy, clock=now, **line)
        return await asyncio.gather(*(visit(gate, **options) for options in visits))

    return run(play())


def in_trio(visits, policy=ONE, **line):
    async def play():
        async def record(place):
            found[place] = await visit(gate, clock=trio, **visits[place])

        gate, found = Gate(policy, clock=trio.current_time, **line), [None] * len(visits)
        async with trio.open_nursery() as nursery:
            for place in range(len(visits)):
                nursery.start_soon(record, place)
        return found

    return trio.run(play, clock=trio.testing.MockClock(autojump_threshold=0))


LIBRARIES = pytest.mark.parametrize("play", [in_asyncio, in_trio])


@LIBRARIES
@pytest.mark.parametrize(
    ("order", "times"), [("oldest", [0, 1, 2, -0.3]), ("newest", [0, -0.3, 2, 1])]
)
def test_the_order_decides_who_is_admitted_and_who_is_refused(play, order, times):
    visits = [{"at": at} for at in (0, 0.1, 0.2, 0.3)]
    assert play(visits, max_waiting=2, order=order) == pytest.approx(times)


@LIBRARIES
def test_a_request_may_wait_less_or_longer_than_the_gates_time_out(play):
    visits = [{"seconds": 9}, *({"at": 1, "timeout": timeout} for timeout in (None, 0, 2, 20))]
    assert play(visits, timeout=5) == pytest.approx([0, -6, -1, -3, 9])


@pytest.mark.parametrize("bad", [-1, float("nan"), "1"])
def test_a_bad_length_of_time_is_named(bad):
    with pytest.raises(InputError, match="timeout"):
        Gate(ONE).slot(timeout=bad)
    with pytest.raises(InputError, match="retry_after"):
        Gate(ONE).slot().overloaded(bad)


@LIBRARIES
@pytest.mark.parametrize("order", ["oldest", "newest"])
def test_a_pause_ends_on_time_even_if_the_first_in_line_has_left(play, order):
    visits = [{"retry_after": 5}, {"at": 0.1, "timeout": 2}, {"at": 0.2}, {"at": 20}]
    assert play(visits, order=order) == pytest.approx([0, -2.1, 6, 20])


@LIBRARIES
def test_a_pause_is_made_longer_but_never_shorter(play):
    visits = [{"seconds": at, "retry_after": pause} for at, pause in ((1, 3), (2, 5), (3, 1))]
    assert play([*visits, {"at": 0.5}], TablePolicy.static(3, 3))[-1] == pytest.approx(7)


def test_a_thread_waits_out_a_pause():
    def admitted():
        with gate.slot():
            return time.perf_counter()

    gate = Gate(ONE)
    with ThreadPoolExecutor(1) as pool, gate.slot() as slot:
        waiter = pool.submit(admitted)
        wait_until(lambda: gate.waiting)
        start = time.perf_counter()
        slot.overloaded(retry_after=0.05)
    assert waiter.result() - start >= 0.05


def test_a_slot_that_is_released_while_it_waits_does_not_run():
    async def play():
        with gate.slot():
            waiter = asyncio.create_task((slot := gate.slot()).__aenter__())
            await asyncio.sleep(0)
            slot.release()
            with pytest.raises(Overloaded, match="given up"):
                await waiter

    gate = Gate(ONE)
    run(play())
    assert gate.counts == Counts(admitted=1, refused=0, abandoned=1, finished=1, failed=0)


def test_a_cancelled_trio_task_leaves_the_line():
    async def play():
        with gate.slot(), trio.move_on_after(0.001):
            await visit(gate, clock=trio)

    gate = Gate(ONE)
    trio.run(play, clock=trio.testing.MockClock(autojump_threshold=0))
    assert (gate.waiting, gate.counts.abandoned) == (0, 1)


def test_a_coroutine_of_no_known_library_is_told_so():
    gate = Gate(ONE)
    with gate.slot(), pytest.raises(RuntimeError, match="asyncio or trio"):
        gate.slot().__aenter__().send(None)
    assert gate.waiting == 0


def test_a_snapshot_has_the_line_the_counts_and_the_waits():
    async def play():
        gate = Gate(ONE, clock=now)
        visits = {"seconds": 3}, {"at": 1, "retry_after": 9}, {"at": 1, "timeout": 1}, {"at": 2.5}
        tasks = asyncio.gather(*(visit(gate, **options) for options in visits))
        await asyncio.sleep(5)
        seen = gate.snapshot()
        await tasks
        return seen

    assert run(play())._asdict() == {
        "level": 1,
        "in_service": 0,
        "waiting": 1,
        "counts": Counts(admitted=2, refused=1, abandoned=0, finished=1, failed=1),
        "timed_out": 1,
        "overloaded": 1,
        "total_wait": 2,
        "recent_wait": 0.02,
        "longest_wait": 2.5,
        "cap": None,
        "pause": 8,
        "belief": None,
    }


def test_a_snapshot_has_the_limiters_belief_and_any_cap():
    async def play():
        gate = Gate(SelfTuning(highest=16).policy(), clock=now)
        assert gate.snapshot().belief is None
        await asyncio.gather(*(visit(gate, at=at / 4, seconds=1.1) for at in range(400)))
        assert gate.snapshot().cap is None
        assert gate.snapshot().belief.arrival_rate == pytest.approx(4, rel=0.05)
        await asyncio.gather(*(visit(gate, seconds=0.01, retry_after=0) for _ in range(12)))
        return gate.snapshot()

    seen = run(play())
    assert seen.cap == seen.level == 1
