"""The queue as a semi-Markov decision process, in which each step is a choice: admit or wait."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorWrapper
from gymnasium.vector.utils import batch_space

from sdlps_agents.aids.basic import Array
from sdlps_gym import SdLPSVectorEnv
from sdlps_gym.arrays import Floats, Ints
from sdlps_gym.compiling.jit import kernel
from sdlps_gym.engine.observation import observe
from sdlps_gym.engine.records import NONE, Parts, Queue, Records, Slots, Supply
from sdlps_gym.engine.servers import for_each_kind
from sdlps_gym.engine.transition import transition

_MOST_EVENTS = 10_000  # in a step, which would have no end in a queue that only grows
_AVERAGED_STEPS = 200
_GROUPS = 16  # of queues that begin alike
_UNBROKEN = 8  # One queue in so many is never restarted.


@for_each_kind
def _note_room(server: Any) -> Callable[..., None]:
    def note(queue: Queue, slots: Slots, supply: Supply, parts: Parts, out: Floats) -> None:
        out[0] = server.has_room(queue, slots, supply, parts)

    return note


@kernel
def _run_to_choices(
    queues: Records,
    slots: Slots,
    supplies: Records,
    parts: Parts,
    layout: Ints | None,
    actions: Ints,
    level: int,
    longest_queue: int,
    unbroken: int,
    by_leavers: bool,
    observations: Any,
    sums: Floats,
) -> int:
    """Act in each queue whose action is not negative, and run it until it has a choice again.

    The queues from ``unbroken`` on stop when they are empty. Each row of ``sums`` gets a queue's
    cost and time, and the events are counted.
    """
    events = 0
    for i in range(len(queues)):
        queue, row, supply, action = queues[i], slots[i], supplies[i], actions[i]
        cost = time = 0.0
        for _ in range(_MOST_EVENTS):
            serving, waiting = queue.serving, queue.waiting
            if action < 0 and 0 < waiting <= longest_queue and 0 < serving < queue.max_level:
                _note_room(queue, row, supply, parts, sums[i])
                if sums[i, 0]:
                    break
            if action < 0 and serving + waiting == 0 and i >= unbroken:
                break
            admits = action == 1 or (serving == 0 and waiting > 0)
            chosen = level if waiting > longest_queue else serving + admits
            transition(queue, row, supply, parts, chosen, queue.clock if admits else np.inf)
            left = queue.serving + queue.waiting < serving + waiting
            cost += -1.0 * left if by_leavers else queue.cost
            time, action = time + queue.duration, -1
            events += queue.event != NONE
        observe(queue, row, supply, parts, layout, observations[i])
        sums[i, 0], sums[i, 1] = cost, time
    return events


class AdmitOrWait(VectorWrapper):
    """Asks only when a job waits and could be admitted: 1 admits it, and 0 waits for an event.

    An empty server admits unasked, and a queue of over ``longest_queue`` is served at ``level``.
    The reward is the running average cost of a step's time, less its cost, so an undiscounted
    learner pursues the average cost. Given ``start_near``, most queues end an episode when they
    are empty, and begin the next with about so many jobs. The others give the average.

    With ``by_leavers`` the cost is minus one for each job that leaves. Discounted by time, that
    differs from the number of jobs only by a factor and by terms that no action can change. The
    values then stay bounded, so the first episodes can begin with queues up to the longest.

    ``events`` counts the arrivals, departures and other events of all steps, and ``durations`` has
    the lengths of the last steps.
    """

    def __init__(
        self,
        env: SdLPSVectorEnv,
        level: int,
        longest_queue: int,
        start_near: float | None = None,
        by_leavers: bool = False,
    ) -> None:
        super().__init__(env)
        self.single_action_space = spaces.Discrete(2)
        self.action_space = batch_space(self.single_action_space, env.num_envs)
        self._batch, self._level, self._start_near = env.batch, level, start_near
        self._unbroken = -(-env.num_envs // _UNBROKEN) if start_near else env.num_envs
        self._longest_queue, self._by_leavers = longest_queue, by_leavers
        self.events = 0

    def reset(self, **arguments: Any) -> tuple[Array, dict[str, Any]]:
        self._observations = self.env.reset(**arguments)[0]
        seed = np.array(arguments.get("seed"), object).ravel()[0]
        self._generator = np.random.default_rng(None if seed is None else int(seed))
        self._averaged, rows = np.zeros(2), np.arange(self.num_envs)
        for group in range(1, _GROUPS + 1) if self._by_leavers else ():
            chosen = (rows >= self._unbroken) & (rows % _GROUPS == group - 1)
            self._restart(chosen, self._longest_queue * (group / _GROUPS) ** 3)
        learned_from = self.events
        seen, self.events = self.step(np.full(self.num_envs, -1))[0], learned_from
        return seen, {}

    def step(self, actions: Array) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        seen, sums = self._observations, np.empty((self.num_envs, 2))
        chosen = np.ascontiguousarray(actions, np.int64)
        limits = self._level, self._longest_queue, self._unbroken, self._by_leavers
        self.events += self._batch.call(_run_to_choices, chosen, *limits, seen, sums)
        self._averaged += sums[: self._unbroken].sum(0) - self._averaged / _AVERAGED_STEPS
        average = self._averaged[0] / self._averaged[1] if self._averaged[1] else 0.0
        ended = seen[:, 0] + seen[:, 1] == 0
        ended[: self._unbroken] = False
        self._restart(ended, self._generator.uniform(0.25, 1.5) * (self._start_near or 0))
        self.durations = sums[:, 1]
        rewards = average * self.durations - sums[:, 0]
        return seen.copy(), rewards, ended, np.zeros_like(ended), {"duration": self.durations}

    def _restart(self, chosen: Array, jobs: float) -> None:
        """Begin new episodes in these queues, all in one state with about so many jobs waiting."""
        if not chosen.any():
            return
        scenario, usual = self._batch.scenarios[0], cast(Any, self._batch.start) or {}
        highest = max(min(2 * self._level + 3, scenario.max_level - 1), 1)
        serving = int(self._generator.integers(highest)) + 1 if scenario.shares_service else 0
        waiting = min(math.ceil(jobs), scenario.line.max_waiting if scenario.line else math.inf)
        options = usual | {"in_service": serving, "waiting": waiting, "reset_mask": chosen}
        self._observations[chosen] = self.env.reset(options=options)[0][chosen]
