"""The gate's line and slots: no leak, no admission above the level, and no overtaking."""

import asyncio
import csv
import os
import resource
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import anyio
import numpy as np
import psutil
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule
from virtual_time import VirtualLoop, run

from sdlps_baselines import make_baseline
from sdlps_gym import InputError, TablePolicy
from sdlps_gym.fitting import fit_scenario
from sdlps_gym.live import Counts, Gate, Overloaded

ONE = TablePolicy.static(1, 1)
SAMPLE = Path(__file__).parents[2] / "formats" / "requests-v1.csv"


class Dial:
    def __init__(self, level):
        self.level = level

    def predict(self, observation, **options):
        return np.full(len(observation), self.level), None


class Traffic(RuleBasedStateMachine):
    """Every action is followed by none, one or all of the loop's steps, so that they race."""

    @initialize(max_waiting=st.integers(0, 5), timeout=st.sampled_from([None, 0, 1, 2]))
    def start(self, max_waiting, timeout):
        self.loop, self.dial, self.max_waiting = VirtualLoop(), Dial(1), max_waiting
        self.gate = Gate(self.dial, max_waiting=max_waiting, timeout=timeout, clock=self.loop.time)
        self.tasks, self.arrived, self.waiting, self.serving = [], 0, set(), {}
        self.last_admitted, self.outcomes = -1, []

    async def request(self):
        number, self.arrived = self.arrived, self.arrived + 1
        self.waiting.add(number)
        try:
            async with self.gate.slot():
                self.waiting.remove(number)
                assert self.gate.waiting <= sum(other > number for other in self.waiting)
                self.last_admitted = max(self.last_admitted, number)
                self.serving[number] = self.loop.create_future()
                await self.serving[number]
            self.outcomes.append("finished")
        except Overloaded:
            self.outcomes.append("refused")
        except OSError:
            pass
        finally:
            self.waiting.discard(number)
            self.serving.pop(number, None)

    def step(self, steps):
        for _ in range(steps):
            admitted = self.gate.counts.admitted
            self.loop.step()
            if self.gate.counts.admitted > admitted:
                assert self.gate.in_service <= max(self.dial.level, 1)
        if steps == 20:  # All is at rest.
            assert (self.gate.in_service, self.gate.waiting) == (
                len(self.serving),
                len(self.waiting),
            )
            assert all(number > self.last_admitted for number in self.waiting)

    steps = st.sampled_from([0, 1, 20])

    @rule(count=st.integers(1, 4), steps=steps)
    def arrive(self, count, steps):
        self.tasks += [self.loop.create_task(self.request()) for _ in range(count)]
        self.step(steps)

    @precondition(lambda self: self.serving)
    @rule(which=st.integers(0, 9), fails=st.booleans(), steps=steps)
    def complete(self, which, fails, steps):
        work = list(self.serving.values())[which % len(self.serving)]
        if not work.done():
            work.set_exception(OSError()) if fails else work.set_result(None)
        self.step(steps)

    @precondition(lambda self: not all(task.done() for task in self.tasks))
    @rule(which=st.integers(0, 9), steps=steps)
    def cancel(self, which, steps):
        alive = [task for task in self.tasks if not task.done()]
        alive[which % len(alive)].cancel()
        self.step(steps)

    @rule(steps=steps)
    def let_time_pass(self, steps):
        self.loop.compute(1)
        self.step(steps)

    @rule(level=st.integers(0, 4))
    def change_level(self, level):
        self.dial.level = level

    @invariant()
    def everyone_is_accounted_for(self):
        gate, counts = self.gate, self.gate.counts
        assert self.arrived == counts.admitted + counts.refused + counts.abandoned + gate.waiting
        assert counts.admitted == counts.finished + counts.failed + gate.in_service
        assert counts.finished == self.outcomes.count("finished")
        assert counts.refused == self.outcomes.count("refused")
        assert gate.waiting <= self.max_waiting
        assert not gate.waiting or gate.in_service >= gate.level

    def teardown(self):
        if not hasattr(self, "loop"):
            return
        for task in self.tasks:
            task.cancel()
        self.step(20)
        self.loop.close()
        assert all(task.cancelled() or task.result() is None for task in self.tasks)
        assert (self.gate.in_service, self.gate.waiting) == (0, 0)


TestTraffic = Traffic.TestCase
TestTraffic.settings = settings(max_examples=100, stateful_step_count=40, deadline=None)


async def visit(gate, seconds=1.0):
    async with gate.slot():
        await asyncio.sleep(seconds)


async def start(gate, count, seconds=1.0):
    tasks = [asyncio.create_task(visit(gate, seconds)) for _ in range(count)]
    await asyncio.sleep(0)
    return tasks


@pytest.mark.parametrize("cancel_first", [False, True])
def test_a_waiter_cancelled_as_it_is_granted_passes_its_slot_on(cancel_first):
    async def play():
        with gate.slot() as slot:
            first, second = await start(gate, 2)
            steps = [slot.release, first.cancel]
            for step in steps[::-1] if cancel_first else steps:
                step()
        await second

    gate = Gate(ONE)
    run(play())
    assert gate.counts == Counts(admitted=3, refused=0, abandoned=0, finished=2, failed=1)


def test_a_time_out_that_races_the_grant_leaks_no_slot():
    async def play():
        loop = asyncio.get_running_loop()
        with gate.slot():
            (waiter,) = await start(gate, 1)
            loop.compute(5)
            await asyncio.sleep(0)
            await asyncio.sleep(0)  # The timer has fired, but its task has not run yet.
            assert gate.waiting == 1
        await waiter

    gate = Gate(ONE, timeout=5)
    run(play())
    assert (gate.in_service, gate.counts.finished) == (0, 2)


def test_no_extra_request_is_admitted_after_the_level_shrinks_and_grows():
    async def play():
        tasks, seen = await start(gate, 8), []
        for dial.level in (1, 3, 4, 5):
            tasks += await start(gate, 1)
            seen.append(gate.in_service)
        await asyncio.gather(*tasks)
        return seen

    gate = Gate(dial := Dial(4))
    assert run(play()) == [4, 4, 4, 5]


def test_the_line_is_bounded_by_default():
    async def play():
        return await asyncio.gather(*await start(gate, 1002), return_exceptions=True)

    gate = Gate(ONE)
    *served, last = run(play())
    assert not any(served) and isinstance(last, Overloaded)


@pytest.mark.parametrize(
    ("options", "cause"), [({"max_waiting": 0}, "full"), ({"timeout": 0.01}, "within 0.01 s")]
)
def test_threads_and_tasks_are_refused_alike(options, cause):
    gate = Gate(ONE, **options)
    with gate.slot():
        with pytest.raises(Overloaded, match=cause), gate.slot():
            pass
        with pytest.raises(Overloaded, match=cause):
            run(visit(gate))
    assert gate.counts == Counts(admitted=1, refused=2, abandoned=0, finished=1, failed=0)


@pytest.mark.parametrize("line", [{}, {"order": "newest", "max_waiting": 4}])
def test_threads_and_event_loops_of_asyncio_and_trio_share_one_gate(line):
    gate, inside, most = Gate(TablePolicy.static(3, 3), timeout=0.002, **line), set(), []

    def work(token):
        inside.add(token)
        most.append(len(inside))
        time.sleep(1e-4)
        inside.remove(token)

    def thread():
        for _ in range(150):
            with suppress(Overloaded), gate.slot() as slot:
                work(slot)

    async def task():
        for _ in range(50):
            with suppress(Overloaded):
                async with gate.slot() as slot:
                    await anyio.sleep(0)
                    work(slot)

    async def tasks():
        async with anyio.create_task_group() as group:
            for _ in range(3):
                group.start_soon(task)

    with ThreadPoolExecutor(8) as pool:
        jobs = [pool.submit(thread) for _ in range(6)]
        jobs += [pool.submit(anyio.run, tasks, backend=name) for name in ("asyncio", "trio")]
    assert [job.result() for job in jobs] == [None] * 8 and max(most) <= 3
    assert (gate.in_service, gate.waiting, gate.counts.finished) == (0, 0, len(most))
    assert len(most) + gate.counts.refused == 1200


def test_a_thread_wakes_a_task_in_another():
    gate = Gate(ONE)
    with gate.slot():
        other = threading.Thread(target=asyncio.run, args=(visit(gate, 0),), daemon=True)
        other.start()
        while not gate.waiting and other.is_alive():
            time.sleep(0.001)
    other.join(60)
    assert gate.counts.finished == 2


def test_a_waiter_whose_loop_has_closed_keeps_no_slot():
    gate, loop = Gate(ONE), VirtualLoop()
    loop.set_exception_handler(lambda *_: None)
    with gate.slot():
        forgotten = loop.create_task(visit(gate))
        loop.step()
        loop.close()
    assert not forgotten.done() and (gate.in_service, gate.waiting) == (0, 0)


def test_a_slot_serves_once():
    gate = Gate(ONE)
    with gate.slot() as slot:
        slot.fail()
        slot.release()
        assert gate.in_service == 0
    with pytest.raises(RuntimeError), slot:
        pass
    assert gate.counts == Counts(admitted=1, refused=0, abandoned=0, finished=0, failed=1)


@pytest.mark.parametrize(
    "options",
    [
        {"max_waiting": -1},
        {"timeout": -1},
        {"timeout": np.nan},
        {"timeout": "1"},
        {"order": "lifo"},
        {"is_overload": 429},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        Gate(ONE, **options)


def write_log(path, sized, requests=400):
    async def play():
        clock, random = asyncio.get_running_loop().time, np.random.default_rng(0)
        gate = Gate(TablePolicy.static(2, 2), max_waiting=3, log=path, clock=clock)

        async def request(size):
            with suppress(Overloaded):
                async with gate.slot(size if sized else None):
                    await asyncio.sleep(size / 1e4)

        async with asyncio.TaskGroup() as group:
            for gap, size in random.exponential((0.01, 150), (requests, 2)):
                await asyncio.sleep(gap)
                group.create_task(request(round(size)))
        gate.close()
        return gate.counts

    return run(play())


@pytest.mark.parametrize("sized", [False, True])
def test_fit_reads_the_log(sized, tmp_path):
    counts = write_log(path := tmp_path / "requests.csv", sized)
    outcomes = [row["outcome"] for row in csv.DictReader(path.read_text().splitlines())]
    assert outcomes.count("refused") == counts.refused > 0
    gaps, sizes = np.random.default_rng(0).exponential((0.01, 150), (400, 2)).T
    np.testing.assert_allclose(np.diff(fit_scenario(log=path).log.times), gaps[1:], atol=3e-6)
    if sized:
        assert (fit_scenario(log=path, size_column="request_size").log.sizes == sizes.round()).all()


def test_a_stored_log_is_continued_and_any_other_file_is_left_alone(tmp_path):
    path = tmp_path / "requests.csv"
    path.write_bytes(SAMPLE.read_bytes())
    assert len(fit_scenario(log=path).log.times) == 30
    write_log(path, True, requests=5)
    assert len(path.read_text().splitlines()) == 36
    path.write_text("notes")
    for unfit in (path, tmp_path):
        with pytest.raises(InputError, match=unfit.name):
            Gate(ONE, log=unfit)
    assert path.read_text() == "notes"


def test_a_log_that_cannot_be_written_stops_no_request(tmp_path, caplog):
    gate = Gate(ONE, log=tmp_path / "requests.csv")
    for _ in range(3):
        with gate.slot("no number"):
            pass
    assert gate.counts.finished == 3 and len(caplog.records) == 1


@pytest.mark.parametrize(("cut", "rows"), [(1, 30), (2, 29), (20, 29), (-20, 0)])
def test_a_log_that_a_crash_has_torn_goes_on_in_whole_rows(cut, rows, tmp_path):
    (path := tmp_path / "requests.csv").write_bytes(SAMPLE.read_bytes()[:-cut])
    write_log(path, True, requests=5)
    lines = path.read_text().splitlines()
    assert lines[:-5] == SAMPLE.read_text().splitlines()[: rows + 1]
    assert {line.count(",") for line in lines} == {5}


def in_a_child(work):
    """Whether ``work`` returns True in a forked process, which gets 30 s."""
    if not (child := os.fork()):
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(30)
            os._exit(not work())
        finally:
            os._exit(2)
    return os.waitpid(child, 0)[1] == 0


def test_a_row_that_finds_no_room_leaves_nothing_of_itself(tmp_path):
    def fill():
        resource.setrlimit(resource.RLIMIT_FSIZE, (150, 150))
        return write_log(path, True, requests=5).finished == 5

    path = tmp_path / "requests.csv"
    assert in_a_child(fill) and path.read_text().endswith(",1\n")
    assert len(path.read_text().splitlines()) == 2


def test_a_forked_child_starts_with_no_slot_held_and_nobody_in_line():
    def wait():
        with gate.slot():
            pass

    def child():
        held.release()
        with gate.slot(timeout=0):
            return (gate.in_service, gate.waiting) == (1, 0)

    gate = Gate(ONE)
    with ThreadPoolExecutor(1) as pool, gate.slot() as held:
        waiter = pool.submit(wait)
        while not gate.waiting and not waiter.done():
            time.sleep(0.001)
        assert in_a_child(child) and (gate.in_service, gate.waiting) == (1, 1)
    assert gate.counts.finished == 2


@pytest.mark.long
def test_memory_stays_flat_over_a_million_requests(tmp_path):
    gate = Gate(make_baseline("self-tuning", "database"), timeout=3600, log=tmp_path / "log.csv")

    async def client(requests):
        for _ in range(requests):
            await visit(gate, 0)

    async def sizes():
        for requests in (1000, 19_000):
            await asyncio.gather(*(client(requests) for _ in range(50)))
            yield psutil.Process().memory_info().rss

    async def play():
        return [size async for size in sizes()]

    early, late = asyncio.run(play())
    assert gate.counts.finished == 1_000_000 and late - early < 1_000_000  # a byte a request
