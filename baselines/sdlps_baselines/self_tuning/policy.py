"""The limiter as users meet it."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from sdlps_baselines.self_tuning.belief import Belief, read_belief
from sdlps_baselines.self_tuning.jobs import WIDTH
from sdlps_baselines.self_tuning.rule import USUAL_START, Memory, Settings, limit
from sdlps_baselines.self_tuning.rungs import rungs_for
from sdlps_gym import CompiledPolicy
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import pack, unpack
from sdlps_gym.model.server import MAX_LEVELS
from sdlps_gym.model.spec import Count, FieldError, Spec, whole_number


class SelfTuningPolicy(CompiledPolicy):
    """A compiled policy that can say what it has learned."""

    def belief(self, state: Any, queue: int = 0) -> Belief | None:
        """What it believes, given the ``state`` that ``predict`` last returned.

        ``queue`` picks one of a batch. There is no belief until 16 events have passed, and four
        jobs have finished.
        """
        memories = np.array(self.memory if state is None else state[0], dtype=float, ndmin=2)
        if memories.shape[1:] != self.memory.shape:
            raise FieldError("state", "must come from this policy's predict")
        memory = memories[whole_number("queue", queue, 0, len(memories) - 1)]
        return read_belief(unpack(Settings, self.settings), unpack(Memory, memory))


class SelfTuning(Spec):
    """A limiter that keeps from ``lowest`` to ``highest``, and learns the rest while it runs.

    Its first level is ``start``, or the nearer bound if that lies outside them. It sees the numbers
    of jobs in service and waiting, and the times and latencies of completions. Without ``formula``
    it goes to the estimated peak of the curve, which shows what the paper's formula adds.
    """

    highest: Annotated[Count, Field(le=MAX_LEVELS)]
    lowest: Count = 1
    start: Count = USUAL_START
    formula: bool = True

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.lowest > self.highest:
            raise FieldError("lowest", f"must not exceed highest, which is {self.highest}")
        return self

    def policy(self) -> SelfTuningPolicy:
        """The limiter as a policy that has seen nothing yet."""
        lowest, highest = self.lowest, self.highest
        start = min(max(self.start, lowest), highest)
        settings = pack(
            Settings,
            highest=highest,
            rungs=rungs_for(highest),
            lowest=lowest,
            start=start,
            formula=self.formula,
        )
        memory = pack(Memory, level=start, rows=np.zeros(WIDTH * highest))
        told = f"the highest level, {highest}"
        if self != SelfTuning(highest=highest, formula=self.formula):
            told = f"to start at {start} and keep from {lowest} to {highest}"
        note = f"Not tuned: it is told only {told}, and learns as it runs."
        return SelfTuningPolicy(limit, settings, memory, ["completions"], note, highest)


def tune(settings: Floats, memory: Floats) -> CompiledPolicy:
    """The policy for a pickle that names this as its rule, and has no memory of any lag."""
    highest, _, lowest, start = map(int, settings)
    return SelfTuning(highest=highest, lowest=lowest, start=start).policy()


def self_tune(settings: Floats, memory: Floats) -> CompiledPolicy:
    """The policy for a pickle that names this as its rule, and has no lowest or first level."""
    return SelfTuning(highest=int(settings[0])).policy()
