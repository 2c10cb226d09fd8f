"""A family of scenarios that differ in some numbers, each drawn from a range."""

import itertools
from collections.abc import Mapping

import numpy as np

from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.server import Server
from sdlps_gym.model.spec import FieldError, path_keys, with_changes
from sdlps_gym.scenarios.catalog import ScenarioLike, load_scenario
from sdlps_gym.scenarios.family import Family

_FIXED = {"levels", "servers", "measured_levels", "values", "weights", "trace", "max_waiting"}
_FIXED |= {"cost"}


class ScenarioRanges(Family):
    """Domain randomisation: a base scenario, some of whose numbers each reset draws uniformly.

    ``ranges`` maps dotted paths, or ``"load"``, to their lowest and highest values, for instance
    ``{"load": (0.5, 0.8), "sizes.scv": (2, 19)}``. Every corner of the ranges must be valid.
    """

    def __init__(self, base: ScenarioLike, ranges: Mapping[str, tuple[float, float]]) -> None:
        self.base = load_scenario(base)
        self.ranges = {}
        for path, bounds in ranges.items():
            try:
                low, high = map(float, bounds)
            except (TypeError, ValueError):
                raise FieldError(path, f"must be a (low, high) pair, not {bounds!r}") from None
            if not low <= high:
                raise FieldError(path, f"must run from low to high, not {bounds!r}")
            if _FIXED.intersection(path_keys(path)):
                raise FieldError(path, "cannot vary between episodes")
            self.ranges[path] = low, high
        if {"load", "arrivals.rate"} <= self.ranges.keys():
            raise FieldError("load", "sets arrivals.rate, so only one of them can have a range")
        for corner in itertools.product(*self.ranges.values()):
            self._at(dict(zip(self.ranges, corner, strict=True)))
        self.draw(np.random.default_rng(0))  # An Erlang SCV, say, is valid at its corners only.

    def draw(self, generator: np.random.Generator) -> Scenario:
        return self._at({path: generator.uniform(*bounds) for path, bounds in self.ranges.items()})

    def _at(self, values: dict[str, float]) -> Scenario:
        load = values.pop("load", None)
        if load is None:
            return self.base.replace(values)
        # The rate must change along with the rest: the old one may be more than the server carries.
        return self.base.replace(values | {"arrivals.rate": self._rate_for(values, load)})

    def _rate_for(self, values: dict[str, float], load: float) -> float:
        # A trickle of arrivals, without their schedule, is valid whatever the other values are.
        trickle = {"arrivals.rate": self.base.arrival_rate * 1e-9, "arrivals.schedule": None}
        if self.base.server.schedule is None:
            return self.base.replace(values | trickle).with_load(load).arrivals.mean_rate()
        # Phases are too short for a trickle, so a fixed server with the same peak stands in.
        server = self.base.model_dump(include={"server"}, exclude_defaults=True)
        own = {path: value for path, value in values.items() if path.startswith("server.")}
        peak = Server(**with_changes(server, own)["server"]).table().max()
        fixed = self.base.replace(values | trickle | {"server": {"rates": [peak]}})
        return 2 * load * fixed.with_load(0.5).arrivals.mean_rate()
