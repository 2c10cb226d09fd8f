"""The limiter as users meet it."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from sdlps_baselines.self_tuning.belief import Belief, read_belief
from sdlps_baselines.self_tuning.limiter import Memory, Settings, self_tune
from sdlps_baselines.self_tuning.rungs import rungs_for
from sdlps_gym import CompiledPolicy
from sdlps_gym.compiling.fields import pack, unpack
from sdlps_gym.model.server import MAX_LEVELS
from sdlps_gym.model.spec import Count, FieldError, Spec, whole_number


class SelfTuningPolicy(CompiledPolicy):
    """A compiled policy that can say what it has learned."""

    def belief(self, state: Any, queue: int = 0) -> Belief | None:
        """What it believes, given the ``state`` that ``predict`` last returned.

        ``queue`` picks one of a batch. There is no belief for the first 16 events.
        """
        memories = np.array(self.memory if state is None else state[0], dtype=float, ndmin=2)
        if memories.shape[1:] != self.memory.shape:
            raise FieldError("state", "must come from this policy's predict")
        memory = memories[whole_number("queue", queue, 0, len(memories) - 1)]
        return read_belief(unpack(Settings, self.settings), unpack(Memory, memory))


class SelfTuning(Spec):
    """A limiter that is told only the ``highest`` level, and learns the rest while it runs.

    It sees the numbers of jobs in service and waiting, and the times and latencies of completions.
    """

    highest: Annotated[Count, Field(le=MAX_LEVELS)]

    def policy(self) -> SelfTuningPolicy:
        """The limiter as a policy that has seen nothing yet."""
        settings = pack(Settings, highest=self.highest, rungs=rungs_for(self.highest))
        memory = pack(Memory, jobs=np.zeros(2 * self.highest))
        note = (
            f"Not tuned: it is told only the highest level, {self.highest}, and learns as it runs."
        )
        return SelfTuningPolicy(self_tune, settings, memory, ["completions"], note, self.highest)
