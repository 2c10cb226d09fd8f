"""A choice of actions in ``SdLPSUnseen-v0``, as a policy that is asked at every event.

Both kinds keep the environment's own summary from the feature ``completions``, and choose an action
where the environment would end a step.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import Fields, Rest, SeenCompletions, pack
from sdlps_gym.compiling.jit import kernel, outline
from sdlps_gym.compiling.rules import compile_rule
from sdlps_gym.engine.records import Records
from sdlps_gym.engine.unseen.summary import SUMMARY, Summary, job_floats, note, open_step
from sdlps_gym.engine.unseen.view import WIDTH, look
from sdlps_gym.envs.actions import checked_actions
from sdlps_gym.model.server import MAX_LEVELS
from sdlps_gym.model.spec import FieldError, whole_number
from sdlps_gym.policies.kinds import CompiledPolicy
from sdlps_gym.policies.layers import Layer, flatten, run_layers

_COLUMNS = 5


class Scaling(NamedTuple):
    """What ``VecNormalize`` does to an observation."""

    means: ArrayLike = 0.0
    spreads: ArrayLike = 1.0
    limit: float = 1.0


class UnseenPolicy:
    """What all such policies have. Unless ``told`` its highest level, one takes each server's."""

    features: tuple[str, ...] = ("completions",)
    memoryless = False
    max_level: int
    note: str
    told = True
    normaliser_file: Any = None  # `load_model` records the one that it applied.

    def _set_highest(self, highest: int) -> None:
        self.max_level = whole_number("highest", highest, 1, MAX_LEVELS)

    def with_highest(self, highest: int) -> Self:
        """A copy with another highest level."""
        fitted = copy.copy(self)
        fitted._set_highest(highest)
        return fitted

    def for_server(self, highest: int) -> Self:
        """This policy for a server with so many levels."""
        return self if self.told or highest == self.max_level else self.with_highest(highest)


class _Network(Fields):
    layers: float
    widest: float
    limit: float
    numbers: Rest  # each input's mean and spread, and then the layers


class _Memory(Fields):
    summary: Summary
    room: Rest  # for two layers' values, and then the summary's jobs


@outline
def _decide(network: _Network, memory: _Memory, jobs: Floats) -> None:
    values, numbers = memory.room, network.numbers
    look(memory.summary, jobs, values)
    for column in range(WIDTH):
        value = (np.float32(values[column]) - numbers[2 * column]) / numbers[2 * column + 1]
        values[column] = min(max(value, -network.limit), network.limit)
    output, _ = run_layers(numbers, 2 * WIDTH, int(network.layers), int(network.widest), values)
    open_step(memory.summary, values[output])


@compile_rule
def _unseen_rule(network: _Network, memory: _Memory, seen: SeenCompletions) -> int:
    jobs = memory.room[2 * int(network.widest) :]
    if memory.summary.steps == 0 and seen.duration > 0:  # A gate does not ask at the start.
        _decide(network, memory, jobs)
    if note(memory.summary, jobs, seen.serving, seen.waiting, seen.duration, seen.latency):
        _decide(network, memory, jobs)
    return int(memory.summary.level)


class UnseenNetwork(UnseenPolicy, CompiledPolicy):
    """A feed-forward network from the observation to the action, which runs compiled."""

    def __init__(
        self, layers: Sequence[Layer], highest: int, scaling: Scaling | None = None, note: str = ""
    ) -> None:
        widths = [WIDTH, *(len(layer.biases) for layer in layers)]
        shapes = [layer.weights.shape for layer in layers]
        if widths[-1] != 1 or shapes != list(zip(widths[1:], widths, strict=False)):
            raise FieldError("layers", f"must lead from {WIDTH} inputs to one, unlike {shapes}")
        (sizes, weights), scaling = flatten(layers), scaling or Scaling()
        scales = np.empty((WIDTH, 2))
        scales[:, 0], scales[:, 1] = scaling.means, scaling.spreads
        numbers = np.append(scales, weights)
        if not np.isfinite(numbers).all():
            raise FieldError("policy", "its network has weights that are not finite")
        self._widest = widest = sizes["widest"]
        fields = {"layers": len(layers), "widest": widest, "limit": scaling.limit}
        settings = pack(_Network, **fields, numbers=numbers)
        super().__init__(_unseen_rule, settings, (), self.features, note)
        self._set_highest(highest)

    def _set_highest(self, highest: int) -> None:
        super()._set_highest(highest)
        room = np.zeros(2 * self._widest + job_floats(self.max_level))
        self.memory = pack(_Memory, summary=pack(Summary, highest=self.max_level), room=room)


@kernel
def _note_all(summaries: Records, jobs: Floats, seen: Floats, due: Any, observations: Any) -> None:
    for i in range(len(summaries)):
        if due[i]:
            due[i] = note(summaries[i], jobs[i], seen[i, 0], seen[i, 1], seen[i, 3], seen[i, 4])
        if due[i]:
            look(summaries[i], jobs[i], observations[i])


@kernel
def _open_all(summaries: Records, rows: Any, actions: Floats) -> None:
    for place in range(len(rows)):
        open_step(summaries[rows[place]], actions[place])


class UnseenActor(UnseenPolicy):
    """Any way to choose actions. Each queue's steps end at their own times, so each has a state.

    ``act(observations, states, deterministic)`` is given the queues whose steps have ended, with a
    state for each that is None at first. It returns their actions and next states.
    """

    def __init__(self, act: Callable[..., Any], highest: int, note: str = "") -> None:
        self.act, self.note = act, note
        self._set_highest(highest)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """The level for one observation or a batch, and the state to pass back."""
        seen = np.array(observation, dtype=float, ndmin=2, order="C")
        if seen.ndim != 2 or seen.shape[1] < _COLUMNS:
            raise FieldError("features", f"this policy needs an environment with {self.features}")
        count = len(seen)
        if state is None:
            floats = np.zeros((count, SUMMARY.itemsize // 8))
            jobs, own = np.zeros((count, job_floats(self.max_level))), np.full(count, None)
        else:
            floats, jobs, own = (part.copy() for part in state)
        if len(floats) != count:
            raise FieldError("state", "must come from a call on as many observations")
        if episode_start is not None:
            starting = np.atleast_1d(episode_start).astype(bool)
            floats[starting], own[starting] = 0.0, None
        summaries = floats.view(SUMMARY)[:, 0]
        summaries["highest"] = self.max_level
        if (unstarted := (summaries["steps"] == 0) & (seen[:, 3] > 0)).any():
            # A gate does not ask at the start.
            self._take_in(np.zeros_like(seen), unstarted, summaries, jobs, own, deterministic)
        self._take_in(seen, np.ones(count, bool), summaries, jobs, own, deterministic)
        levels = summaries["level"].astype(np.int64)
        return levels.reshape(np.shape(observation)[:-1]), (floats, jobs, own)

    def _take_in(
        self, seen: Floats, due: Any, summaries: Any, jobs: Floats, own: Any, deterministic: bool
    ) -> None:
        """Note an event in the rows that ``due`` marks, and act in those whose step it ends."""
        observations = np.empty((len(seen), WIDTH), np.float32)
        _note_all(summaries, jobs, seen, due, observations)
        if len(rows := np.flatnonzero(due)):
            actions, states = self.act(observations[rows], own[rows].tolist(), deterministic)
            _open_all(summaries, rows, checked_actions(actions, len(rows)))
            for row, each in zip(rows, states, strict=True):
                own[row] = each
