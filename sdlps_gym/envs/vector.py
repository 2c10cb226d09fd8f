"""The native vector environment: a whole batch of queues in one compiled call."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from sdlps_gym.engine.batch import Batch, Source, StartOptions
from sdlps_gym.engine.stepping import step_all
from sdlps_gym.envs.render import check_render_mode, render
from sdlps_gym.envs.single import EPISODE_STEPS, SdLPSEnv, bad_action, distinct_levels
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.spec import FieldError, whole_number
from sdlps_gym.scenarios.catalog import DEFAULT_SCENARIO

_MODES = {name: mode for mode in AutoresetMode for name in (mode, mode.value, mode.name.lower())}


class SdLPSVectorEnv(VectorEnv):
    """``num_envs`` copies of ``SdLPSEnv``; the i-th follows the single one seeded ``seed + i``.

    ``scenario`` may be a list with one entry for each environment. The spaces are then those of
    the largest, and a level above an environment's own highest acts as its highest.
    ``autoreset_mode`` is any of Gymnasium's, and ``options={"reset_mask": mask}`` resets only the
    environments that it marks. ``max_episode_steps=None`` never truncates.
    """

    metadata = SdLPSEnv.metadata | {"autoreset_mode": AutoresetMode.NEXT_STEP}

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Source | Sequence[Source] = DEFAULT_SCENARIO,
        features: Sequence[str] = (),
        start: StartOptions = None,
        max_episode_steps: int | None = EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs, 1)
        sources: Any = scenario if isinstance(scenario, list | tuple) else [scenario] * num_envs
        if len(sources) != num_envs:
            raise FieldError("scenario", f"lists {len(sources)} for {num_envs} environments")
        if autoreset_mode not in _MODES:
            problem = f"is next_step, same_step or disabled, not {autoreset_mode!r}"
            raise FieldError("autoreset_mode", problem)
        self.autoreset_mode = _MODES[autoreset_mode]
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self._same_step = self.autoreset_mode == AutoresetMode.SAME_STEP
        self._step_limit = -1
        if max_episode_steps not in (None, -1):
            self._step_limit = whole_number("max_episode_steps", max_episode_steps, 1)
        self.render_mode = check_render_mode(render_mode)
        self.features = tuple(features)
        self.batch = Batch(sources, features, start)
        self._generators: list[np.random.Generator] = []
        self._awaiting_reset: Sequence[int] = ()
        self._observations = np.zeros((num_envs, self.batch.width), np.float32)

        self.single_observation_space = self.batch.observation_space()
        self.single_action_space = gymnasium.spaces.Discrete(self.batch.max_level + 1)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    @property
    def scenarios(self) -> tuple[Scenario, ...]:
        """The scenario of each environment's current episode."""
        return tuple(self.batch.scenarios)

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
        if not self._generators and not chosen.all():
            raise gymnasium.error.ResetNeeded("the first reset() must reset every environment")
        if isinstance(seed, int | np.integer):
            super().reset(seed=whole_number("seed", seed, 0))
            seed = range(int(seed), int(seed) + count)
        seeds = [None] * count if seed is None else seed
        if len(seeds) != count:
            raise FieldError("seed", f"lists {len(seeds)} for {count} environments")
        seeds = [
            whole_number("seed", own, 0) if marked and own is not None else None
            for own, marked in zip(seeds, chosen, strict=True)
        ]
        generators = [
            self._generators[i] if own is None and self._generators else seeding.np_random(own)[0]
            for i, own in enumerate(seeds)
        ]
        for i in np.flatnonzero(chosen).tolist():
            self._observations[i] = self.batch.reset(i, generators[i], options)
        self._generators = generators
        self._awaiting_reset = [i for i in self._awaiting_reset if not chosen[i]]
        info = _info(np.zeros((3, count)), np.zeros(count, np.int8), chosen)
        return self._observations.copy(), info

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        batch, count = self.batch, self.num_envs
        if not self._generators:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        if self._awaiting_reset and self.autoreset_mode == AutoresetMode.DISABLED:
            raise gymnasium.error.ResetNeeded(
                f"environments {self._awaiting_reset} have ended: call "
                'reset(options={"reset_mask": truncated}) before step()'
            )
        levels = np.asarray(actions)
        if levels.shape != (count,) or levels.dtype.kind not in "iu":
            raise FieldError("action", f"must be {count} whole numbers, not {levels!r:.60}")
        levels = np.ascontiguousarray(levels, np.int64)
        observations = self._observations
        figures, events = np.empty((3, count)), np.empty(count, np.int8)
        truncated = np.empty(count, bool)
        arrays = batch.queues, batch.slots, batch.pool, batch.layout
        ended = step_all(
            *arrays, levels, self._step_limit, observations, figures, events, truncated
        )
        if ended < 0:
            wrong = levels[(levels < 0) | (levels > batch.max_level)]
            raise bad_action(int(wrong[0]), batch.max_level)

        info = _info(figures, events)
        finished: Sequence[int] = np.flatnonzero(truncated).tolist() if ended else ()
        if not self._same_step:
            finished, self._awaiting_reset = self._awaiting_reset, finished
        elif ended:
            info = _final_info(observations, figures, events, truncated)
        for i in finished:
            observations[i] = batch.reset(i, self._generators[i])
        return observations.copy(), figures[0], np.zeros(count, bool), truncated, info

    def action_masks(self) -> NDArray[np.bool_]:
        """A row for each environment: its own ``action_masks()``, padded with False."""
        queues = self.batch.queues
        admissible = np.minimum(queues["waiting"], queues["max_level"] - queues["serving"])
        return distinct_levels(queues["serving"], admissible, self.batch.max_level)

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(render(self.batch, i, self.render_mode) for i in range(self.num_envs))


def _info(figures: Any, events: Any, present: Any = True) -> dict[str, Any]:
    masks = np.empty((3, len(events)), bool)
    masks[:] = present
    return {
        "duration": figures[1],
        "clock": figures[2],
        "event": events,
        "_duration": masks[0],
        "_clock": masks[1],
        "_event": masks[2],
    }


def _final_info(observations: Any, figures: Any, events: Any, ended: Any) -> dict[str, Any]:
    """Same-step autoreset: the reset's info, with the ended step's under ``final_*``."""
    final_observations = np.full(len(ended), None, object)
    for i in np.flatnonzero(ended):
        final_observations[i] = observations[i].copy()
    return _info(figures * ~ended, events * ~ended) | {
        "final_obs": final_observations,
        "_final_obs": ended.copy(),
        "final_info": _info(figures * ended, events * ended, ended),
        "_final_info": ended.copy(),
    }
