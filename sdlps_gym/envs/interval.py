"""``SdLPSInterval-v0``: the queue with a decision at fixed times, single and vector."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import ArrayLike, NDArray

from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.engine.batch import Source, StartOptions
from sdlps_gym.engine.holding import INTERVAL, HeldBatch, Hold
from sdlps_gym.envs.actions import checked_actions, finite_actions, note_actions
from sdlps_gym.envs.base import Columns, QueueEnv, QueueVectorEnv, sources_for
from sdlps_gym.envs.misses import counts, single_counts
from sdlps_gym.scenarios.catalog import DEFAULT_SCENARIO

INTERVAL_STEPS = 640
_INFO = ("level", "duration", "clock", "arrivals", "completions")
_ENDLESS = np.array([-1])


def level_of_action(action: ArrayLike, max_level: int) -> Ints:
    """The level that each action a of ``SdLPSInterval-v0`` stands for.

    It is ``round(max_level ** ((a + 1) / 2))``, once a is clipped to [-1, 1].
    """
    return _level_of_finite(finite_actions(action), max_level)


def _level_of_finite(actions: Floats, max_level: int) -> Ints:
    return np.rint(max_level ** ((actions.clip(-1, 1) + 1) / 2)).astype(np.int64)


class Origin(NamedTuple):
    """What an action of ``SdLPSInterval-v0`` means, and what was observed to choose it."""

    max_level: int
    interval: float | None
    features: Sequence[str]


def origin_of(action_space: Any) -> Origin | None:
    """What ``SdLPSInterval-v0`` wrote on this space; None for a space from anywhere else."""
    written = getattr(action_space, "sdlps_interval_v0", None)
    return Origin(**written) if written else None


def _mark(space: Any, batch: HeldBatch, features: Sequence[str]) -> Any:
    # A saved model keeps its action space, and so this too. Plain data unpickles anywhere.
    origin = Origin(batch.max_level, batch.hold.interval, tuple(features))
    space.sdlps_interval_v0 = origin._asdict()
    return space


def _action_space(batch: HeldBatch, features: Sequence[str]) -> gymnasium.spaces.Box:
    return _mark(gymnasium.spaces.Box(-1, 1, (1,), np.float32), batch, features)


def _levels(actions: Any, batch: HeldBatch) -> Ints:
    return _level_of_finite(checked_actions(actions, len(batch.queues)), batch.max_level)


class SdLPSIntervalEnv(QueueEnv):
    """``SdLPSInterval-v0``: each step holds the level for a fixed time, like frame skipping.

    The queue is that of ``SdLPS-v0``, and a seed gives the same jobs in both.

    ## Actions
    ``Box(-1, 1, (1,))``. The level (concurrency limit) is ``round(max_level ** ((a + 1) / 2))``,
    and holds for the whole step. A finite action outside the box counts as its nearest end.

    ## Observation
    float32 ``[Z, Q, m_e Z + m Q]`` at the end of the step. ``features`` adds columns.

    ## Reward
    Minus the time average over the step of the scenario's cost, by default Z + Q. ``info`` has
    ``level``, ``duration``, ``clock``, and the step's ``arrivals`` and ``completions``.

    For the cost ``missed`` it is minus the jobs missed in the step, divided by the mean number of
    arrivals in a step. With a ``[line]`` or ``[clients]``, ``info`` has the counts of ``SdLPS-v0``
    too.

    ## Start
    As in ``SdLPS-v0``.

    ## End
    Never terminates. ``gymnasium.make`` truncates after 640 steps.

    ## Arguments
    - ``scenario``, ``start`` and ``render_mode``: as in ``SdLPS-v0``.
    - ``features``: as there, but ``completions`` gives the step's arrivals, completions and their
      mean time in service (-1 if there were none), and ``last_event`` is refused.
    - ``interval``: a step's length, in the scenario's time unit. By default it is
      ``5 (1 + size SCV)`` mean interarrival times, of each episode's own scenario.
    """

    batch: HeldBatch

    def __init__(
        self,
        scenario: Source = DEFAULT_SCENARIO,
        features: Sequence[str] = (),
        start: StartOptions = None,
        render_mode: str | None = None,
        interval: float | None = None,
    ) -> None:
        batch = HeldBatch([scenario], features, start, Hold(interval))
        super().__init__(batch, features, render_mode)
        self.action_space = _action_space(batch, features)
        note_actions(self.observation_space, self.action_space)

    @property
    def interval(self) -> float:
        """The length of this episode's steps. A new value applies from the next reset."""
        return float(self.batch.intervals[0])

    @interval.setter
    def interval(self, interval: float | None) -> None:
        self.batch.set_interval(interval)
        _mark(self.action_space, self.batch, self.features)

    def _first_info(self) -> dict[str, Any]:
        zeros = {name: np.zeros((), INTERVAL)[name].item() for name in _INFO}
        return zeros | single_counts(self.batch)

    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        levels = _levels(action, self.batch)
        if not self._started:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        observations = np.empty((1, self.batch.width), np.float32)
        reward, job_time, events, *figures = self.batch.step(levels, _ENDLESS, observations).item()
        info = dict(zip(_INFO, figures, strict=False)) | single_counts(self.batch)
        self._job_time += job_time
        self._time += info["duration"]
        self._events += events
        return observations[0], reward, False, False, info


class SdLPSIntervalVectorEnv(QueueVectorEnv):
    """``num_envs`` copies of ``SdLPSIntervalEnv``, with the arguments of ``SdLPSVectorEnv``."""

    batch: HeldBatch
    _settable = (*QueueVectorEnv._settable, "interval")

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Source | Sequence[Source] = DEFAULT_SCENARIO,
        features: Sequence[str] = (),
        start: StartOptions = None,
        max_episode_steps: int | None = INTERVAL_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        interval: float | None = None,
        threads: int | None = None,
    ) -> None:
        batch = HeldBatch(sources_for(num_envs, scenario), features, start, Hold(interval))
        actions = _action_space(batch, features)
        super().__init__(
            batch, actions, features, max_episode_steps, autoreset_mode, render_mode, threads
        )
        note_actions(self.single_observation_space, self.single_action_space)

    @property
    def interval(self) -> tuple[float, ...]:
        """The length of each environment's steps. A new value applies from its next reset."""
        return tuple(self.batch.intervals.tolist())

    @interval.setter
    def interval(self, interval: float | None) -> None:
        self.batch.set_interval(interval)
        _mark(self.single_action_space, self.batch, self.features)

    def _first_columns(self) -> Columns:
        return _columns(np.zeros(self.num_envs, INTERVAL)) | counts(self.batch)

    def _advance(self, actions: Any) -> tuple[Any, Columns, Any, int]:
        batch, levels = self.batch, _levels(actions, self.batch)
        outcomes = batch.step(levels, self._step_limits, self._observations, threads=self._threads)
        columns = _columns(outcomes) | counts(batch)
        self._totals[0] += [outcomes[name].sum() for name in ("job_time", "duration", "events")]
        truncated = (batch.queues["steps"] == self._step_limits) & (columns["level"] > 0)
        return outcomes["reward"].copy(), columns, truncated, int(truncated.sum())


def _columns(outcomes: NDArray[np.void]) -> Columns:
    return {name: outcomes[name].copy() for name in _INFO}
