"""The native vector environment: a whole batch of queues in one compiled call."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from sdlps_gym.engine.batch import Batch, Source, StartOptions
from sdlps_gym.engine.stepping import step_all
from sdlps_gym.engine.threads import share_out
from sdlps_gym.envs.base import Columns, QueueVectorEnv, sources_for
from sdlps_gym.envs.misses import counts, note_events
from sdlps_gym.envs.single import EPISODE_STEPS, bad_action, distinct_levels
from sdlps_gym.model.spec import FieldError
from sdlps_gym.scenarios.catalog import DEFAULT_SCENARIO


class SdLPSVectorEnv(QueueVectorEnv):
    """``num_envs`` copies of ``SdLPSEnv``; the i-th behaves as a single one seeded ``seed + i``.

    ``scenario`` may be a list with one entry for each environment. The spaces are then those of
    the largest, and a level above an environment's own highest acts as its highest.
    ``autoreset_mode`` is any of Gymnasium's, and ``options={"reset_mask": mask}`` resets only the
    environments that it marks. ``max_episode_steps=None`` never truncates. A wide batch steps
    on up to ``threads`` threads, by default one to each core; they never change a result.
    """

    _backwards = False

    def __init__(
        self,
        num_envs: int = 1,
        scenario: Source | Sequence[Source] = DEFAULT_SCENARIO,
        features: Sequence[str] = (),
        start: StartOptions = None,
        max_episode_steps: int | None = EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        threads: int | None = None,
    ) -> None:
        batch = Batch(sources_for(num_envs, scenario), features, start)
        actions = gymnasium.spaces.Discrete(batch.max_level + 1)
        super().__init__(
            batch, actions, features, max_episode_steps, autoreset_mode, render_mode, threads
        )

    def _first_columns(self) -> Columns:
        figures = np.zeros((2, self.num_envs))
        return {
            "duration": figures[0],
            "clock": figures[1],
            "event": np.zeros(self.num_envs, np.int8),
        } | counts(self.batch)

    def _advance(self, actions: Any) -> tuple[Any, Columns, Any, int]:
        batch, count, levels = self.batch, self.num_envs, np.asarray(actions)
        if levels.shape != (count,) or levels.dtype.kind not in "iu":
            raise FieldError("action", f"must be {count} whole numbers, not {levels!r:.60}")
        levels = np.ascontiguousarray(levels, np.int64)
        figures, events = np.empty((3, count)), np.empty(count, np.int8)
        truncated = np.empty(count, bool)
        self._backwards = not self._backwards  # Begin with those that the cache still holds.
        outputs = self._observations, figures, events, truncated, self._totals
        work = partial(batch.call, step_all, levels, self._step_limits, *outputs)
        ended = sum(share_out(work, len(self._totals), count, self._threads, self._backwards))
        if ended < 0:
            wrong = levels[(levels < 0) | (levels > batch.max_level)]
            raise bad_action(int(wrong[0]), batch.max_level)
        columns = {"duration": figures[1], "clock": figures[2], "event": events}
        if batch.can_miss:
            note_events(batch, events)
            columns |= counts(batch)
        return figures[0], columns, truncated, ended

    def action_masks(self) -> NDArray[np.bool_]:
        """A row for each environment: its own ``action_masks()``, padded with False."""
        queues = self.batch.queues
        admissible = np.minimum(queues["waiting"], queues["max_level"] - queues["serving"])
        return distinct_levels(queues["serving"], admissible, self.batch.max_level)
