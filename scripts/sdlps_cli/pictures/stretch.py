"""A stretch of jobs under one policy, step by step, and its averages over time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sdlps_baselines.self_tuning import Belief, SelfTuningPolicy
from sdlps_gym import Event, Policy, Scenario, SdLPSEnv, TablePolicy
from sdlps_gym.arrays import Floats
from sdlps_gym.engine.holding import HeldBatch, Hold
from sdlps_gym.engine.metering import METER
from sdlps_gym.policies.holds import hold_of
from sdlps_gym.simulation.runs import hold_through

_JOBS, _CYCLES, _MOST_JOBS = 1000, 4, 80_000
_JOBS_PER_REPORT = 500


@dataclass(frozen=True)
class Stretch:
    """Step i runs from ``times[i]`` to ``times[i + 1]``, with one entry in each other array."""

    times: Floats
    queue: Floats  # the jobs waiting when the policy chose
    phase: Floats  # of the server at that moment
    level: Floats
    serving: Floats  # after the admissions
    waiting: Floats  # the same
    belief: Belief | None = None  # at the end, of a policy that has one
    missed: Floats | None = None  # in each step, where jobs can be

    def misses_per_time(self, edges: Floats) -> Floats:
        """The rate at which jobs are missed, between each two edges."""
        return np.histogram(self.times[1:], edges, weights=self.missed)[0] / np.diff(edges)

    def averages(self, values: Floats, edges: Floats) -> Floats:
        """The mean over time of a value of each step, between each two edges."""
        integral = np.append(0, np.cumsum(values * np.diff(self.times)))
        return np.diff(np.interp(edges, self.times, integral)) / np.diff(edges)


def usual_jobs(scenario: Scenario) -> int:
    """Enough jobs to see a few cycles of any schedule, and no more than a replayed trace has."""
    jobs = min(max(_JOBS, round(_CYCLES * scenario.cycle * scenario.arrival_rate)), _MOST_JOBS)
    return min(jobs, len(scenario.trace_gaps()) + 1) if scenario.arrivals.from_trace else jobs


def run_stretch(
    scenario: Scenario,
    policy: Policy,
    table: TablePolicy | None,
    jobs: int,
    seed: int,
    progress: Callable[[int], None],
) -> Stretch:
    """Run from an empty system until ``jobs`` have arrived. The seed alone decides those.

    A ``table`` of the policy's levels answers for it, which is faster, as far as the table reaches.
    """
    if hold := hold_of(policy):
        return _held_stretch(scenario, policy, hold, jobs, seed)
    env = SdLPSEnv(scenario, getattr(policy, "features", ()))
    observation, state = env.reset(seed=seed)[0], None
    phases, reach = env.batch.queues["phase"], table.levels.shape[1] if table else 0
    times, arrived = [0.0], 0
    rows: list[tuple[int, ...]] = []
    missed = []
    while arrived < jobs:
        serving, waiting = int(observation[0]), int(observation[1])
        if table and waiting < reach:
            level = table.levels[serving, waiting]
        else:
            levels, state = policy.predict(
                observation[None],
                state=state,
                episode_start=np.array([not rows]),
                deterministic=True,
            )
            level = np.ravel(levels)[0]
        phase = phases[0]
        observation, _, _, _, info = env.step(level)
        level = max(level, 1)
        admitted = min(max(level - serving, 0), waiting)
        rows.append((waiting, phase, level, serving + admitted, waiting - admitted))
        times.append(info["clock"])
        missed.append(info.get("missed", 0))
        if info["event"] == Event.ARRIVAL:
            arrived += 1
            if arrived % _JOBS_PER_REPORT == 0:
                progress(arrived)
    belief = policy.belief(state) if isinstance(policy, SelfTuningPolicy) else None
    return replace(_stretch(scenario, times, rows, missed), belief=belief)


def _stretch(scenario: Scenario, times: Any, rows: Any, missed: Any) -> Stretch:
    counts = np.array(missed, float) if scenario.objective == "missed" else None
    return replace(Stretch(np.array(times), *np.array(rows, float).T), missed=counts)


def _held_stretch(scenario: Scenario, policy: Policy, hold: Hold, jobs: int, seed: int) -> Stretch:
    """A step for each interval. Its mean jobs count as in service as far as the level allows."""
    batch, meters = (
        HeldBatch([scenario], getattr(policy, "features", ()), None, hold),
        np.zeros(1, METER),
    )
    meters["last"] = jobs
    times, rows, missed, queue = [0.0], [], [], 0
    for (step,) in hold_through(batch, policy, [seed], meters, np.zeros((1, 0), int)):
        mean_jobs = step["job_time"] / step["duration"]
        serving = min(mean_jobs, step["level"])
        rows.append((queue, batch.queues["phase"][0], step["level"], serving, mean_jobs - serving))
        times.append(min(step["clock"], meters["time"][0]))
        queue = batch.queues["waiting"][0]
        missed.append(batch.misses.sum())
    return _stretch(scenario, times, rows, missed)
