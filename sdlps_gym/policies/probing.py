"""Trying a user's policy out, to learn whether it uses chance or keeps a memory of its own."""

import copy
import os
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.envs.vector import SdLPSVectorEnv
from sdlps_gym.errors import InputError
from sdlps_gym.garbage import no_collections
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.policies.driving import Driver, Predict, ask
from sdlps_gym.policies.snapshots import Part, changes, restoring, snapshot
from sdlps_gym.seeds import derive

# The trial's queues begin with these lines. Their number is one that no other array is likely to
# have as its length, which is how a memory with a row for each queue is told from a shared one.
_LINES = (0, 0, 0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 30, 45, 65, 100, 150, 220, 300)
_STEPS, _WIDTH = 128, 512
_LONG_QUEUES = _WIDTH << np.arange(16)
_REPEATS = 100_000  # A chance of one in 10,000 escapes so many once in 20,000 trials.
_OUTSIDE = os.urandom, time.time, time.time_ns, time.monotonic, time.perf_counter


class Findings(NamedTuple):
    """Whether (Z, Q) fixes the level; what stands against that; and whether queues need turns.

    A policy must take one queue at a time, ``alone``, if those of a batch would share its memory.
    """

    memoryless: bool = False
    doubt: str = ""
    alone: bool = False


def observations(scenario: Scenario, queues: NDArray[np.int64]) -> NDArray[np.float32]:
    """The plain observation for every Z, at each of these queue lengths in turn."""
    waiting, serving = np.meshgrid(queues, np.arange(scenario.max_level + 1), indexing="ij")
    proxy = scenario.mean_residual_size * serving + scenario.mean_size * waiting
    return np.stack((serving, waiting, proxy), axis=-1).reshape(-1, 3).astype(np.float32)


def examine(
    predict: Predict, features: Sequence[str], scenario: Scenario, may_be_table: bool
) -> Findings:
    """Run a copy of a policy on real queues, and then, if it may be a table, on all states."""
    try:
        with restoring(predict):
            return _examine(predict, features, scenario, may_be_table)
    except Exception as error:
        if may_be_table and isinstance(error, InputError):
            raise
        # It may yet work on a simulation's batches, and if not the error will show there.
        return Findings(doubt=f"raised {type(error).__name__} in a trial ({error!s:.100})")


def _examine(
    predict: Predict, features: Sequence[str], scenario: Scenario, may_be_table: bool
) -> Findings:
    trial, untried = own_copy(predict), own_copy(predict)
    outside: list[Any] = []
    steps = _trajectory(Driver(trial, len(_LINES)), features, scenario, outside)
    history = [next(steps)]  # The first step may set things up.
    before = snapshot(trial)
    history += steps
    seen, levels, states = zip(*history, strict=True)
    if changed := changes(before, snapshot(trial), may_grow=True):
        return _explain(changed)
    if outside:
        return Findings(doubt="draws random numbers or reads the clock")
    for row in (0, -1):
        driver = Driver(untried)
        if any(driver(each[[row]]) != level[row] for each, level in zip(seen, levels, strict=True)):
            return Findings(doubt="answers otherwise outside a batch", alone=True)
    if not may_be_table or any(state is not None for state in states):
        return Findings()

    grid = observations(scenario, np.arange(_WIDTH))
    table = ask(trial, grid)
    with suppress(Exception):  # It need not answer for queues that a run will never reach.
        far = observations(scenario, _LONG_QUEUES)
        table, grid = np.concatenate((table, ask(trial, far))), np.concatenate((grid, far))
    filled = snapshot(trial)
    if changed := changes(before, filled, may_grow=True):
        return _explain(changed)
    visits = np.concatenate(seen)[:, :2].astype(int) @ (1, scenario.max_level + 1)
    others = np.random.default_rng(0).permutation(max(_REPEATS, len(grid))) % len(grid)
    again = ask(trial, grid[others])
    if changed := changes(filled, snapshot(trial)):
        return _explain(changed)
    if (table[visits] != np.concatenate(levels)).any() or (table[others] != again).any():
        return Findings(doubt="gives different levels for the same Z and Q", alone=True)
    return Findings(memoryless=True)


def _trajectory(
    driver: Driver, features: Sequence[str], scenario: Scenario, outside: list[Any]
) -> Iterator[tuple[Any, ...]]:
    """Each step's observations, and the levels and state that the policy returns for them."""
    most = scenario.line.max_waiting if scenario.line else max(_LINES)
    lines = (min(line, most) for line in _LINES)
    env = SdLPSVectorEnv(len(_LINES), scenario, features, lambda _: {"waiting": next(lines)}, None)
    seen = env.reset(seed=derive("validation", 0))[0]
    for step in range(_STEPS):
        with _noting_outside_calls(outside) if step == _STEPS - 1 else nullcontext():
            levels = driver(seen.copy())
        asked, seen = seen, env.step(levels.clip(0, scenario.max_level))[0]
        yield asked, levels, driver.state


def _explain(changed: list[Part]) -> Findings:
    memory = [part for part in changed if not part.is_generator]
    if not memory:
        return Findings(doubt="draws random numbers")
    shared = all(part.rows != len(_LINES) for part in memory)
    name = memory[-1].name or "attributes"
    return Findings(doubt=f"changes its own state ({name}) as it decides", alone=shared)


def own_copy(policy: Any) -> Any:
    """A copy that may learn as it likes. What cannot be copied is left to ``restoring``."""
    with suppress(Exception):
        return copy.deepcopy(policy)
    return policy


@contextmanager
def _noting_outside_calls(calls: list[Any]) -> Iterator[None]:
    """Collect calls for fresh randomness or the time, which leave no trace in any state."""

    def note(frame: Any, event: str, called: Any) -> None:
        if event == "c_call" and called in _OUTSIDE:
            calls.append(called)

    if sys.getprofile():  # A running profiler could not be put back.
        yield
        return
    with no_collections():  # They run other libraries' callbacks, and some of those read the clock.
        sys.setprofile(note)
        try:
            yield
        finally:
            sys.setprofile(None)
