"""Tables and compiled policies, laid out to run side by side on one stream of jobs."""

from collections.abc import Iterator, Sequence

import numpy as np
from gymnasium.utils import seeding
from numpy.typing import NDArray

from sdlps_gym.engine.batch import Batch, StartOptions
from sdlps_gym.engine.line import ring_length
from sdlps_gym.engine.observation import FEATURES, feature_columns, observation_width
from sdlps_gym.engine.records import TAPE_LENGTH
from sdlps_gym.engine.running import CONTROL, run_together
from sdlps_gym.envs.single import bad_action
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.policies.kinds import CompiledPolicy, TablePolicy

Runnable = TablePolicy | CompiledPolicy

_JOBS_PER_CALL = 2_000_000  # short enough for Ctrl-C and the progress bar to answer promptly
_JOBS_PER_TURN = 128


class Lineup:
    """A queue for each policy. They have the jobs of ``SdLPS-v0`` under the same seed."""

    def __init__(
        self, scenario: Scenario, features: Sequence[str] = (), start: StartOptions = None
    ) -> None:
        """``features`` are all those that any of the policies will ask for."""
        self.batch = Batch([scenario], features, start)

    def enter(self, policies: Sequence[Runnable]) -> None:
        """Set the policies that ``run`` runs."""
        self._controls = np.zeros(len(policies), CONTROL)
        self._layouts = np.zeros((len(policies), 2, len(FEATURES), 2), np.int64)
        self._sees_rate = np.array(["arrival_rate" in getattr(p, "features", ()) for p in policies])
        tables, numbers = [np.zeros(0, np.int64)], [np.zeros(0)]
        for i, policy in enumerate(policies):
            if isinstance(policy, TablePolicy):
                self._controls[i] = 0, sum(map(len, tables)), policy.levels.shape[1], 0, 0, 0, 0
                tables.append(policy.levels.ravel())
            else:
                self._enter_rule(i, policy, sum(map(len, numbers)))
                numbers += [policy.settings, policy.memory]
        self._tables, self._numbers = np.concatenate(tables), np.concatenate(numbers)
        if len(policies) > 1:  # They share a tape, and each has any line to itself.
            line, own = self.batch.scenarios[0].line, self.batch.pool
            self._tape = len(own) + 1  # Zero stands for no tape.
            self._ring = ring_length(line.max_waiting) if line else 0
            self._pool = np.zeros(self._tape + TAPE_LENGTH + len(policies) * self._ring)
            self._pool[: len(own)] = own

    def _enter_rule(self, i: int, policy: CompiledPolicy, start: int) -> None:
        columns, idle = feature_columns(policy.features, self.batch.max_level), policy.idle_features
        for layout, names in zip(self._layouts[i], (policy.features, idle or ()), strict=True):
            for place, name in enumerate(names):
                layout[place] = FEATURES.index(name), columns[name].start
        width = observation_width(policy.features, self.batch.max_level)
        policy.check_width(width)
        places = start, width, start + len(policy.settings)
        counts = len(columns), -1 if idle is None else len(idle)
        self._controls[i] = policy.rule.address, *places, policy.max_level, *counts

    def run(
        self, seed: int, meters: NDArray[np.void], histograms: NDArray[np.int64]
    ) -> Iterator[int]:
        """Run from a reset until every meter stops, yielding now and then how many jobs have come.

        ``histograms`` has a row for each policy. With no columns, only the time and job-time are
        measured, from the start.
        """
        batch, count = self.batch, len(self._controls)
        batch.reset(0, seeding.np_random(seed)[0])
        queues, slots = batch.queues.repeat(count), batch.slots.repeat(count, axis=0)
        queues["rate_window"] *= self._sees_rate
        supplies, pool = batch.arrays[2:]
        if count > 1:
            supplies, pool = self._share(queues), self._pool
        policies = self._controls, self._tables, self._numbers.copy(), self._layouts
        measured = np.zeros(batch.width), meters, histograms
        arrays = queues, slots, supplies, pool, *policies, *measured
        arrived, step = 0, -(-_JOBS_PER_CALL // count)
        while not meters["done"].all():
            if wrong_level := run_together(*arrays, arrived, arrived + step, _JOBS_PER_TURN):
                raise bad_action(wrong_level, batch.max_level)
            arrived += step
            yield arrived

    def _share(self, queues: NDArray[np.void]) -> NDArray[np.void]:
        """Clear the tape, give each of these copies its ring, and return their common supply."""
        supplies, rings = self.batch.supplies.copy(), self._tape + TAPE_LENGTH
        supplies["tape"], self._pool[self._tape : rings] = self._tape, 0.0
        if self._ring:
            begun = self.batch.pool[queues["line"][0] :][: ring_length(queues["waiting"][0])]
            queues["line"] = rings + self._ring * np.arange(len(queues))
            self._pool[rings:].reshape(len(queues), -1)[:, : len(begun)] = begun
        return supplies


def features_of(policies: Sequence[Runnable]) -> list[str]:
    """Every feature that any of the policies asks for."""
    return list(dict.fromkeys(name for p in policies for name in getattr(p, "features", ())))
