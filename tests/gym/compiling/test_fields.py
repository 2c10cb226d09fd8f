"""Rules that read named fields, beside those that read bare pointers."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
import pytest

from sdlps_gym import CompiledPolicy, InputError, compile_rule
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import Fields, Rest, Seen, pack, unpack


class Pair(Fields):
    low: float
    high: float


class Settings(Fields):
    step: float
    pairs: Annotated[Sequence[Pair], 2]
    row: Annotated[Floats, 3]
    levels: Rest


class Memory(Fields):
    calls: float


SETTINGS = pack(Settings, step=2, pairs=[[0, 1], [2, 3]], levels=[4, 5, 6])


def test_fields_lie_in_order_and_default_to_zero():
    assert SETTINGS.tolist() == [2, 0, 1, 2, 3, 0, 0, 0, 4, 5, 6]
    view = unpack(Settings, SETTINGS)
    assert (view.step, view.pairs[1]["low"], view.levels.tolist()) == (2, 2, [4, 5, 6])
    with pytest.raises(TypeError, match="no field 'stride'"):
        pack(Settings, stride=2)


def test_named_fields_are_the_floats_behind_the_pointers():
    def named(settings: Settings, memory: Memory, seen: Seen):
        memory.calls += settings.step
        return int(settings.levels[int(seen.waiting)] + settings.pairs[1].high + memory.calls)

    def bare(settings: np.ndarray, memory: "np.ndarray", observation):
        memory[0] += settings[0]
        return int(settings[8 + int(observation[1])] + settings[4] + memory[0])

    for rule in (named, bare):
        policy = CompiledPolicy(compile_rule(rule), SETTINGS, pack(Memory, calls=1))
        levels, (memories,) = policy.predict([[0, 0, 0], [0, 2, 0]])
        assert (levels.tolist(), memories.tolist()) == ([10, 12], [[3], [3]])


def test_a_field_that_was_not_declared_is_named():
    def rule(settings: Settings, memory: Memory, seen: Seen):
        return int(settings.stride)

    with pytest.raises(InputError, match="stride"):
        compile_rule(rule)
