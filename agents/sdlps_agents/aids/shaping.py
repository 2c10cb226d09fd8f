"""Reward shaping that removes noise and leaves the long-run ranking of policies as it is.

Both aids pay each decision its advantage over a reference policy: the cost that it saves if
the reference takes over afterwards. Over a run these add up to the agent's whole saving against
the reference. But each decision is now charged at once for what it costs hundreds of steps later,
and not at all for the luck of the arrivals.
"""

import numpy as np

from sdlps_agents.aids.basic import Aid, Array, Step
from sdlps_baselines.exact import relative_values
from sdlps_gym import InputError, Policy, Scenario, SdLPSEnv, SdLPSVectorEnv, TablePolicy
from sdlps_gym.engine.lookahead import look_ahead

_FEWEST_COLUMNS = 2048


class ValueShaping(Aid):
    """Reward shaping: each decision earns its exact advantage over a ``reference`` policy.

    The advantage comes from the reference's relative value function. This needs a Markov queue
    (``scenario.is_markov``), and at most one admission a step (``AdmitOrHold``).
    """

    def __init__(self, scenario: Scenario, reference: Policy) -> None:
        if not scenario.is_markov:
            raise InputError(
                "value shaping needs shared service, Poisson arrivals and exponential or H* sizes"
            )
        # The table reaches far into the tail of the queue; longer queues use its last column.
        width = max(_FEWEST_COLUMNS, int(20 * (1 + scenario.size_scv) / (1 - scenario.load)))
        average, values = relative_values(scenario, reference, width + 1)
        serving, waiting = np.ogrid[: scenario.max_level + 1, :width]
        arrivals = scenario.arrival_rate
        departures = scenario.rates[:, None] / scenario.mean_residual_size
        after_arrival, after_departure = values[:, 1:], np.roll(values, 1, 0)[:, :-1]
        excess = scenario.cost.rate(serving, waiting) - average
        hold = excess + arrivals * after_arrival + departures * after_departure
        hold /= arrivals + departures

        has_size = scenario.mean_size / scenario.mean_residual_size
        admit = hold.copy()
        admit[:-1, 1:] = has_size * hold[1:, :-1] + (1 - has_size) * values[:-1, :-2]
        self._advantages = values[:, :-1] - np.stack((hold, admit))

    def reward(self, rewards: Array, step: Step) -> Array:
        admitted = step.admitted
        if admitted.max() > 1:
            raise InputError("value shaping allows one admission a step: use it with AdmitOrHold")
        waiting = np.minimum(step.before[:, 1], self._advantages.shape[2] - 1)
        return self._advantages[admitted, step.before[:, 0].astype(int), waiting.astype(int)]


class RolloutShaping(Aid):
    """Reward shaping: each decision earns its advantage over a ``reference`` policy, by rollouts.

    Two copies of the queue run ahead on the same future jobs. The scenario must have no finite
    buffer and no deadline. The reward knows the future, but the agent's observation does not. A
    copy runs for at most ``horizon`` arrivals, which should exceed the long busy periods.
    """

    def __init__(self, reference: TablePolicy, horizon: int = 10_000) -> None:
        self._table, self._horizon = reference.levels, horizon
        self._extra = np.zeros(0)

    def before_step(self, env: SdLPSEnv | SdLPSVectorEnv, levels: Array) -> None:
        batch = env.batch
        if batch.can_miss:
            raise InputError("rollout shaping needs no line and no deadline; give shaping=none")
        if len(self._table) != batch.max_level + 1:
            raise InputError(f"reference: must be a table for {batch.max_level} levels")
        copies = np.empty(2, batch.queues.dtype), np.empty_like(batch.slots[[0, 0]])
        self._extra = np.empty(len(levels))
        arrays = *batch.arrays, levels.astype(np.int64)
        look_ahead(*arrays, self._table, self._horizon, *copies, self._extra)

    def reward(self, rewards: Array, step: Step) -> Array:
        return -self._extra
