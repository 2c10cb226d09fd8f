"""A batch of queues that step as ``SdLPSUnseen-v0`` does, each with its summary and its twin."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.compiling.jit import at, inline, kernel
from sdlps_gym.engine.batch import Batch, Source, StartOptions
from sdlps_gym.engine.cost import table_rate
from sdlps_gym.engine.memory import room_for
from sdlps_gym.engine.records import (
    ARRIVAL,
    DEPARTURE,
    MISSED,
    NONE,
    TABULATED,
    AllParts,
    Queue,
    Record,
    Records,
    Slots,
    Supply,
    record,
)
from sdlps_gym.engine.start import Start
from sdlps_gym.engine.threads import share_out
from sdlps_gym.engine.transition import transition
from sdlps_gym.engine.unseen.summary import (
    STEP_EVENTS,
    SUMMARY,
    Summary,
    job_floats,
    note,
    open_step,
)
from sdlps_gym.engine.unseen.twin import octaves_astray, paper_level, peak_level
from sdlps_gym.engine.unseen.view import WIDTH, look
from sdlps_gym.scenarios.family import Family

HOPELESS = 3000  # jobs waiting, at which an episode ends early
_HINT = 2.5  # the most that a step loses for each octave that its level is astray
_MOST_TAPES = 2048  # which take 160 MB

# What a step held. All are zero for a queue that did not step.
OUTCOME = record(
    reward=float,
    ended=bool,
    level=int,
    duration=float,
    clock=float,
    arrivals=int,
    cost=float,
    twin_cost=float,
    job_time=float,
)
_EPISODE = record(
    last_job=int,  # zero if it never ends by itself
    ended=bool,
    phase=int,  # of the server, for which the next three hold
    twin_level=int,
    peak_level=int,
    usual_cost=float,
)


@inline
def _run_queue(
    queue: Queue,
    slots: Slots,
    supply: Supply,
    parts: AllParts,
    summary: Summary,
    jobs: Floats,
    outcome: Record,
) -> None:
    level, due = int(summary.level), False
    while not due:
        transition(queue, slots, supply, parts, level)
        outcome.job_time += queue.job_time
        outcome.cost += queue.cost
        outcome.duration += queue.duration
        outcome.arrivals += queue.event == ARRIVAL
        latency = -1.0
        if queue.event == DEPARTURE:
            latency = max(queue.clock - slots[at(queue.seat)].admitted, 0.0)
        # A policy is shown float32.
        duration, latency = np.float64(np.float32(queue.duration)), np.float64(np.float32(latency))
        due = note(summary, jobs, float(queue.serving), float(queue.waiting), duration, latency)
    outcome.level, outcome.clock = level, queue.clock


@inline
def _run_twin(
    twin: Queue, slots: Slots, supply: Supply, parts: AllParts, episode: Record, until: float
) -> float:
    cost = 0.0
    if episode.phase != twin.phase:
        episode.phase, episode.peak_level = twin.phase, peak_level(twin, slots)
        episode.twin_level, episode.usual_cost = paper_level(twin, slots)
        if supply.cost.kind == TABULATED:  # That of the usual jobs, but never zero.
            jobs = max(round(episode.usual_cost), 1)
            serving = min(jobs, episode.twin_level)
            rate = table_rate(supply.cost, parts.tables, serving, jobs - serving)
            episode.usual_cost = max(rate, supply.cost.least)
    while True:
        transition(twin, slots, supply, parts, episode.twin_level, until)
        cost += twin.cost
        if twin.event == NONE:
            return cost


@inline
def _reward(
    queue: Queue,
    supply: Supply,
    parts: AllParts,
    episode: Record,
    outcome: Record,
    wanted: float,
    has_twin: bool,
) -> float:
    time, reward = outcome.duration, 0.0
    if supply.cost.kind == MISSED:
        reward = (outcome.twin_cost - outcome.cost) / (STEP_EVENTS / 2)
    elif not has_twin:
        now = float(queue.serving + queue.waiting)
        if supply.cost.kind == TABULATED:
            now = table_rate(supply.cost, parts.tables, queue.serving, queue.waiting)
        reward = -math.log1p(outcome.cost / time if time > 0 else now)
    elif time > 0:
        # With the usual cost added it is nearly linear where a queue mostly is, as the score is.
        usual = episode.usual_cost * time
        reward = math.log((usual + outcome.twin_cost) / (usual + outcome.cost))
    if has_twin and reward < 0:
        # Beyond a cliff all nearby levels cost the same, and nothing else would show the way back.
        astray = octaves_astray(wanted, episode.twin_level, episode.peak_level)
        reward += _HINT * math.expm1(reward) * astray
    return reward


@kernel
def _step_all(
    queues: Records,
    slots: Slots,
    supplies: Records,
    parts: AllParts,
    twins: Records,
    twin_slots: Slots,
    summaries: Records,
    jobs: Floats,
    episodes: Records,
    actions: Floats,
    step_limits: Ints,
    observations: Any,
    outcomes: Records,
    first: int,
    stop: int,
) -> None:
    for i in range(first, stop):
        queue, summary, episode, outcome = queues[i], summaries[i], episodes[i], outcomes[i]
        if episode.ended:
            continue
        open_step(summary, actions[i])
        _run_queue(queue, slots[i], supplies[i], parts, summary, jobs[i], outcome)
        look(summary, jobs[i], observations[i])
        if len(twins) > 0:
            twin, until = twins[i], queue.clock
            outcome.twin_cost = _run_twin(twin, twin_slots[i], supplies[i], parts, episode, until)
        outcome.reward = _reward(
            queue, supplies[i], parts, episode, outcome, summary.wanted, len(twins) > 0
        )
        queue.steps += 1
        over = queue.tail.index >= episode.last_job or queue.waiting >= HOPELESS
        outcome.ended = queue.steps == step_limits[i] or (over and episode.last_job > 0)
        episode.ended = outcome.ended and step_limits[i] != 0


@kernel
def _first_look(queues: Records, summaries: Records, jobs: Floats, rows: Ints, out: Any) -> None:
    for place in range(len(rows)):
        i = rows[place]
        note(summaries[i], jobs[i], float(queues[i].serving), float(queues[i].waiting), 0.0, -1.0)
        look(summaries[i], jobs[i], out[place])


class UnseenBatch(Batch):
    """With a ``twin`` for each queue, or none. ``lengths`` bound the jobs of an episode."""

    def __init__(
        self,
        sources: Sequence[Source],
        start: StartOptions,
        twin: bool,
        lengths: tuple[int, int] | None,
    ) -> None:
        super().__init__(sources, (), start)
        self._plain = False  # A second version of the step would gain little, and compile for long.
        count, self.width, self.lengths = len(sources), WIDTH, lengths
        taped = twin and count <= _MOST_TAPES
        size = count * (SUMMARY.itemsize + 8 * job_floats(self.max_level))
        with room_for(f"The summaries and twins of {count:,} queues", size):
            self.twins = self.room_for_copies(count * twin)
            self.summaries, self.episodes = np.zeros(count, SUMMARY), np.zeros(count, _EPISODE)
            self.jobs = np.zeros((count, job_floats(self.max_level)))
            # A twin reads its jobs from its queue's tape, since drawing them is a third of a step.
            self._own_tapes = self.new_tapes(count) if taped else np.zeros(count, np.int64)

    def observation_space(self) -> spaces.Space[Any]:
        return spaces.Box(-1, 1, (WIDTH,), np.float32)

    def reset(
        self, i: int, generator: np.random.Generator, options: Mapping[str, Any] | None = None
    ) -> NDArray[np.float32]:
        # The start is read before the draw, and must not depend on whether the last server changed.
        if isinstance(source := self._sources[i], Family):
            self.scenarios[i] = source.base
        return super().reset(i, generator, options)

    def _begin(self, rows: Ints, keys: Ints, start: Start) -> NDArray[np.float32]:
        self.use_tapes(rows, self._own_tapes[rows])
        observations = super()._begin(rows, keys, start)
        if len(self.twins.records):
            self.copy(rows, self.twins, rows)
        self.summaries.view(float).reshape(len(self.summaries), -1)[rows] = 0
        self.summaries["highest"][rows] = self.queues["max_level"][rows]
        self.episodes[rows] = 0, False, -1, 0, 0, 0.0
        if self.lengths:  # A batch whose episodes were equally long would all be at one stage.
            least, most = self.lengths
            self.episodes["last_job"][rows] = least + keys % (most - least + 1)
        _first_look(self.queues, self.summaries, self.jobs, rows, observations)
        return observations

    def step(
        self,
        actions: Floats,
        step_limits: Ints,
        observations: NDArray[np.float32],
        threads: int | None = 1,
    ) -> NDArray[np.void]:
        """Step each queue whose episode has not ended, and observe it in place.

        A limit of -1 is none. With one of 0, a queue may also go on after its episode's end.
        """
        outcomes = np.zeros(len(actions), OUTCOME)
        own = self.twins.records, self.twins.slots, self.summaries, self.jobs, self.episodes
        work = partial(_step_all, *self.arrays, *own, actions, step_limits, observations, outcomes)
        share_out(work, len(actions), STEP_EVENTS * len(actions), threads)
        return outcomes
