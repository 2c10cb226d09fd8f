"""The one Python loop of a simulation: queues that follow a policy by calling its ``predict``."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from gymnasium.utils import seeding

from sdlps_gym.arrays import Ints
from sdlps_gym.engine.batch import Batch, StartOptions
from sdlps_gym.engine.holding import HeldBatch, Hold
from sdlps_gym.engine.running import tally_all
from sdlps_gym.envs.single import SdLPSEnv
from sdlps_gym.envs.vector import SdLPSVectorEnv
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.policies.driving import Driver, valid_levels
from sdlps_gym.simulation.plans import Measurements


class Rollout:
    """Queues side by side. A step is one event, or with a ``hold`` one interval."""

    batch: Batch

    def run(self, driver: Driver, seeds: Sequence[int], measured: Measurements) -> Iterator[Any]:
        """Run from a reset until every meter stops, yielding the observations after each step."""
        seen, running = self._reset(seeds), True
        while running:
            seen, running = self._step(driver(seen), measured)
            yield seen

    def _reset(self, seeds: Sequence[int]) -> Any:
        raise NotImplementedError

    def _step(self, levels: Ints, measured: Measurements) -> tuple[Any, bool]:
        """Step and meter. Gives the observations, and whether any meter is still running."""
        raise NotImplementedError

    def _tally(self, measured: Measurements) -> bool:
        return tally_all(self.batch.queues, self.batch.slots, *measured) > 0


def make_rollout(
    scenario: Scenario,
    count: int,
    features: Sequence[str],
    hold: Hold | None,
    start: StartOptions = None,
) -> Rollout:
    """So many queues, for policies that see these features and decide at these times."""
    if hold:
        return HeldRollout(HeldBatch([scenario] * count, features, start, hold))
    if count == 1:  # The single environment has a fraction of the vector one's overhead.
        return _Single(SdLPSEnv(scenario, features, start))
    return _Vector(SdLPSVectorEnv(count, scenario, features, start, max_episode_steps=None))


class _Single(Rollout):
    def __init__(self, env: SdLPSEnv) -> None:
        self._env, self.batch = env, env.batch

    def _reset(self, seeds: Sequence[int]) -> Any:
        return self._env.reset(seed=seeds[0])[0][None]

    def _step(self, levels: Ints, measured: Measurements) -> tuple[Any, bool]:
        return self._env.step(levels.item())[0][None], self._tally(measured)


class _Vector(Rollout):
    def __init__(self, env: SdLPSVectorEnv) -> None:
        self._env, self.batch = env, env.batch

    def _reset(self, seeds: Sequence[int]) -> Any:
        return self._env.reset(seed=list(seeds))[0]

    def _step(self, levels: Ints, measured: Measurements) -> tuple[Any, bool]:
        return self._env.step(levels)[0], self._tally(measured)


class HeldRollout(Rollout):
    """``intervals`` has what the last interval of each queue held."""

    batch: HeldBatch

    def __init__(self, batch: HeldBatch) -> None:
        self.batch, self._endless = batch, np.full(len(batch.queues), -1)

    def _reset(self, seeds: Sequence[int]) -> Any:
        generators = (seeding.np_random(seed)[0] for seed in seeds)
        return np.array([self.batch.reset(i, each) for i, each in enumerate(generators)])

    def _step(self, levels: Ints, measured: Measurements) -> tuple[Any, bool]:
        seen = np.empty((len(levels), self.batch.width), np.float32)
        levels = valid_levels(levels, self.batch.max_level)
        self.intervals = self.batch.step(levels, self._endless, seen, measured)
        return seen, not measured.meters["done"].all()
