"""Policies: Stable-Baselines3's ``predict`` protocol, and the two kinds that run compiled."""

from collections.abc import Sequence
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sdlps_gym.compiling.rules import Rule, apply_rule
from sdlps_gym.engine.observation import FEATURES, observation_width
from sdlps_gym.model.server import MAX_LEVELS
from sdlps_gym.model.spec import FieldError, whole_number
from sdlps_gym.policies.holds import hold_of


class Policy(Protocol):
    """Anything that maps a batch of observations to levels, as a Stable-Baselines3 model does.

    It may have these attributes:

    - ``features``: the extra observations that it needs.
    - ``note``: a remark on what it assumes or forces, which is shown with its results.
    - ``memoryless``: whether Z and Q alone fix its level. If this is absent or None, test calls
      decide.
    - ``hold``: a ``Hold``, if it decides at fixed intervals and not at every event.
    """

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """The levels, and the state to pass to the next call."""


class TablePolicy:
    """A lookup table: the level is ``levels[Z, Q]``. The last column holds for longer queues."""

    def __init__(self, levels: ArrayLike, note: str = "") -> None:
        table = np.asarray(levels)
        if table.ndim != 2 or table.dtype.kind not in "iu" or len(table) < 2 or not table.size:
            raise FieldError("levels", "must be whole numbers, with a row for each Z from 0 up")
        if table.min() < 0 or table.max() >= len(table):
            raise FieldError("levels", f"must lie between 0 and {len(table) - 1}")
        self.levels: NDArray[np.int64] = np.array(table, dtype=np.int64, order="C")
        self.note = note

    @classmethod
    def static(cls, level: int, max_level: int, note: str = "") -> Self:
        """The same level in every state."""
        return cls(np.full((max_level + 1, 1), whole_number("level", level, 0, max_level)), note)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, None]:
        """The level for one observation, or for each of a batch."""
        seen = np.asarray(observation)
        waiting = np.minimum(seen[..., 1], self.levels.shape[1] - 1)
        try:
            return self.levels[seen[..., 0].astype(int), waiting.astype(int)], None
        except IndexError:
            problem = f"is for {len(self.levels) - 1} levels, but more jobs are in service"
            raise FieldError("policy", problem) from None


class CompiledPolicy:
    """A stateful policy that is compiled with numba, and so runs inside the simulator.

    ``rule`` comes from ``compile_rule``. It reads ``settings``, which never change, and keeps its
    state in a copy of ``memory``. Its levels are clipped to the range from 0 to ``max_level``. A
    level that is still above the server's highest is an error, in an environment and in
    ``simulate``.

    The level changes nothing while nobody waits, or when a job finds the system empty. A rule that
    then needs only some of its features to keep its memory may name them as ``idle_features``, and
    one that keeps no memory may give None; ``simulate`` then spares the rest, or the call. A rule
    that reads a fixed number of ``columns`` may say so, and any other observation is then refused.
    """

    memoryless = False

    def __init__(
        self,
        rule: Rule,
        settings: ArrayLike,
        memory: ArrayLike,
        features: Sequence[str] = (),
        note: str = "",
        max_level: int = MAX_LEVELS,
        idle_features: Sequence[str] | None = FEATURES,
        columns: int | None = None,
    ) -> None:
        if not isinstance(rule, Rule):
            raise FieldError("rule", "must come from compile_rule")
        self.max_level = whole_number("max_level", max_level, 1, MAX_LEVELS)
        self._least_columns, self._columns = observation_width(features, 1), columns
        self.rule, self.features, self.note = rule, tuple(features), note
        self.idle_features = (
            None if idle_features is None else [name for name in features if name in idle_features]
        )
        self.settings = np.array(settings, dtype=float).ravel()
        self.memory = np.array(memory, dtype=float).ravel()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Once a rule's fields change, its old name is a function that builds the policy again.
        if not isinstance(rule := state["rule"], Rule):
            state = vars(rule(state["settings"], state["memory"]))
        vars(self).update(state)

    def check_width(self, columns: int) -> None:
        """Refuse observations of which the rule would read the wrong columns."""
        if columns < self._least_columns:
            raise FieldError("features", f"this policy needs an environment with {self.features}")
        if self._columns not in (None, columns):
            raise FieldError(
                "policy",
                f"takes observations of {self._columns} columns, not {columns}; it needs the "
                f"features {self.features}, and a server with as many levels as it was made for",
            )

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, tuple[NDArray[np.float64]]]:
        """The level for one observation or a batch, and the memories to pass back as ``state``."""
        seen = np.array(observation, dtype=float, ndmin=2, order="C")
        self.check_width(seen.shape[1] if seen.ndim == 2 else 0)
        memories = np.tile(self.memory, (len(seen), 1)) if state is None else state[0].copy()
        if memories.shape != (len(seen), len(self.memory)):
            raise FieldError("state", "must come from a call on as many observations")
        if episode_start is not None:
            memories[np.atleast_1d(episode_start).astype(bool)] = self.memory
        levels = np.empty(len(seen), np.int64)
        apply_rule(self.rule.address, self.settings, memories, seen, levels)
        return levels.clip(0, self.max_level).reshape(np.shape(observation)[:-1]), (memories,)


def compiled_form(policy: Policy) -> TablePolicy | CompiledPolicy | None:
    """The policy as the compiled loop can run it: itself, or what its ``compiled()`` gives."""
    if hold_of(policy):
        return None
    if isinstance(policy, TablePolicy | CompiledPolicy):
        return policy
    offer = getattr(policy, "compiled", None)
    form = offer() if callable(offer) else None
    return form if isinstance(form, CompiledPolicy) else None
