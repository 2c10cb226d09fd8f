"""Small scenarios, and ways to run them, that several test files share."""

from collections import deque

import numpy as np

from sdlps_gym import Scenario, SdLPSEnv, Trace


def queue(rates=(1.0, 1.5, 1.25), arrivals=None, sizes=None, **others):
    """A scenario; by default Poisson arrivals at rate 0.7 and exponential sizes of mean 1."""
    return Scenario(
        server={"rates": list(rates)},
        arrivals={"rate": 0.7} if arrivals is None else arrivals,
        sizes={"mean": 1.0} if sizes is None else sizes,
        **others,
    )


def replay(times, sizes, rates=(1.0, 1.5, 1.25), holdout=0.0, **others):
    """A scenario that replays these jobs."""
    trace = Trace(times=times, sizes=sizes, holdout=holdout)
    traced = {"distribution": "trace"}
    return queue(rates, traced, traced, trace=trace, **others)


def fates(scenario, level_of):
    """For a replay behind a line: each job's number, how it ended and when, in order of number."""
    env, count = SdLPSEnv(scenario), len(scenario.trace.times)
    env.batch.supplies["pause_at"] = count
    env.reset(seed=0)
    rows, step = [], 0
    while len(rows) < count:
        info = env.step(level_of(step))[4]
        step += 1
        if job := env.departed_job or env.lost_job:
            ways = [way for way in ("refused", "timed_out", "late") if info[way]]
            rows.append((job.number, *(ways or ["on time"]), info["clock"]))
    return sorted(rows)


def run_jobs(scenario, count, level_of=lambda step: 1, seed=0, options=None):
    """Columns of arrival time, size and departure time, for the first ``count`` jobs."""
    env = SdLPSEnv(scenario)
    env.reset(seed=seed, options=options)
    rows, step = {}, 0
    while len(rows) < count:
        info = env.step(level_of(step))[4]
        step += 1
        if (job := env.departed_job or env.lost_job) and 0 <= job.number < count:
            rows[job.number] = job.arrived, job.size, info["clock"]
    return np.array([rows[number] for number in range(count)]).T


def plain_departures(times, sizes, rates, level_of):
    """Departure times from the definition: every event subtracts work from every job served."""
    coming, waiting, serving, left = deque(range(len(times))), deque(), {}, {}
    clock, step = 0.0, 0
    while len(left) < len(times):
        level = max(level_of(step), 1)
        step += 1
        while waiting and len(serving) < level:
            job = waiting.popleft()
            serving[job] = sizes[job]
        speed = rates[len(serving) - 1] / len(serving) if serving else 0.0
        first = min(serving, key=serving.get, default=None)
        to_departure = serving[first] / speed if serving else np.inf
        to_arrival = times[coming[0]] - clock if coming else np.inf
        span = min(to_departure, to_arrival)
        clock += span
        serving = {job: work - speed * span for job, work in serving.items()}
        if to_departure <= to_arrival:
            left[first] = clock
            del serving[first]
        else:
            waiting.append(coming.popleft())
    return np.array([left[job] for job in range(len(times))])
