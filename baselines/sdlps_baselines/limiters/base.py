"""What limiters share: their bounds, their compiled form, and tuning around a static level."""

from dataclasses import dataclass
from itertools import product
from typing import Any, ClassVar, Self

from pydantic import model_validator

from sdlps_baselines.tuning import best_of, stable_range
from sdlps_gym import CompiledPolicy, load_scenario
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import Fields, pack
from sdlps_gym.compiling.jit import inline
from sdlps_gym.compiling.rules import Rule
from sdlps_gym.model.spec import Count, FieldError, Spec
from sdlps_gym.scenarios.catalog import ScenarioLike


class Memory(Fields):
    """What every limiter remembers; each adds its own."""

    limit: float


@dataclass(frozen=True)
class Scale:
    """What an operator would know of a server: a good level, and the mean latency at it."""

    level: int
    latency: float


class BoundedLimit(Spec, Fields):
    """A limit that starts at ``initial`` and stays from ``lowest`` to ``highest``.

    Its other fields are its rule's settings, under the same names; None becomes zero.
    """

    _feature: ClassVar[str]
    initial: Count = 20
    lowest: Count = 1
    highest: Count

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.lowest > self.highest:
            raise FieldError("lowest", f"must not exceed highest, which is {self.highest}")
        return self

    @classmethod
    def _field_types(cls) -> dict[str, Any]:
        return {name: float for name in cls.model_fields if name != "initial"}

    def _start(self, limit: int) -> tuple[Rule, Floats]:
        """The rule, and its memory at the start."""
        raise NotImplementedError

    def policy(self) -> CompiledPolicy:
        """The limiter as a policy, with its constants in its note."""
        fields = self.model_dump(exclude_none=True)
        start = min(max(self.initial, self.lowest), self.highest)
        constants = ", ".join(
            f"{name} {value:{'d' if isinstance(value, int) else '.3g'}}"
            for name, value in fields.items()
        )
        rule, memory = self._start(start)
        settings = pack(type(self), **self.model_dump(exclude={"initial"}, exclude_none=True))
        return CompiledPolicy(rule, settings, memory, [self._feature], f"With {constants}.")


@inline
def bounded(settings: BoundedLimit, limit: float) -> float:
    """The nearest limit from ``lowest`` to ``highest``."""
    return min(max(limit, settings.lowest), settings.highest)


class Limiter(BoundedLimit):
    """A limit that moves after each ``window`` of finished jobs."""

    _feature: ClassVar[str] = "completions"
    _windows: ClassVar[tuple[int, ...]] = (1, 16, 128)
    window: Count = 1

    @classmethod
    def _grid(cls, scale: Scale) -> list[dict[str, float]]:
        """The rule's own constants that tuning tries, with each of its windows."""
        raise NotImplementedError

    @classmethod
    def tuned(cls, scenario: ScenarioLike, level: int) -> CompiledPolicy:
        """The best of a grid of constants scaled to this static level, kept to stable levels."""
        queue = load_scenario(scenario).for_training()
        lowest, highest = stable_range(queue, level)
        bounds = {"initial": level, "lowest": lowest, "highest": highest}
        scale = Scale(level, queue.mean_size * level / queue.rates[level])
        grid = product(cls._windows, cls._grid(scale))
        return best_of(
            queue, [cls.from_dict(bounds | own | {"window": n}).policy() for n, own in grid]
        )
