"""Holding a level for an interval of time: a batch of queues that step by the clock."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.compiling.jit import at, kernel
from sdlps_gym.engine.batch import Batch, Source, StartOptions, alike
from sdlps_gym.engine.memory import fetch_ahead
from sdlps_gym.engine.metering import METER, count_miss, tally
from sdlps_gym.engine.observation import feature_columns, observe
from sdlps_gym.engine.recording import Ledger, note_step
from sdlps_gym.engine.records import DEPARTURE, MISSED, NONE, Parts, Records, Slots, record
from sdlps_gym.engine.start import Start
from sdlps_gym.engine.threads import share_out
from sdlps_gym.engine.transition import transition
from sdlps_gym.model.losses import MISSES
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.spec import FieldError, require_number

TOTALS_FEATURE = "completions"
"""At intervals, its columns are the arrivals, the completions and their mean latency."""

_GAPS = 5  # in a default interval, for each unit of 1 + the sizes' SCV
_MOST_EVENTS = 1_000_000

# What an interval held. All are zero for a queue that did not step.
INTERVAL = record(
    reward=float,
    job_time=float,
    events=int,
    level=int,
    duration=float,
    clock=float,
    arrivals=int,
    completions=int,
    refused=int,
    timed_out=int,
    late=int,
)
_NO_METERS = np.zeros(0, METER), np.zeros((0, 0), np.int64), None


class Hold(NamedTuple):
    """As a policy's ``hold``, says that it decides at intervals, as in ``SdLPSInterval-v0``.

    It is then shown that environment's observations, and still answers with levels.
    """

    interval: float | None = None

    def length(self, scenario: Scenario) -> float:
        """The interval in this scenario: by default ``5 (1 + size SCV)`` mean gaps."""
        rate, interval = scenario.arrival_rate, self.interval
        if interval is None:
            interval = _GAPS * (1 + scenario.size_scv) / rate
        require_number("interval", interval, positive=True)
        if (events := 2 * rate * interval) > _MOST_EVENTS:
            raise FieldError(
                "interval",
                f"{interval:.4g} would hold about {events:.2g} events of {scenario.name}; "
                f"give one of at most {_MOST_EVENTS / 2 / rate:.3g}, in the scenario's time unit",
            )
        return float(interval)


def with_totals(features: Sequence[str]) -> list[str]:
    """Features of single events whose columns lie as these do at intervals."""
    if "last_event" in feature_columns(features, 1):
        problem = f"'last_event' describes one event; at intervals, ask for {TOTALS_FEATURE!r}"
        raise FieldError("features", problem)
    return ["last_event" if name == TOTALS_FEATURE else name for name in features]


@kernel
def _hold_all(
    queues: Records,
    slots: Slots,
    supplies: Records,
    parts: Parts,
    layout: Ints | None,
    totals_column: int,
    intervals: Floats,
    levels: Ints,
    step_limits: Ints,
    observations: Any,
    outcomes: Records,
    meters: Records,
    histograms: Ints,
    ledger: Ledger | None,
    first: int,
    stop: int,
) -> None:
    for i in range(first, stop):
        fetch_ahead(queues, slots, supplies, i)
        queue, row, supply, level = queues[i], slots[i], supplies[i], levels[i]
        if queue.steps == step_limits[i]:
            continue
        queue.steps += 1
        until, arrived = queue.steps * intervals[i], queue.tail.index
        cost, job_time, latency, events, completions = 0.0, 0.0, 0.0, 0, 0
        while True:
            transition(queue, row, supply, parts, level, until)
            cost, job_time = cost + queue.cost, job_time + queue.job_time
            if parts is not None:
                count_miss(queue, outcomes[i])
            if len(meters) > 0 and not meters[i].done:
                tally(queue, row, meters[i], histograms[i])
                if ledger is not None:
                    note_step(queue, row, meters[i], ledger, i)
            if queue.event == NONE:
                break
            events += 1
            if queue.event == DEPARTURE:
                completions += 1
                latency += max(queue.clock - row[at(queue.seat)].admitted, 0.0)
        outcome, out = outcomes[i], observations[i]
        # The cost for each unit of time, or for each of an average step's arrivals.
        per = queue.system[0] if parts is not None and supply.cost.kind == MISSED else 1.0
        outcome.reward, outcome.job_time = -cost / (per * intervals[i]), job_time
        outcome.events, outcome.level = events, queue.level
        outcome.duration, outcome.clock = intervals[i], until
        outcome.arrivals, outcome.completions = queue.tail.index - arrived, completions
        observe(queue, row, supply, parts, layout, out)
        if totals_column > 0:
            out[totals_column], out[totals_column + 1] = outcome.arrivals, completions
            out[totals_column + 2] = latency / completions if completions > 0 else -1.0


class HeldBatch(Batch):
    """A batch whose steps last an interval. A change of ``hold`` counts from the next reset."""

    def __init__(
        self, sources: Sequence[Source], features: Sequence[str], start: StartOptions, hold: Hold
    ) -> None:
        super().__init__(sources, with_totals(features), start)
        self.hold = hold
        # A step's length in each queue, and the jobs that it brings on average.
        self.intervals, self.usual_arrivals = np.zeros((2, len(sources)))
        for rows in alike(self.scenarios, range(len(sources))):
            self._set_intervals(rows)
        self._totals_column = self.columns.get("last_event", slice(0, 0)).start

    def check(self, scenario: Scenario) -> None:
        super().check(scenario)
        self.hold.length(scenario)

    def set_interval(self, interval: float | None) -> None:
        """Change the interval, if every queue can take it."""
        for scenario in self.scenarios:
            Hold(interval).length(scenario)
        self.hold = Hold(interval)

    def observation_space(self) -> spaces.Space[Any]:
        space: Any = super().observation_space()
        if self._totals_column:
            space.low[self._totals_column + 1] = 0
        return spaces.Box(space.low, space.high)

    def _set_intervals(self, rows: Ints) -> None:
        scenario = self.scenarios[rows[0]]
        self.intervals[rows] = interval = self.hold.length(scenario)
        self.usual_arrivals[rows] = scenario.arrival_rate * interval

    def _begin(self, rows: Ints, keys: Ints, start: Start) -> NDArray[np.float32]:
        observations = super()._begin(rows, keys, start)
        self._set_intervals(rows)
        if self._totals_column:
            observations[:, self._totals_column + 1] = 0
        return observations

    def step(
        self,
        levels: Ints,
        step_limits: Ints,
        observations: NDArray[np.float32],
        meters: tuple[Any, ...] = _NO_METERS,
        threads: int | None = 1,
    ) -> NDArray[np.void]:
        """Hold these levels in each queue that is short of its limit, and observe it in place.

        Any ``meters``, with their histograms and any ledger, are shown every event on the way.
        """
        outcomes = np.zeros(len(self.queues), INTERVAL)
        plan = self._totals_column, self.intervals, levels, step_limits
        work = partial(self.call, _hold_all, *plan, observations, outcomes, *meters)
        events = 0 if threads == 1 else len(outcomes) + 2 * self.usual_arrivals.sum()
        share_out(work, len(outcomes), events, threads)
        if self.can_miss:
            self.misses[:] = [outcomes[name] for name in MISSES]
        return outcomes
