"""What a simulation will run, and what its runs bring back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.engine import metering
from sdlps_gym.engine.recording import Ledger
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.spec import whole_number

Progress = Callable[[int, int], None]

_REPLICATIONS, _FEWEST_REPLICATIONS, _MOST_REPLICATIONS = 64, 10, 1024
_JOBS_PER_REPLICATION = 20_000  # below this, fewer and longer replications are less biased
_TRACE_BLOCKS = 16


@dataclass(frozen=True)
class Plan:
    """The replications to run: each discards ``warm_up`` jobs, then measures ``jobs``.

    For a replayed trace, replication 0 is the trace itself and the others are made of its blocks.
    """

    scenario: Scenario
    seed: int
    replications: int
    warm_up: int
    jobs: int

    spares_unstable: ClassVar[bool] = True  # whether a policy known to be so is not even run
    bins: ClassVar[int] = metering.BINS  # of each histogram of sojourn times

    @property
    def time_unit(self) -> float:
        """The unit of the sojourn histograms."""
        service_time = self.scenario.mean_size / self.scenario.rates.max()
        return float(service_time / metering.UNITS_PER_SERVICE_TIME)

    def meters(self, count: int) -> NDArray[Any]:
        """Fresh meters."""
        meters = np.zeros(count, metering.METER)
        meters["first"], meters["last"] = self.warm_up, self.warm_up + self.jobs
        meters["drains"] = self.scenario.arrivals.from_trace
        meters["offered_work"] = self.scenario.offered_work
        meters["bins_per_time"] = 1 / self.time_unit
        return meters

    def ledger(self, count: int) -> Ledger | None:
        """Room for whatever else is recorded of so many queues."""
        return None

    def measurements(self, count: int) -> "Measurements":
        """All that so many queues will fill in."""
        histograms = np.zeros((count, self.bins), np.int64)
        return Measurements(self.meters(count), histograms, self.ledger(count))

    def prepare(self, supplies: NDArray[Any], replications: Any) -> None:
        """Set a batch's supplies up for these replications, before they are reset."""
        if self.scenario.arrivals.from_trace:
            supplies["pause_at"] = self.jobs
            supplies["block_rows"] = np.where(replications, -(-self.jobs // _TRACE_BLOCKS), 0)


class Measurements(NamedTuple):
    """A meter, a histogram of sojourn times and a row of any ledger, for each replication."""

    meters: NDArray[Any]
    histograms: NDArray[np.int64]
    ledger: Ledger | None = None

    def rows(self, rows: slice) -> "Measurements":
        """The part for these queues."""
        ledger = self.ledger.rows(rows) if self.ledger else None
        return Measurements(self.meters[rows], self.histograms[rows], ledger)


def make_plan(scenario: Scenario, jobs: int, seed: int, replications: int | None) -> Plan:
    """The plan for these arguments of ``simulate``."""
    seed, jobs = whole_number("seed", seed, 0), whole_number("jobs", jobs, 1000, 10**15)
    replay = scenario.arrivals.from_trace
    if replications is None:
        affordable = max(jobs // _JOBS_PER_REPLICATION, _FEWEST_REPLICATIONS)
        replications = _REPLICATIONS if replay else min(affordable, _REPLICATIONS)
    most = _MOST_REPLICATIONS if replay else min(_MOST_REPLICATIONS, jobs // 100)
    count = whole_number("replications", replications, 2, most)
    if replay:
        return Plan(scenario, seed, count + 1, 0, len(scenario.trace_gaps()) + 1)
    each = -(-jobs // count)
    return Plan(scenario, seed, count, each // 10, each)
