"""A stretch of jobs under one policy, step by step, and its averages over time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdlps_baselines.self_tuning import Belief, SelfTuningPolicy
from sdlps_gym import Event, Scenario, TablePolicy
from sdlps_gym.arrays import Floats
from sdlps_gym.engine.metering import METER
from sdlps_gym.model.losses import MISSES
from sdlps_gym.policies.driving import Driver
from sdlps_gym.policies.resolving import Resolved
from sdlps_gym.simulation.plans import Measurements
from sdlps_gym.simulation.rollouts import HeldRollout, make_rollout

_JOBS, _CYCLES, _MOST_JOBS = 1000, 4, 80_000
_STEPS_PER_REPORT = 1000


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
    policy: Resolved,
    table: TablePolicy | None,
    jobs: int,
    seed: int,
    progress: Callable[[int], None],
) -> Stretch:
    """Run from an empty system until ``jobs`` have arrived. The seed alone decides those.

    A ``table`` of the policy's levels answers for it, which is faster, as far as the table reaches.
    """
    rollout = make_rollout(scenario, 1, policy.features, policy.hold)
    reach, meters = table.levels.shape[1] if table else 0, np.zeros(1, METER)
    meters["last"] = jobs

    def predict(seen: Any, **run: Any) -> tuple[Any, Any]:
        if table and seen[0, 1] < reach:
            return table.levels[int(seen[0, 0]), int(seen[0, 1])], None
        return policy.predict(seen, **run)

    driver, queue, meter = Driver(predict), rollout.batch.queues[0], meters[0]
    times, rows, missed, before = [0.0], [], [0], (0, 0, 0)
    for _ in rollout.run(driver, [seed], Measurements(meters, np.zeros((1, 0), int))):
        present, waiting, phase = before
        level = queue["level"]
        serving = queue["serving"] + (queue["event"] in (Event.DEPARTURE, Event.EVICTION))
        if isinstance(rollout, HeldRollout):
            # Its mean jobs count as in service, as far as the level and any memory allow.
            present = rollout.intervals["job_time"][0] / rollout.intervals["duration"][0]
            serving = min(present, level, serving if queue["waiting"] else level)
        rows.append((waiting, phase, level, serving, present - serving))
        times.append(meter["time"])
        missed.append(sum(meter[way] for way in MISSES))
        before = queue["serving"] + queue["waiting"], queue["waiting"], queue["phase"]
        if len(rows) % _STEPS_PER_REPORT == 0:
            progress(min(int(queue["tail"]["index"]), jobs))
    form = policy.compiled
    belief = form.belief(driver.state) if isinstance(form, SelfTuningPolicy) else None
    counts = np.diff(missed).astype(float) if scenario.can_miss else None
    queues, phases, levels, in_service, in_line = np.array(rows, float).T
    return Stretch(np.array(times), queues, phases, levels, in_service, in_line, belief, counts)
