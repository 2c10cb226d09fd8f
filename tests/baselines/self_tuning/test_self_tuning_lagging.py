"""The self-tuning limiter on servers that break its model, against their best throughput."""

import heapq
import math
from functools import partial
from random import Random

import numpy as np
import pytest
from histories import History, healthy, known_miss, thrashing

from sdlps_baselines import SelfTuning

SEEDS = range(3)


class OnEntry(History):
    """Each job keeps the pace of the crowd that it entered, so the clock of service counts time."""

    def __init__(self, limiter, pace, *line):
        self.on_entry = pace
        super().__init__(limiter, healthy, *line)

    def stay(self, size):
        return size / self.on_entry(len(self.serving) + 1)


def goodput(history, rate, draw, rng, deadline):
    """Answers in time for each unit of time, in a surge that follows a calm."""
    history.offer(0.7, 500, draw, rng)
    start = history.now
    history.offer(rate, 3000 * rate, draw, rng)
    return (history.times_since(start) <= deadline).sum() / (history.now - start)


@pytest.mark.parametrize(("knee", "growth"), [(10, 1.1), (5, 1.2), (20, 1.1)])
def test_a_batch_of_equal_jobs_stays_near_a_sharp_knee(knee, growth):
    history = OnEntry(SelfTuning(highest=256), lambda n: growth ** -max(n - knee, 0))
    history.batch(200 * knee, lambda: 1.0, gap=1e-6)
    history.wait()
    assert history.now <= 200 / 0.7  # At the knee it takes 200.


@pytest.mark.parametrize("peak", [3, 7, 20])
def test_a_long_batch_keeps_near_the_peak_of_a_lagging_server(peak, request):
    if peak == 7:
        known_miss(request, "the seeds run at 0.60, 0.89 and 0.94 of the peak")
    speeds = []
    for rng in map(Random, SEEDS):
        history = OnEntry(SelfTuning(highest=256), thrashing(peak))
        history.batch(15_000, partial(rng.expovariate, 1), gap=1e-6)
        history.wait()
        speeds.append(15_000 / history.now)
    assert np.mean(speeds) >= 0.85


@pytest.mark.parametrize("peak", [3, 7, 20])
def test_a_surge_on_a_lagging_server_is_answered_in_time(peak):
    for rng in map(Random, SEEDS):
        history = OnEntry(SelfTuning(highest=256), thrashing(peak), 200, 10 * peak, True)
        assert goodput(history, 2, partial(rng.expovariate, 1), rng, 20 * peak) >= 0.85


def shared_by(gates, rng):
    """Completions for each unit of time, while this many gates overload one thrashing server."""
    pace, now, served, marks, done = thrashing(7), 0.0, 0.0, [], 0
    fronts = [History(SelfTuning(highest=256), healthy, 50) for _ in range(gates)]
    for load, jobs in ((0.7, 2000), (2.5, 20_000)):
        start, done = now, 0
        for _ in range(jobs):
            arrival = now + rng.expovariate(load)
            while True:
                speed = pace(len(marks)) if marks else 0.0
                due = now + (marks[0][0] - served) / speed if marks else math.inf
                served, now = served + speed * (min(due, arrival) - now), min(due, arrival)
                front = fronts[heapq.heappop(marks)[1] if due < arrival else rng.randrange(gates)]
                front.now, before = now, len(front.serving)
                if due < arrival:
                    done, before = done + 1, before - 1
                    front.finish(rng.randrange(len(front.serving)))
                else:
                    front.arrive(1.0)
                for _ in range(len(front.serving) - before):
                    heapq.heappush(marks, (served + rng.expovariate(1), fronts.index(front)))
                if due >= arrival:
                    break
    return done / (now - start)


def test_gates_that_share_a_server_do_not_outbid_each_other(request):
    speed = np.mean([shared_by(4, rng) for rng in map(Random, SEEDS)])
    if speed > 0.6:  # Any less is a failure outright.
        known_miss(request, "together they get 0.65 of the peak")
    assert speed >= 0.7
