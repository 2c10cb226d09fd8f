"""The cost of whole episodes, as a learner with no model of the queue may measure it."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray

from sdlps_gym.engine.batch import StartOptions
from sdlps_gym.engine.holding import Hold
from sdlps_gym.engine.metering import METER, on_time
from sdlps_gym.engine.records import Event
from sdlps_gym.envs.interval import SdLPSIntervalEnv
from sdlps_gym.envs.single import SdLPSEnv
from sdlps_gym.policies.driving import Driver
from sdlps_gym.policies.kinds import Policy, TablePolicy
from sdlps_gym.policies.resolving import declared
from sdlps_gym.policies.tabulating import levels_at
from sdlps_gym.scenarios.catalog import ScenarioLike, load_scenario
from sdlps_gym.simulation.lineup import Lineup, Runnable
from sdlps_gym.simulation.plans import Measurements
from sdlps_gym.simulation.rollouts import make_rollout

Totals = NDArray[np.float64]
Meters = NDArray[np.void]

_JOBS_PER_CELL, _LONGEST_REACH = 10, 4096  # These bound the work of making a table.


class Episodes:
    """Plays policies in any environment that follows ``SdLPS-v0``, through Gymnasium's interface.

    An episode begins with ``reset(seed=seed)`` and ends with an arrival, so that every policy has
    the same jobs over the same time. ``steps`` counts the steps of all episodes so far.
    """

    def __init__(self, env: gymnasium.Env[Any, Any]) -> None:
        self.env, self.steps = env, 0
        self.counts_misses = False  # until an episode says otherwise

    def play(
        self, policies: Sequence[Policy], seeds: Sequence[int], jobs: int
    ) -> tuple[Totals, Totals]:
        """Two totals of each episode, whose ratio is its cost, by policy and then by seed."""
        return self.totals(self.measure(policies, seeds, jobs))

    def totals(self, meters: Meters) -> tuple[Totals, Totals]:
        """The cost (minus the return) and duration; or the jobs missed, and all that came.

        A job that is still there at the end counts as missed, so that stalling gains nothing.
        """
        if not self.counts_misses:
            return meters["cost"], meters["time"]
        jobs = meters["last"].astype(float)
        return jobs - on_time(meters), jobs

    def measure(self, policies: Sequence[Policy], seeds: Sequence[int], jobs: int) -> Meters:
        """A meter of each episode, by policy and then by seed."""
        meters = _meters(len(policies), len(seeds), jobs)
        kept = meters[["job_time", "cost", "time", "departures", "late"]]
        for row, policy in zip(kept, policies, strict=True):
            row[:] = [self._one(policy, seed, jobs) for seed in seeds]
        return meters

    def _one(self, policy: Policy, seed: int, jobs: int) -> tuple[float, float, float, int, int]:
        observation, info = self.env.reset(seed=seed)
        # Where jobs can be missed, only the scenario can say that its cost is another.
        scenario = getattr(self.env.unwrapped, "scenario", None)
        self.counts_misses = scenario.cost.counts_misses if scenario else "missed" in info
        driver, departures, late = Driver(policy.predict), 0, 0
        job_time = cost = time = 0.0
        while jobs:
            levels, present = driver(observation[None]), float(observation[:2].sum())
            observation, reward, _, _, info = self.env.step(levels[0])
            job_time, cost = job_time + present * info["duration"], cost - float(reward)
            time, late = time + info["duration"], late + info.get("late", 0)
            departures += info["event"] == Event.DEPARTURE
            jobs -= info["event"] == Event.ARRIVAL
            self.steps += 1
        return job_time, cost, time, departures, late


def _meters(rows: int, columns: int, jobs: int) -> Meters:
    meters = np.zeros((rows, columns), METER)
    meters["last"] = jobs
    return meters


class CompiledEpisodes(Episodes):
    """The same figures as ``Episodes`` of an ``SdLPSEnv``, from the loop of ``simulate_many``."""

    def __init__(
        self, scenario: ScenarioLike, features: Sequence[str] = (), start: StartOptions = None
    ) -> None:
        super().__init__(SdLPSEnv(scenario, features, start))
        self._scenario = load_scenario(scenario)
        self.counts_misses = self._scenario.cost.counts_misses
        self._lineup = Lineup(self._scenario, features, start)

    def measure(self, policies: Sequence[Policy], seeds: Sequence[int], jobs: int) -> Meters:
        known = list(map(declared, policies))
        runnable = [policy.compiled for policy in known if policy.compiled]
        if len(runnable) < len(policies):
            return super().measure(policies, seeds, jobs)
        # A table is read many times faster than a network is run. It is right while the queue stays
        # within `reach`; the columns beyond are for a start from which the first step admits many.
        top = self._scenario.max_level
        reach = min(len(seeds) * jobs // (_JOBS_PER_CELL * top), _LONGEST_REACH)
        tabled = [bool(policy.memoryless) and not policy.table for policy in known]
        queues = np.arange(reach + top)
        quick = [
            TablePolicy(levels_at(form, self._scenario, queues)) if is_table else form
            for form, is_table in zip(runnable, tabled, strict=True)
        ]
        meters = self._run(quick, seeds, jobs)
        if (meters["longest_queue"][:, tabled] >= reach).any():
            meters = self._run(runnable, seeds, jobs)
        self.steps += int(meters["steps"].sum())
        return meters.T

    def _run(self, policies: Sequence[Runnable], seeds: Sequence[int], jobs: int) -> Meters:
        self._lineup.enter(policies)
        meters = _meters(len(seeds), len(policies), jobs)
        for seed, row in zip(seeds, meters, strict=True):
            for _ in self._lineup.run(seed, row, np.zeros((len(policies), 0), np.int64)):
                pass
        return meters


class HeldEpisodes(Episodes):
    """Episodes of ``SdLPSInterval-v0``, each measured up to its last arrival."""

    def __init__(
        self, scenario: ScenarioLike, features: Sequence[str], start: StartOptions, hold: Hold
    ) -> None:
        super().__init__(SdLPSIntervalEnv(scenario, features, start, interval=hold.interval))
        self._rollout = partial(make_rollout, features=features, start=start, hold=hold)
        self._scenario = load_scenario(scenario)
        self.counts_misses = self._scenario.cost.counts_misses

    def measure(self, policies: Sequence[Policy], seeds: Sequence[int], jobs: int) -> Meters:
        meters = _meters(len(policies), len(seeds), jobs)
        count = len(seeds)
        rollout, unkept = self._rollout(self._scenario, count), np.zeros((count, 0), int)
        for policy, row in zip(policies, meters, strict=True):
            steps = rollout.run(Driver(policy.predict, count), seeds, Measurements(row, unkept))
            self.steps += count * sum(1 for _ in steps)
        return meters
