"""The speed of the environments: alone, in batches, and under a learner."""

import tempfile
import time
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest import mock

import gymnasium
import numpy as np

from sdlps_gym import (
    SdLPSVectorEnv,
    load_scenario,
)
from timing.rows import Row, seconds, side_by_side
from timing.simulation import EVENTS_PER_JOB, JOBS, LEVEL, evaluation_seconds

BATCH = 1024
WIDTHS = 256, BATCH, 4096, 16_384, 65_536
PPO_STEPS = 200_000


def step_rate(env: Any, steps: int, count: int | None = None) -> float:
    """Thousands of steps a second, by the wall clock, under random actions drawn beforehand."""
    # Levels 2 to 5 are stable; under any others the queue would only fill.
    low, high = (0, 2) if env.spec.id.startswith("CartPole") else (2, 6)
    drawn = np.random.default_rng(0).integers(low, high, (steps, count or 1))
    env.reset(seed=0)

    def single() -> None:
        for action in drawn[:, 0].tolist():
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    def vector() -> None:
        for actions in drawn:
            env.step(actions)

    return drawn.size / seconds(vector if count else single, time.perf_counter) / 1e3


def stepping(rounds: int) -> Iterator[Row]:
    """``SdLPS-v0`` against CartPole, alone and at each width, and the widest batch's reset."""
    names, unit = ("SdLPS-v0", "CartPole-v1"), "thousand steps/s"
    ours, theirs = (partial(step_rate, gymnasium.make(name), 10_000) for name in names)
    yield Row("One environment / CartPole-v1", unit, side_by_side(ours, theirs, rounds), least=1)
    for width in WIDTHS:
        batches = [gymnasium.make_vec(name, width, "vector_entry_point") for name in names]
        steps = max(2_000_000 // width, 200)
        ours, theirs = (partial(step_rate, envs, steps, width) for envs in batches)
        label, least = f"{width:,} environments / CartPole's", 1.5 if width == BATCH else 1
        yield Row(label, unit, side_by_side(ours, theirs, rounds), least=least)

    def reset() -> float:
        return seconds(partial(batches[0].reset, seed=0), time.perf_counter) * 1e3

    pairs = side_by_side(reset, lambda: width / ours(), rounds)
    yield Row(f"A seeded reset of {width:,} environments / a step", "ms", pairs, most=100)


def intervals(rounds: int) -> Iterator[Row]:
    """An event in the interval environment against one in ``simulate``, at the same level."""
    scenario = load_scenario("paper-scv4-0.8")
    envs: Any = gymnasium.make_vec("SdLPSInterval-v0", BATCH, scenario=scenario, threads=1)
    actions = np.full((BATCH, 1), 2 * np.log(LEVEL) / np.log(scenario.max_level) - 1)

    def stepped() -> float:
        envs.reset(seed=0)
        before = envs.totals.events
        spent = seconds(lambda: [envs.step(actions) for _ in range(200)])
        return spent / (envs.totals.events - before) * 1e9

    def simulated() -> float:
        return evaluation_seconds(scenario) / (EVENTS_PER_JOB * JOBS) * 1e9

    pairs = side_by_side(stepped, simulated, rounds)
    yield Row(f"An event in {BATCH:,} interval environments / in `simulate`", "ns", pairs, most=1.5)

    wide: Any = gymnasium.make_vec("SdLPSInterval-v0", width := WIDTHS[-2], scenario=scenario)
    held = np.resize(actions, (width, 1))

    def rate(threads: int) -> float:
        wide.set_attr("threads", threads)
        wide.reset(seed=0)
        spent = seconds(lambda: [wide.step(held) for _ in range(10)], time.perf_counter)
        return 10 * width / spent / 1e3

    pairs = side_by_side(partial(rate, 2), partial(rate, 1), rounds)
    yield Row(f"{width:,} interval environments, two threads / one", "thousand steps/s", pairs)


def training(rounds: int) -> Iterator[Row]:
    """The environment's share of one PPO run, bare and with the adapter and training aids."""
    from sdlps_agents import train
    from sdlps_agents.vec_env import SdLPSVecEnv

    spent = {"step": 0.0, "step_wait": 0.0}

    def timed(owner: type, name: str) -> Any:
        method = getattr(owner, name)

        def wrapper(*arguments: Any) -> Any:
            started = time.process_time()
            result = method(*arguments)
            spent[name] += time.process_time() - started
            return result

        return mock.patch.object(owner, name, wrapper)

    def run(steps: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            overrides = {"steps": steps, "checkpoints": 1}
            return seconds(lambda: train("paper-scv4-0.8", folder, overrides=overrides))

    run(PPO_STEPS // 10)
    with timed(SdLPSVectorEnv, "step"), timed(SdLPSVecEnv, "step_wait"):
        total = run(PPO_STEPS)
    yield Row("The environment / a PPO run", "s", [(spent["step"], total)], most=0.1)
    yield Row("With its adapter and training aids / a PPO run", "s", [(spent["step_wait"], total)])
