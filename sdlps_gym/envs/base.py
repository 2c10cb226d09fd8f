"""What the environments share, whatever separates their steps: resets, settings and totals."""

import random
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from sdlps_gym.arrays import Ints
from sdlps_gym.engine.batch import Batch, Job, Source, StartOptions
from sdlps_gym.engine.memory import room_for
from sdlps_gym.engine.records import QUEUE, SUPPLY
from sdlps_gym.engine.stepping import GROUP
from sdlps_gym.engine.streams import Streams
from sdlps_gym.envs.render import RENDER_MODES, check_render_mode, render
from sdlps_gym.envs.specs import PlainSpec
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.spec import FieldError, suggest, whole_number

Columns = dict[str, NDArray[Any]]
"""The entries of a batch's ``info``, without their masks."""

_MODES = {name: mode for mode in AutoresetMode for name in (mode, mode.value, mode.name.lower())}
_NO_ROWS: Ints = np.zeros(0, np.int64)


class Totals(NamedTuple):
    """Sums over all of an environment's steps so far. No wrapper or reset changes them."""

    job_time: float
    time: float
    events: int


class QueueEnv(gymnasium.Env[NDArray[np.float32], Any]):
    """One queue. ``batch`` is the engine's own state."""

    metadata = {"render_modes": RENDER_MODES, "render_fps": 10}  # noqa: RUF012
    spec: Any = PlainSpec()

    def __init__(self, batch: Batch, features: Sequence[str], render_mode: str | None) -> None:
        self.render_mode = check_render_mode(render_mode)
        self.batch, self.features = batch, tuple(features)
        self.observation_space = batch.observation_space()
        self._started = False
        self._job_time, self._time, self._events = 0.0, 0.0, 0

    @property
    def scenario(self) -> Scenario:
        """The scenario of the current episode. A new value applies from the next reset."""
        return self.batch.scenarios[0]

    @scenario.setter
    def scenario(self, source: Source) -> None:
        self.batch.replace([0], source)

    @property
    def totals(self) -> Totals:
        """Sums over all steps so far: job-time (the integral of Z + Q), time and events."""
        return Totals(self._job_time, self._time, self._events)

    @property
    def jobs_in_service(self) -> list[Job]:
        """The jobs being served, with their true remaining sizes: for analysis, not for control."""
        return self.batch.jobs_in_service(0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        super().reset(seed=seed)
        observation = self.batch.reset(0, self.np_random, options)
        self._started = True
        return observation, self._first_info()

    def render(self) -> Any:
        return render(self.batch, 0, self.render_mode)

    def _first_info(self) -> dict[str, Any]:
        raise NotImplementedError


def _room_for(num_envs: int) -> AbstractContextManager[None]:
    return room_for(f"{num_envs:,} environments", num_envs * (QUEUE.itemsize + SUPPLY.itemsize))


def sources_for(num_envs: int, scenario: Source | Sequence[Source]) -> Sequence[Source]:
    """A scenario for each environment, from one for all or a list."""
    whole_number("num_envs", num_envs, 1)
    with _room_for(num_envs):
        sources: Any = scenario if isinstance(scenario, list | tuple) else [scenario] * num_envs
    if len(sources) != num_envs:
        raise FieldError("scenario", f"lists {len(sources)} for {num_envs} environments")
    return sources


class QueueVectorEnv(VectorEnv):
    """A batch of queues, with Gymnasium's three ways to reset those that have ended."""

    metadata = QueueEnv.metadata | {"autoreset_mode": AutoresetMode.NEXT_STEP}
    spec: Any = PlainSpec()
    _settable: tuple[str, ...] = (
        "scenario",
        "max_episode_steps",
        "start",
        "render_mode",
        "threads",
    )

    def __init__(
        self,
        batch: Batch,
        action_space: gymnasium.Space[Any],
        features: Sequence[str],
        max_episode_steps: int | None,
        autoreset_mode: AutoresetMode | str,
        render_mode: str | None,
        threads: int | None,
    ) -> None:
        if autoreset_mode not in _MODES:
            problem = f"is next_step, same_step or disabled, not {autoreset_mode!r}"
            raise FieldError("autoreset_mode", problem)
        self.autoreset_mode = _MODES[autoreset_mode]
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self._same_step = self.autoreset_mode == AutoresetMode.SAME_STEP
        self.max_episode_steps, self.threads = max_episode_steps, threads
        self.render_mode = check_render_mode(render_mode)
        self.batch, self.features, self.num_envs = batch, tuple(features), len(batch.queues)
        self._started, self._awaiting_reset = False, _NO_ROWS
        self.single_observation_space = batch.observation_space()
        self.single_action_space = action_space
        with _room_for(self.num_envs):
            self._streams = Streams(self.num_envs)
            self._observations = np.zeros((self.num_envs, batch.width), np.float32)
            self._step_limits = np.zeros(self.num_envs, np.int64)  # of the present episodes
            self._totals = np.zeros((-(-self.num_envs // GROUP), len(Totals._fields)))
            self.observation_space = batch_space(self.single_observation_space, self.num_envs)
            self.action_space = batch_space(action_space, self.num_envs)

    @property
    def scenarios(self) -> tuple[Scenario, ...]:
        """The scenario of each environment's current episode."""
        return tuple(self.batch.scenarios)

    @property
    def max_episode_steps(self) -> int | None:
        """The length of the episodes that start from now on; None if they never end."""
        return self._max_episode_steps

    @max_episode_steps.setter
    def max_episode_steps(self, steps: int | None) -> None:
        endless = steps in (None, -1)
        self._max_episode_steps = None if endless else whole_number("max_episode_steps", steps, 1)

    @property
    def threads(self) -> int | None:
        """The most threads that a step may use; None for one to each core. No result changes."""
        return self._threads

    @threads.setter
    def threads(self, threads: int | None) -> None:
        self._threads = None if threads is None else whole_number("threads", threads, 1)

    @property
    def start(self) -> StartOptions:
        """The options for a reset that has none."""
        return self.batch.start

    @start.setter
    def start(self, start: StartOptions) -> None:
        self.batch.start = start

    @property
    def totals(self) -> Totals:
        """Sums over all queues and steps: job-time (the integral of Z + Q), time and events."""
        job_time, time, events = self._totals.sum(axis=0).tolist()
        return Totals(job_time, time, int(events))

    def set_attr(self, name: str, values: Any, indices: Sequence[int] | None = None) -> None:
        """Change an argument, from each environment's next reset on.

        Only ``scenario`` can be set for some ``indices`` alone, or to a list with one for each.
        """
        rows = range(self.num_envs) if indices is None else indices
        if name not in self._settable:
            raise FieldError(name, f"cannot be set; {suggest(name, self._settable)}")
        if name == "scenario" and isinstance(values, list | tuple):
            for i, source in zip(rows, sources_for(len(rows), values), strict=True):
                self.batch.replace([i], source)
        elif name == "scenario":
            self.batch.replace(rows, values)
        elif set(rows) != set(range(self.num_envs)):
            raise FieldError("indices", f"{name} can only be changed for the whole batch together")
        else:
            setattr(self, name, check_render_mode(values) if name == "render_mode" else values)

    scenario = property(
        lambda self: self.scenarios,
        lambda self, source: self.set_attr("scenario", source),
        doc="``scenarios``, under the name of the argument, so that setting it takes effect.",
    )

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        count, options = self.num_envs, dict(options or {})
        chosen = np.asarray(options.pop("reset_mask", np.ones(count, bool)))
        if chosen.shape != (count,) or chosen.dtype != bool or not chosen.any():
            raise FieldError("reset_mask", f"must be {count} booleans, at least one of them true")
        if not self._started and not chosen.all():
            raise gymnasium.error.ResetNeeded("the first reset() must reset every environment")
        if isinstance(seed, int | np.integer):
            super().reset(seed=whole_number("seed", seed, 0))
            seed = range(int(seed), int(seed) + count)
        seeds = [None] * count if seed is None else seed
        if len(seeds) != count:
            raise FieldError("seed", f"lists {len(seeds)} for {count} environments")
        rows = np.flatnonzero(chosen)
        self._seed(rows, [seeds[i] for i in rows.tolist()])
        self._reset_rows(rows, options)
        self._started = True
        self._awaiting_reset = self._awaiting_reset[~chosen[self._awaiting_reset]]
        return self._observations.copy(), _info(self._first_columns(), chosen)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        if not self._started:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        if len(self._awaiting_reset) and self.autoreset_mode == AutoresetMode.DISABLED:
            raise gymnasium.error.ResetNeeded(
                f"environments {self._awaiting_reset.tolist()} have ended: call "
                'reset(options={"reset_mask": truncated}) before step()'
            )
        rewards, columns, truncated, ended = self._advance(actions)
        observations, info = self._observations, _info(columns)
        finished = np.flatnonzero(truncated) if ended else _NO_ROWS
        if not self._same_step:
            finished, self._awaiting_reset = self._awaiting_reset, finished
        elif ended:
            info = _final_info(observations, columns, truncated)
        if len(finished):
            self._reset_rows(finished)
        return observations.copy(), rewards, np.zeros(self.num_envs, bool), truncated, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(render(self.batch, i, self.render_mode) for i in range(self.num_envs))

    def _seed(self, rows: Ints, seeds: Sequence[Any]) -> None:
        """Seed these rows. Without a seed a row goes on, or the first time takes any."""
        if self._started:
            rows = rows[[own is not None for own in seeds]]
            seeds = [own for own in seeds if own is not None]
        anywhere = random.Random()
        seeds = [anywhere.getrandbits(128) if own is None else _checked(own) for own in seeds]
        if len(rows):
            self._streams.seed(rows, seeds)

    def _reset_rows(self, rows: Ints, options: Mapping[str, Any] | None = None) -> None:
        self.batch.reset_rows(rows, self._streams, self._observations, options)
        self._step_limits[rows] = self._max_episode_steps or -1

    def _first_columns(self) -> Columns:
        raise NotImplementedError

    def _advance(self, actions: Any) -> tuple[Any, Columns, Any, int]:
        """Step and observe. Gives the rewards, the info, which episodes ended, and how many."""
        raise NotImplementedError


def _checked(seed: Any) -> int:
    return seed if type(seed) is int and seed >= 0 else whole_number("seed", seed, 0)


def _info(columns: Columns, present: Any = True) -> dict[str, Any]:
    info = columns.copy()
    masks = np.empty((len(columns), len(columns["clock"])), bool)
    masks[:] = present
    for row, name in enumerate(columns):
        info["_" + name] = masks[row]
    return info


def _final_info(observations: Any, columns: Columns, ended: Any) -> dict[str, Any]:
    """Same-step autoreset: the reset's info, with the ended step's under ``final_*``."""
    final_observations = np.full(len(ended), None, object)
    for i in np.flatnonzero(ended):
        final_observations[i] = observations[i].copy()
    return _info({name: values * ~ended for name, values in columns.items()}) | {
        "final_obs": final_observations,
        "_final_obs": ended.copy(),
        "final_info": _info({name: values * ended for name, values in columns.items()}, ended),
        "_final_info": ended.copy(),
    }
