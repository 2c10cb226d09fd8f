"""Training aids: small changes to what an agent sees, does or is paid, apart from any wrapper.

Each aid works on a batch, and is always shown the plain environment's observations.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from sdlps_baselines.tuning import stable_range
from sdlps_gym import CompiledPolicy, InputError, Policy, Scenario, level_of_action
from sdlps_gym.engine.observation import feature_columns
from sdlps_gym.packages import is_ours
from sdlps_gym.policies.adapting import as_policy
from sdlps_gym.policies.holds import hold_of
from sdlps_gym.policies.sb3_policy import ModelPolicy, has_queue_spaces, is_sb3

Array = NDArray[Any]


class Step(NamedTuple):
    """One step of a batch of plain environments."""

    before: Array
    levels: Array
    durations: Array

    @property
    def admitted(self) -> Array:
        """How many jobs each step let into service."""
        room = np.maximum(self.levels, 1) - self.before[:, 0]
        return np.minimum(np.maximum(room, 0), self.before[:, 1]).astype(int)


class Scales(Protocol):
    """The scales of a queue, as a scenario states them or a survey measures them."""

    @property
    def max_level(self) -> int: ...
    @property
    def arrival_rate(self) -> float: ...
    @property
    def mean_size(self) -> float: ...
    @property
    def mean_residual_size(self) -> float: ...


def level_unit(level: int) -> float:
    """A change of level that matters about as much at this level as at any other."""
    return max(1.0, math.sqrt(level) / 2)


class Aid:
    """A training aid: a change to an agent's observations, actions or rewards.

    This base class changes nothing; subclasses override what they change.
    """

    def observation_space(self, space: spaces.Box) -> spaces.Box:
        """The space of ``observation``'s rows."""
        return space

    def observation(self, observations: Array) -> Array:
        """What the agent sees."""
        return observations

    def action_space(self, space: spaces.Discrete) -> spaces.Discrete:
        """The space of the actions that ``action`` takes."""
        return space

    def action(self, actions: Array, observations: Array) -> Array:
        """The levels that these actions stand for."""
        return actions

    def before_step(self, env: Any, levels: Array) -> None:
        """A hook that sees the unwrapped environment, just before it steps with these levels."""

    def reward(self, rewards: Array, step: Step) -> Array:
        """The rewards that the agent receives."""
        return rewards


class Aids(Aid):
    """Several aids, each applied to the output of the one before."""

    def __init__(self, *aids: Aid) -> None:
        self.aids = aids

    def observation_space(self, space: spaces.Box) -> spaces.Box:
        for aid in self.aids:
            space = aid.observation_space(space)
        return space

    def observation(self, observations: Array) -> Array:
        for aid in self.aids:
            observations = aid.observation(observations)
        return observations

    def action_space(self, space: spaces.Discrete) -> spaces.Discrete:
        for aid in reversed(self.aids):
            space = aid.action_space(space)
        return space

    def action(self, actions: Array, observations: Array) -> Array:
        for aid in self.aids:
            actions = aid.action(actions, observations)
        return actions

    def before_step(self, env: Any, levels: Array) -> None:
        for aid in self.aids:
            aid.before_step(env, levels)

    def reward(self, rewards: Array, step: Step) -> Array:
        for aid in self.aids:
            rewards = aid.reward(rewards, step)
        return rewards


@dataclass
class ObservationScaling(Aid):
    """Fixed, unit-free inputs of order one: ``(log1p(x / unit) - centre) / spread``.

    Z is not put through the logarithm, since neighbouring levels must stay apart.
    """

    units: Sequence[float]
    centres: Sequence[float]
    spreads: Sequence[float]

    def __post_init__(self) -> None:
        self._columns = np.array([self.units, self.centres, self.spreads], np.float32)

    @classmethod
    def around(cls, scenario: Scales, level: int, features: Sequence[str] = ()) -> Self:
        """Scaling for a policy that works near this level."""
        size, rate = scenario.mean_size, scenario.arrival_rate
        workload = (scenario.mean_residual_size * level, 0.7, 0.5)
        near_unit = (float(np.log(2)), 0.2)
        times = [(1 / rate, 0.5, 1.0), (level / rate, 0.5, 1.0)]
        by_feature = {
            "completions": times,
            "last_event": [*times, (size, 0.5, 1.0)],
            "speed": [(rate * size, *near_unit)],
            "phase": [(1.0, 0.35, 0.35)],
            "arrival_rate": [(rate, *near_unit)],
            "workload": [workload],
            "system": [(rate, *near_unit), (1.0, 1.0, 1.0), (size, *near_unit), (1.0, 1.0, 1.0)],
            "memory": [(0.05, 1.0, 1.0), (0.05, 0.5, 0.5)],
            "ages": [(size, 0.0, 2.0)] * scenario.max_level,
        }
        columns = [(1.0, float(level), level_unit(level)), (1.0, 1.5, 1.0), workload]
        for name in feature_columns(features, scenario.max_level):
            columns += by_feature[name]
        return cls(*zip(*columns, strict=True))

    def observation_space(self, space: spaces.Box) -> spaces.Box:
        if space.shape != (len(self.units),):
            raise InputError(f"scaling is for {len(self.units)} columns, not {space.shape[0]}")
        largest = np.finfo(np.float32).max
        return spaces.Box(-largest, largest, space.shape)

    def observation(self, observations: Array) -> Array:
        units, centres, spreads = self._columns
        scaled = np.log1p(np.maximum(observations, 0) / units)
        scaled[:, 0] = observations[:, 0]
        return (scaled - centres) / spreads


@dataclass
class AdmitOrHold(Aid):
    """Two actions: 0 admits nobody, and 1 admits one waiting job."""

    max_level: int

    def action_space(self, space: spaces.Discrete) -> spaces.Discrete:
        return spaces.Discrete(2)

    def action(self, actions: Array, observations: Array) -> Array:
        return np.minimum(observations[:, 0].astype(int) + actions, self.max_level)


@dataclass
class StableLevels(Aid):
    """Clips the level to lie from ``lowest`` to ``highest``, in training and afterwards."""

    lowest: int
    highest: int

    @classmethod
    def around(cls, scenario: Scenario, level: int) -> Self:
        """The contiguous range of stable levels around this one: no policy in it is unstable."""
        return cls(*stable_range(scenario, level))

    def action(self, actions: Array, observations: Array) -> Array:
        return np.minimum(np.maximum(actions, self.lowest), self.highest)


@dataclass
class Normalisation(Aid):
    """What a ``VecNormalize`` had learned: ``(x - mean) / spread``, kept within ``limit``."""

    means: Sequence[float]
    spreads: Sequence[float]
    limit: float

    def observation(self, observations: Array) -> Array:
        scaled = (observations - np.array(self.means)) / self.spreads
        return scaled.clip(-self.limit, self.limit).astype(np.float32)


@dataclass
class IntervalLevels(Aid):
    """Reads an action as ``SdLPSInterval-v0`` does."""

    max_level: int

    def action(self, actions: Array, observations: Array) -> Array:
        return level_of_action(np.ravel(actions), self.max_level)


@dataclass
class RewardCentring(Aid):
    """Adds ``mean_jobs`` times the step's duration to each reward, so a long step is no worse.

    A discounted learner then nearly minimises the average cost per unit time. For a cost other than
    the mean, give that cost's average as ``mean_jobs``.
    """

    mean_jobs: float

    def reward(self, rewards: Array, step: Step) -> Array:
        return rewards + self.mean_jobs * step.durations


@dataclass
class RewardScaling(Aid):
    """Divides rewards by ``unit``, so that they do not depend on the unit of time."""

    unit: float

    def reward(self, rewards: Array, step: Step) -> Array:
        return rewards / self.unit


class AidedPolicy:
    """A model trained through aids, as a policy for the plain environment.

    ``features`` are the extra observations that the model sees.
    """

    def __init__(self, model: Policy, *aids: Aid, features: Sequence[str] = ()) -> None:
        self.model, self.aids, self.features = model, Aids(*aids), tuple(features)
        self.note = "".join(
            f"Levels are forced to stay from {aid.lowest} to {aid.highest}."
            for aid in aids
            if isinstance(aid, StableLevels)
        )
        # This brings an SB3 model's normaliser and masks, and makes a policy of a function.
        foreign = is_sb3(model) and not has_queue_spaces(model)
        self._inner: Any = model if foreign else as_policy(model)
        # A user's own model or aid may hide chance or memory, so None leaves it to a trial.
        known = all(map(is_ours, (self._inner.predict, *map(type, aids))))
        declared = getattr(self._inner, "memoryless", None)
        self.memoryless = declared if known or not declared else None
        self.hold = hold_of(self._inner)

    def compiled(self) -> CompiledPolicy | None:
        """The same policy as a ``CompiledPolicy``, if the model and the aids are built-in ones."""
        compile_with = getattr(self.model, "compile_with", None)
        return compile_with(self.aids.aids, self.features) if compile_with else None

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """The level for one plain observation, or for each of a batch."""
        plain = np.atleast_2d(np.asarray(observation, np.float32))
        more = {}
        if isinstance(self._inner, ModelPolicy) and self._inner.maskable:
            masks, unchanged = self._inner.masks_for(plain), spaces.Discrete(1)
            are_levels = self.aids.action_space(unchanged) is unchanged
            more["action_masks"] = masks if are_levels or self._inner.masks else masks | True
        actions, state = self._inner.predict(
            self.aids.observation(plain), state, episode_start, deterministic, **more
        )
        return self.aids.action(actions, plain).reshape(np.shape(observation)[:-1]), state
