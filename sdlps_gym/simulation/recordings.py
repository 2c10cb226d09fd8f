"""What a policy does to jobs: a record of each, and the distributions of a long run."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.engine.metering import bin_edges
from sdlps_gym.engine.recording import OUTCOMES, Ledger, new_ledger
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.spec import whole_number
from sdlps_gym.policies.resolving import Resolved
from sdlps_gym.simulation.evaluation import Evaluation
from sdlps_gym.simulation.plans import Plan, Progress
from sdlps_gym.simulation.routes import measure
from sdlps_gym.simulation.summary import summarise

MOST_RECORDS = 20_000_000

_FIRST_COUNTS = 1 << 13
_NEVER = 1 << 62


def _quietly(done: int, total: int) -> None:
    """For a run whose progress nobody follows."""


class _EachJob(Plan):
    """One run from empty. Jobs keep coming until the first ``jobs`` of them have ended."""

    spares_unstable, bins = False, 0

    def meters(self, count: int) -> NDArray[Any]:
        meters = super().meters(count)
        meters["last"] = _NEVER
        return meters

    def prepare(self, supplies: NDArray[Any], replications: Any) -> None:
        if self.scenario.arrivals.from_trace:
            supplies["pause_at"] = len(self.scenario.trace_gaps()) + 1

    def ledger(self, count: int) -> Ledger:
        return new_ledger(count, jobs=self.jobs, readings=self.scenario.server.memory is not None)


def record_jobs(
    scenario: Scenario, policy: Resolved, jobs: int, seed: int, progress: Progress | None = None
) -> dict[str, NDArray[Any]]:
    """The columns of ``sdlps_baselines.job_records``."""
    jobs, seed = whole_number("jobs", jobs, 1, MOST_RECORDS), whole_number("seed", seed, 0)
    if scenario.arrivals.from_trace:
        jobs = min(jobs, len(scenario.trace_gaps()) + 1)
    plan = _EachJob(scenario, seed, 1, 0, jobs)
    measured = measure(plan, [policy], 1, progress or _quietly)[0].measured
    assert measured and measured.ledger
    _, times, outcomes, readings = (np.asarray(array[0]) for array in measured.ledger)
    columns = {name: times[name] for name in times.dtype.names or ()}
    columns["outcome"] = np.array(OUTCOMES, object).take(outcomes)
    if len(readings):
        readings["first_token"][np.isnan(times["admitted"])] = np.nan
        columns |= {name: readings[name] for name in readings.dtype.names or ()}
    return columns


@dataclass(frozen=True)
class _Occupancy(Plan):
    """A simulation that also keeps the time with each number of jobs under ``counts``."""

    counts: int

    def ledger(self, count: int) -> Ledger:
        return new_ledger(count, counts=self.counts)


class Distributions(NamedTuple):
    """An evaluation with the histograms behind it, which have a row for each replication.

    A replay has one row, for the trace itself, and an unstable policy none.
    """

    evaluation: Evaluation
    time_with: Floats
    """The time with 0, 1, 2, ... jobs."""
    sojourns: Ints
    """The answered jobs whose sojourn time lies between each two ``sojourn_edges``."""
    sojourn_edges: Floats


def simulate_distributions(
    plan: Plan, policy: Resolved, threads: int | None = None, progress: Progress | None = None
) -> Distributions:
    """What ``simulate`` finds by this plan, with the distributions of jobs and of sojourn times."""
    counts, edges = _FIRST_COUNTS, bin_edges() * plan.time_unit
    while True:
        (run,) = measure(
            _Occupancy(**vars(plan), counts=counts), [policy], threads, progress or _quietly
        )
        found = summarise(plan, *run, True, policy.remark)
        if not (found.stable and run.measured and run.measured.ledger):
            return Distributions(found, np.zeros((0, 0)), np.zeros((0, 0), np.int64), edges)
        most = int(run.measured.meters["longest_queue"].max()) + plan.scenario.max_level
        if most < counts:
            break
        counts = 2 * most
    rows = slice(1 if plan.scenario.arrivals.from_trace else None)
    time_with = run.measured.ledger.time_with[rows]
    reached = np.flatnonzero(time_with.any(axis=0)).max(initial=0)
    return Distributions(found, time_with[:, : reached + 1], run.measured.histograms[rows], edges)
