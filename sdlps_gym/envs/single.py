"""The single environment, ``SdLPS-v0``."""

import operator
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from sdlps_gym.engine.batch import Batch, Job, Source, StartOptions
from sdlps_gym.engine.records import Event
from sdlps_gym.engine.stepping import step_one
from sdlps_gym.envs.base import QueueEnv
from sdlps_gym.envs.misses import note_events, single_counts
from sdlps_gym.model.spec import FieldError
from sdlps_gym.scenarios.catalog import DEFAULT_SCENARIO

EPISODE_STEPS = 10_000
_EVENTS = tuple(Event)


class SdLPSEnv(QueueEnv):
    """``SdLPS-v0``: admission control of a state-dependent limited processor sharing queue.

    ## Actions
    ``Discrete(max_level + 1)``: the concurrency limit, or *level*. Waiting jobs are admitted up to
    it, by default in FIFO order, and the queue then runs to its next event: an arrival or a
    departure. Nothing is preempted; 0 acts as 1. ``action_masks()`` marks one level for each number
    of jobs that can be admitted now.

    ## Observation
    float32 ``[Z, Q, m_e Z + m Q]``: jobs in service, jobs waiting and the workload proxy (an
    estimate of the work in the system), after the event and before any admission. ``m`` is the mean
    job size, and ``m_e`` the mean residual size. ``features`` adds columns.

    ## Reward
    Minus the integral over the step of the scenario's cost, by default Z + Q. Steps differ in
    length, so this is a semi-Markov decision process. ``info`` has ``duration``, ``clock`` and
    ``event``.

    With a finite buffer (``[line]``) or a deadline (``[clients]``), the default cost is the number
    of jobs missed in the step. A refusal and a time-out are then events too, and ``info`` counts
    the ``refused``, ``timed_out``, ``late`` and, in all, ``missed``. A ``tokens`` server adds two
    events: the end of a prompt's prefill, and an eviction.

    ## Start
    Empty, unless ``reset(options=...)`` gives ``in_service`` (a count, or remaining sizes),
    ``waiting`` (a count), ``phase`` or ``trace_row`` (each an index, or ``"random"``).

    ## End
    Never terminates. ``gymnasium.make`` truncates after 10,000 steps.

    ## Arguments
    - ``scenario``: a built-in name, a TOML path, a ``Scenario``, ``ScenarioRanges`` or
      ``RandomServers``.
    - ``features``: any of ``ages``, ``arrival_rate``, ``completions``, ``last_event``, ``memory``,
      ``speed`` and ``system``, and the privileged ``phase`` and ``workload``.
    - ``start``: the options for a reset that has none, or a function that draws them from a NumPy
      generator.
    - ``render_mode``: ``ansi`` or ``rgb_array``.

    ``batch`` is the engine's own state, for code that meters the queue or runs copies of it.
    """

    def __init__(
        self,
        scenario: Source = DEFAULT_SCENARIO,
        features: Sequence[str] = (),
        start: StartOptions = None,
        render_mode: str | None = None,
    ) -> None:
        super().__init__(Batch([scenario], features, start), features, render_mode)
        self.action_space = gymnasium.spaces.Discrete(self.batch.max_level + 1)

    @property
    def departed_job(self) -> Job | None:
        """The job whose departure ended the last step, if one did."""
        queue = self.batch.queues[0]
        return self.batch.job(0, queue["seat"]) if queue["event"] == Event.DEPARTURE else None

    @property
    def lost_job(self) -> Job | None:
        """The job whose refusal or time-out ended the last step, if one did."""
        queue = self.batch.queues[0]
        lost = queue["event"] in (Event.REFUSAL, Event.TIMEOUT)
        return self.batch.job(0, queue["seat"]) if lost else None

    def _first_info(self) -> dict[str, Any]:
        return {"duration": 0.0, "clock": 0.0, "event": Event.NONE} | single_counts(self.batch)

    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        batch = self.batch
        try:
            level = operator.index(action)
        except TypeError:
            level = -1
        if not 0 <= level <= batch.max_level:
            raise bad_action(action, batch.max_level)
        if not self._started:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        observation = np.empty(batch.width, np.float32)
        reward, job_time, duration, clock, event = batch.call(step_one, level, observation)
        self._job_time += job_time
        self._time += duration
        self._events += 1
        info = {"duration": duration, "clock": clock, "event": _EVENTS[event]}
        if batch.can_miss and batch.scenarios[0].can_miss:
            note_events(batch, event)
            info |= single_counts(batch)
        return observation, reward, False, False, info

    def action_masks(self) -> NDArray[np.bool_]:
        """True for one level for each possible number of admissions, for ``MaskablePPO``."""
        queue = self.batch.queues[0]
        return distinct_levels(queue["serving"], queue["waiting"], self.batch.max_level)


def distinct_levels(serving: Any, waiting: Any, max_level: int) -> NDArray[np.bool_]:
    """A mask over the levels, for each state, that keeps one for each number of admissions.

    These are the levels from Z to Z + Q, but at least 1. Every other acts like one of them.
    """
    lowest, highest = np.maximum(serving, 1), np.maximum(serving + waiting, 1)
    levels = np.arange(max_level + 1)
    return (lowest[..., None] <= levels) & (levels <= highest[..., None])


def bad_action(action: Any, max_level: int) -> FieldError:
    """The error for an action that is not a level."""
    return FieldError("action", f"must be a whole number from 0 to {max_level}, not {action!r:.60}")
