"""Tables and compiled policies, laid out to run side by side on one stream of jobs."""

from collections.abc import Iterator, Sequence

import numpy as np
from gymnasium.utils import seeding
from numpy.typing import NDArray

from sdlps_gym.engine.batch import Batch, StartOptions
from sdlps_gym.engine.observation import FEATURES, feature_columns, observation_width
from sdlps_gym.engine.recording import Ledger
from sdlps_gym.engine.running import CONTROL, run_together
from sdlps_gym.envs.single import bad_action
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.policies.kinds import CompiledPolicy, TablePolicy

Runnable = TablePolicy | CompiledPolicy

_JOBS_PER_CALL = 2_000_000  # short enough for Ctrl-C and the progress bar to answer promptly
_JOBS_PER_TURN = 128
_FIRST = np.zeros(1, np.int64)


class Lineup:
    """A queue for each policy. They have the jobs of ``SdLPS-v0`` under the same seed."""

    def __init__(
        self, scenario: Scenario, features: Sequence[str] = (), start: StartOptions = None
    ) -> None:
        """``features`` are all those that any of the policies will ask for."""
        self.batch = Batch([scenario], features, start)
        self._copies, self._tape = self.batch.room_for_copies(1), np.zeros(1, np.int64)

    def enter(self, policies: Sequence[Runnable]) -> None:
        """Set the policies that ``run`` runs."""
        self._controls = np.zeros(len(policies), CONTROL)
        self._layouts = np.zeros((len(policies), 2, len(FEATURES), 2), np.int64)
        self._sees_rate = np.array(["arrival_rate" in features_of([p]) for p in policies])
        tables, numbers = [np.zeros(0, np.int64)], [np.zeros(0)]
        for i, policy in enumerate(policies):
            if isinstance(policy, TablePolicy):
                self._controls[i] = 0, sum(map(len, tables)), policy.levels.shape[1], 0, 0, 0, 0
                tables.append(policy.levels.ravel())
            else:
                self._enter_rule(i, policy, sum(map(len, numbers)))
                numbers += [policy.settings, policy.memory]
        self._tables, self._numbers = np.concatenate(tables), np.concatenate(numbers)
        if len(policies) > len(self._copies.records):
            self._copies = self.batch.room_for_copies(len(policies))
        if len(policies) > 1 and not self._tape.any():
            self._tape = self.batch.new_tapes(1)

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
        self,
        seed: int,
        meters: NDArray[np.void],
        histograms: NDArray[np.int64],
        ledger: Ledger | None = None,
    ) -> Iterator[int]:
        """Run from a reset until every meter stops, yielding now and then how many jobs have come.

        ``histograms`` has a row for each policy. With no columns, only the totals of an episode are
        measured, from the start.
        """
        batch, count = self.batch, len(self._controls)
        batch.use_tapes(_FIRST, self._tape * (count > 1))
        batch.reset(0, seeding.np_random(seed)[0])
        batch.copy(_FIRST.repeat(count), self._copies, np.arange(count))
        queues, slots = self._copies.records[:count], self._copies.slots[:count]
        queues["rate_window"] *= self._sees_rate
        policies = self._controls, self._tables, self._numbers.copy(), self._layouts
        measured = np.zeros(batch.width), meters, histograms, ledger
        arrays = queues, slots, *batch.arrays[2:], *policies, *measured
        arrived, step = 0, -(-_JOBS_PER_CALL // count)
        while not meters["done"].all():
            if wrong_level := run_together(*arrays, arrived, arrived + step, _JOBS_PER_TURN):
                raise bad_action(wrong_level, batch.max_level)
            arrived += step
            yield arrived


def features_of(policies: Sequence[Runnable]) -> list[str]:
    """Every feature that any of the policies asks for."""
    rules = (policy for policy in policies if isinstance(policy, CompiledPolicy))
    return list(dict.fromkeys(name for rule in rules for name in rule.features))
