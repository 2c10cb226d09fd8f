"""The self-tuning limiter through batches, surges, idle spells, losses and outages."""

import heapq
import math
from functools import partial
from random import Random

import numpy as np
import pytest
from histories import History, healthy, known_miss, thrashing

from sdlps_baselines import SelfTuning

SEEDS = range(3)


def sizes(kind, rng):
    """Each has a mean of one."""
    return {
        "equal": lambda: 1.0,
        "alike": partial(rng.uniform, 0.5, 1.5),
        "exponential": partial(rng.expovariate, 1),
        "lognormal": partial(rng.lognormvariate, -1, math.sqrt(2)),
    }[kind]


def lost_share(history, rate, draw, rng, jobs=2000):
    """Of the next jobs to come."""
    start = history.now
    history.offer(rate, jobs, draw, rng)
    return np.isinf(history.times_since(start)).mean()


@pytest.mark.parametrize("seed", range(24))
def test_no_history_leaves_a_backlog_at_a_level_believed_to_be_slow(seed):
    rng = Random(seed)
    highest, lowest, peak = rng.choice([16, 64, 256]), rng.choice([1, 1, 4]), rng.choice([3, 12, 0])
    pace, capacity = (thrashing(peak), 1) if peak else (healthy, highest)
    history = History(
        SelfTuning(highest=highest, lowest=lowest, start=rng.choice([1, 8, 50])),
        pace,
        max_waiting=rng.choice([0, 10, 200, 10**6]),
        timeout=rng.choice([3, 30, math.inf]),
        newest=rng.random() < 0.5,
    )
    draw, shares = sizes(rng.choice(["equal", "alike", "exponential", "lognormal"]), rng), []

    def watch():
        level, serving = history.level, len(history.serving)
        assert lowest <= level <= highest
        # A stall admits one job more, so a level is judged only where it admits none.
        judged = history.line and level <= serving and rng.random() < 0.03
        if judged and (belief := history.belief()):
            speeds = belief.throughput
            shares.append(speeds[level - 1] / speeds[lowest - 1 :].max())

    history.watch = watch
    spells = [
        lambda: history.offer(capacity * rng.uniform(0.01, 0.9), 500, draw, rng),
        lambda: history.offer(capacity * rng.uniform(1.2, 20), 1000, draw, rng),
        lambda: history.offer(capacity, 300, draw, rng, failing=rng.choice([0.3, 1])),
        lambda: history.offer(capacity * 50, 150, lambda: 1e-3, rng, failing=1),
        lambda: history.batch(rng.choice([100, 1000]), draw, rng.choice([0, 1e-5])),
        lambda: history.wait(10 ** rng.uniform(0, 6)),
    ]
    for spell in rng.sample(2 * spells, 2 * len(spells)):
        spell()
    assert len(shares) > 10 and min(shares) >= 0.7


def best_without_a_line(pace, rate):
    """The best static level's throughput, by the birth-death formula, which holds for any sizes."""
    weights = np.cumprod([rate / (n * pace(n)) for n in range(1, 40)])
    return rate * (1 - weights / (1 + weights.cumsum())).max()


def semaphores_time(work, slots):
    ends = [0.0] * slots
    for size in work:
        heapq.heapreplace(ends, ends[0] + size)
    return max(ends)


@pytest.mark.parametrize("kind", ["equal", "alike", "exponential"])
@pytest.mark.parametrize(("calls", "highest"), [(200, 16), (600, 64), (1500, 256), (3000, 500)])
def test_batches_to_a_healthy_service_take_about_a_semaphores_time(kind, calls, highest, request):
    if (kind, calls) == ("exponential", 200):
        known_miss(request, "a later batch takes 1.37 times a semaphore's time")
    for seed in SEEDS:
        history, draw = History(SelfTuning(highest=highest), healthy), sizes(kind, Random(seed))
        for pause, most in ((0, 2), (0, 1.3), (1e4, 1.3)):
            history.wait(pause)
            start, work = history.now, [draw() for _ in range(calls)]
            history.batch(calls, iter(work).__next__, gap=1e-5 * seed)
            history.wait()
            assert history.now - start <= most * semaphores_time(work, highest)


@pytest.mark.parametrize("kind", ["alike", "exponential"])
@pytest.mark.parametrize("peak", [3, 20])
def test_a_batch_does_not_open_up_a_server_that_thrashes(kind, peak, request):
    if (kind, peak) == ("exponential", 20):
        known_miss(request, "one seed runs at 0.898 of the peak")
    for seed in SEEDS:
        history, draw = History(SelfTuning(highest=512), thrashing(peak)), sizes(kind, Random(seed))
        work = [draw() for _ in range(2000)]
        history.batch(len(work), iter(work).__next__)
        history.wait(1000)
        learning, left = history.now, sum(size for _, size, _ in history.line)
        history.wait()
        assert left < 0.75 * sum(work)  # At level 512 the speed is at most a tenth.
        assert left / (history.now - learning) > 0.9


@pytest.mark.parametrize(("peak", "surge", "line"), [(7, 3, 10), (3, 10, 15), (20, 1.5, 5)])
def test_it_is_back_to_normal_soon_after_a_surge(peak, surge, line):
    for rng in map(Random, SEEDS):
        history, draw = (
            History(SelfTuning(highest=64), thrashing(peak), line),
            sizes("exponential", rng),
        )
        for load, duration in ((0.7, 1000), (surge, 1500), (0.7, 300)):
            history.offer(load, load * duration, draw, rng)
        assert lost_share(history, 0.7, draw, rng) <= 0.02


@pytest.mark.parametrize("kind", ["alike", "exponential"])
@pytest.mark.parametrize(("peak", "surge", "line"), [(7, 3, 200), (3, 1.5, 0), (20, 6, 1000)])
def test_under_a_lasting_overload_the_newest_are_answered_in_time(kind, peak, surge, line):
    for rng in map(Random, SEEDS):
        deadline, draw = 15 * peak, sizes(kind, rng)
        history = History(SelfTuning(highest=256), thrashing(peak), line, 4 * deadline, newest=True)
        history.offer(0.7, 500, draw, rng)
        start = history.now
        history.offer(surge, 3000 * surge, draw, rng)
        goodput = (history.times_since(start) <= deadline).sum() / (history.now - start)
        assert goodput >= 0.9 * (1 if line else best_without_a_line(thrashing(peak), surge))


@pytest.mark.parametrize("kind", ["alike", "exponential"])
@pytest.mark.parametrize("rate", [10, 100])
@pytest.mark.parametrize("failure", ["time-outs", "quick errors"])
def test_a_spell_of_failures_is_not_held_against_the_level(kind, rate, failure):
    for rng in map(Random, SEEDS):
        history, draw = History(SelfTuning(highest=256), healthy, 200, 1), sizes(kind, rng)
        history.offer(rate, 40 * rate, draw, rng)
        if failure == "time-outs":
            history.offer(rate, 5 * rate, lambda: 2, rng, failing=1)
            history.offer(rate, 12 * rate, draw, rng)  # Ten jobs' time after the last one.
        else:
            history.offer(500, 150, lambda: 0.002, rng, failing=1)
        assert lost_share(history, rate, draw, rng, 10 * rate) <= 0.01


@pytest.mark.parametrize(
    ("given", "first"),
    [
        ({}, 8),
        ({"start": 100}, 100),
        ({"start": 999}, 300),
        ({"lowest": 21}, 21),
        ({"start": 1}, 1),
    ],
)
def test_it_starts_where_it_is_told_within_its_bounds(given, first):
    assert History(SelfTuning(highest=300, **given), healthy).level == first


@pytest.mark.parametrize("lowest", [5, 21, 24, 30])
def test_it_stays_at_its_lowest_level_when_the_best_is_lower(lowest):
    rng, levels = Random(lowest), []
    history = History(SelfTuning(highest=30, lowest=lowest), thrashing(2), 50)
    history.watch = lambda: levels.append(history.level)
    history.offer(1, 3000, sizes("exponential", rng), rng)
    assert min(levels) == np.median(levels) == lowest


@pytest.mark.parametrize("kind", ["alike", "exponential"])
def test_a_high_start_is_kept_through_quiet_times(kind):
    for rng in map(Random, SEEDS):
        history, draw = History(SelfTuning(highest=1000, start=400), healthy), sizes(kind, rng)
        history.offer(5, 500, draw, rng)
        history.batch(400, draw)
        assert len(history.serving) >= 200
