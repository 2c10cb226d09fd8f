"""Running policies through the replications of a simulation, and collecting their meters."""

import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import numpy as np

from sdlps_gym.engine.threads import usable_cores
from sdlps_gym.policies.driving import Driver
from sdlps_gym.policies.resolving import Resolved
from sdlps_gym.seeds import replication_seed
from sdlps_gym.simulation.lineup import Lineup, Runnable, features_of
from sdlps_gym.simulation.plans import Measurements, Plan, Progress
from sdlps_gym.simulation.rollouts import make_rollout

_STEPS_PER_REPORT = 1024


def run_compiled(
    plan: Plan, policies: Sequence[Runnable], threads: int | None, progress: Progress
) -> list[Measurements]:
    """Run each replication of all the policies inside compiled code, on any free thread."""
    count, length = len(policies), plan.warm_up + plan.jobs
    measured = plan.measurements(plan.replications * count)
    arrived = np.zeros(plan.replications, int)
    workers = min(threads or usable_cores(), plan.replications)
    cancelled, reporting = threading.Event(), threading.Lock()
    turns = iter(range(plan.replications))

    def work() -> None:
        lineup = Lineup(plan.scenario, features_of(policies))
        lineup.enter(policies)
        for replication in turns:
            plan.prepare(lineup.batch.supplies, replication)
            meters, histograms, ledger = measured.rows(
                slice(replication * count, (replication + 1) * count)
            )
            own = meters.copy()  # Threads must not write to one cache line.
            seed = replication_seed(plan.seed, replication)
            for jobs in lineup.run(seed, own, histograms, ledger):
                if cancelled.is_set():
                    return
                with reporting:
                    arrived[replication] = min(jobs, length)
                    progress(int(arrived.sum()), length * plan.replications)
            meters[:] = own

    with ThreadPoolExecutor(workers) as pool:
        try:
            for task in [pool.submit(work) for _ in range(workers)]:
                task.result()
        finally:
            cancelled.set()
    return [measured.rows(slice(i, None, count)) for i in range(count)]


def run_by_predict(plan: Plan, policy: Resolved, progress: Progress) -> Measurements:
    """Run the replications side by side, calling ``predict`` at each event or interval.

    They run in turn for a policy whose one memory they would otherwise share. That memory then goes
    from each run on to the next.
    """
    count, length = plan.replications, plan.warm_up + plan.jobs
    measured, width = plan.measurements(count), 1 if policy.alone else count
    rollout = make_rollout(plan.scenario, width, policy.features, policy.hold)
    steps_per_report = 1 if policy.hold else _STEPS_PER_REPORT
    for first in range(0, count, width):
        rows = slice(first, first + width)
        plan.prepare(rollout.batch.supplies, np.arange(count)[rows])
        seeds = [replication_seed(plan.seed, i) for i in range(count)[rows]]
        steps = rollout.run(Driver(policy.predict, width), seeds, measured.rows(rows))
        for _ in islice(steps, 0, None, steps_per_report):
            arrived = np.minimum(rollout.batch.queues["tail"]["index"], length)
            progress(first * length + int(arrived.sum()), count * length)
    progress(count * length, count * length)
    return measured
