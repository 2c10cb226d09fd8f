"""Running policies through the replications of a simulation, and collecting their meters."""

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from gymnasium.utils import seeding

from sdlps_gym.engine import metering
from sdlps_gym.engine.holding import HeldBatch
from sdlps_gym.engine.threads import usable_cores
from sdlps_gym.envs.single import SdLPSEnv
from sdlps_gym.envs.vector import SdLPSVectorEnv
from sdlps_gym.policies.kinds import Policy
from sdlps_gym.policies.probing import as_levels, valid_levels
from sdlps_gym.seeds import replication_seed
from sdlps_gym.simulation.lineup import Lineup, Runnable, features_of
from sdlps_gym.simulation.plans import Measurements, Plan, Progress

_STEPS_PER_REPORT = 1024
_STEPS_PER_REPORT_ALONE = 8192


def run_compiled(
    plan: Plan, policies: Sequence[Runnable], threads: int | None, progress: Progress
) -> list[Measurements]:
    """Run each replication of all the policies inside compiled code, on any free thread."""
    count, length = len(policies), plan.warm_up + plan.jobs
    meters = plan.meters(plan.replications * count).reshape(-1, count)
    histograms = np.zeros((*meters.shape, metering.BINS), np.int64)
    arrived = np.zeros(plan.replications, int)
    workers = min(threads or usable_cores(), plan.replications)
    cancelled, reporting = threading.Event(), threading.Lock()
    turns = iter(range(plan.replications))

    def work() -> None:
        lineup = Lineup(plan.scenario, features_of(policies))
        lineup.enter(policies)
        for replication in turns:
            plan.prepare(lineup.batch.supplies, replication)
            own = meters[replication].copy()  # Threads must not write to one cache line.
            seed = replication_seed(plan.seed, replication)
            for jobs in lineup.run(seed, own, histograms[replication]):
                if cancelled.is_set():
                    return
                with reporting:
                    arrived[replication] = min(jobs, length)
                    progress(int(arrived.sum()), length * plan.replications)
            meters[replication] = own

    with ThreadPoolExecutor(workers) as pool:
        try:
            for task in [pool.submit(work) for _ in range(workers)]:
                task.result()
        finally:
            cancelled.set()
    return [Measurements(meters[:, i], histograms[:, i]) for i in range(count)]


def run_batched(plan: Plan, policy: Policy, progress: Progress) -> Measurements:
    """Run the replications side by side in the vector environment, calling ``predict``."""
    count, length = plan.replications, plan.warm_up + plan.jobs
    measured = Measurements(plan.meters(count), np.zeros((count, metering.BINS), np.int64))
    features = getattr(policy, "features", ())
    env = SdLPSVectorEnv(count, plan.scenario, features, max_episode_steps=None)
    batch = env.batch
    plan.prepare(batch.supplies, np.arange(count))
    observations, _ = env.reset(seed=[replication_seed(plan.seed, i) for i in range(count)])
    state, starting, continuing = None, np.ones(count, bool), np.zeros(count, bool)
    while True:
        for _ in range(_STEPS_PER_REPORT):
            levels, state = policy.predict(
                observations, state=state, episode_start=starting, deterministic=True
            )
            observations, starting = env.step(levels)[0], continuing
            if not metering.tally_all(batch.queues, batch.slots, *measured):
                progress(length * count, length * count)
                return measured
        progress(int(np.minimum(batch.queues["tail"]["index"], length).sum()), length * count)


def run_alone(plan: Plan, policy: Policy, progress: Progress) -> Measurements:
    """Run the replications in turn, for a policy whose one memory they would otherwise share.

    The policy itself goes from each run on to the next.
    """
    count, length = plan.replications, plan.warm_up + plan.jobs
    meters, histograms = plan.meters(count), np.zeros((count, metering.BINS), np.int64)
    env = SdLPSEnv(plan.scenario, getattr(policy, "features", ()))
    queues, continuing = env.batch.queues, np.zeros(1, bool)
    for i in range(count):
        plan.prepare(env.batch.supplies, i)
        seen, _ = env.reset(seed=replication_seed(plan.seed, i))
        arrays = queues, env.batch.slots, meters[i : i + 1], histograms[i : i + 1]
        state, starting, running = None, np.ones(1, bool), True
        while running:
            for _ in range(_STEPS_PER_REPORT_ALONE):
                levels, state = policy.predict(
                    seen[None], state=state, episode_start=starting, deterministic=True
                )
                seen, starting = env.step(as_levels(levels, 1)[0])[0], continuing
                if not (running := metering.tally_all(*arrays)):
                    break
            progress(i * length + min(int(queues["tail"]["index"][0]), length), count * length)
    return Measurements(meters, histograms)


def run_held(plan: Plan, policy: Any, progress: Progress) -> Measurements:
    """Run the replications side by side, calling ``predict`` at the start of each interval."""
    count, length = plan.replications, plan.warm_up + plan.jobs
    measured = Measurements(plan.meters(count), np.zeros((count, metering.BINS), np.int64))
    batch = HeldBatch([plan.scenario] * count, getattr(policy, "features", ()), None, policy.hold)
    plan.prepare(batch.supplies, np.arange(count))
    seeds = [replication_seed(plan.seed, i) for i in range(count)]
    for _ in hold_through(batch, policy, seeds, *measured):
        progress(int(np.minimum(batch.queues["tail"]["index"], length).sum()), length * count)
    return measured


def hold_through(
    batch: HeldBatch, policy: Policy, seeds: Sequence[int], meters: Any, histograms: Any
) -> Iterator[Any]:
    """Run from a reset until every meter stops, yielding what each interval held."""
    count = len(seeds)
    seen = np.array([batch.reset(i, seeding.np_random(seed)[0]) for i, seed in enumerate(seeds)])
    state, starting, endless = None, np.ones(count, bool), np.full(count, -1)
    while not meters["done"].all():
        answer, state = policy.predict(
            seen.copy(), state=state, episode_start=starting, deterministic=True
        )
        levels, starting = valid_levels(answer, count, batch.max_level), np.zeros(count, bool)
        yield batch.step(levels, endless, seen, (meters, histograms))
