"""The servers to train one agent for all servers on."""

from collections.abc import Callable

from numpy.random import Generator

from sdlps_gym.model.scenario import Scenario
from sdlps_gym.scenarios.family import Family


class MixedServers(Family):
    """Fixed and changing servers of a ``family`` such as ``RandomServers``.

    A share of them are ``changing``, and change ``haste`` times as often as the family's.
    """

    def __init__(
        self, family: Callable[[bool], Family], changing: float = 0.5, haste: float = 1.0
    ) -> None:
        self.kinds, self.changing, self.haste = (family(False), family(True)), changing, haste
        self.base = self.kinds[True].base

    def draw(self, generator: Generator) -> Scenario:
        scenario = self.kinds[int(generator.random() < self.changing)].draw(generator)
        if (schedule := scenario.server.schedule) is None:
            return scenario
        # `replace` would validate the curves again, which takes as long as drawing them.
        durations = tuple(duration / self.haste for duration in schedule.durations)
        schedule = schedule.model_copy(update={"durations": durations})
        server = scenario.server.model_copy(update={"schedule": schedule})
        return scenario.model_copy(update={"server": server})
