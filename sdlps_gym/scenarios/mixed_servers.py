"""The servers to train one agent for all servers on."""

from collections.abc import Callable

from numpy.random import Generator

from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.spec import FieldError
from sdlps_gym.scenarios.family import Family
from sdlps_gym.scenarios.random_servers import ON_ENTRY, of_kind


class MixedServers(Family):
    """Fixed and changing servers of a ``family`` such as ``RandomServers``.

    A share of them are ``changing``, and change ``haste`` times as often as the family's. The
    share ``on_entry`` are of the kind ``on-entry``, and the rest are shared.
    """

    on_entry = 0.0  # for one that an earlier release pickled

    def __init__(
        self,
        family: Callable[[bool], Family],
        changing: float = 0.5,
        haste: float = 1.0,
        on_entry: float = 0.0,
    ) -> None:
        if isinstance(on_entry, bool) or not (
            isinstance(on_entry, int | float) and 0 <= on_entry <= 1
        ):
            raise FieldError("on_entry", f"must be a share from 0 to 1, not {on_entry!r:.60}")
        self.kinds = family(False), family(True)
        self.changing, self.haste, self.on_entry = changing, haste, on_entry
        self.base = self.kinds[True].base

    def draw(self, generator: Generator) -> Scenario:
        scenario = self.kinds[int(generator.random() < self.changing)].draw(generator)
        if self.on_entry and generator.random() < self.on_entry:
            scenario = of_kind(scenario, ON_ENTRY)
        if (schedule := scenario.server.schedule) is None:
            return scenario
        # `replace` would validate the curves again, which takes as long as drawing them.
        durations = tuple(duration / self.haste for duration in schedule.durations)
        schedule = schedule.model_copy(update={"durations": durations})
        server = scenario.server.model_copy(update={"schedule": schedule})
        return scenario.model_copy(update={"server": server})
