"""A family of scenarios, from which an environment draws afresh at each reset."""

from abc import ABC, abstractmethod

import numpy as np

from sdlps_gym.model.scenario import Scenario


class Family(ABC):
    """Its members share the ``base``'s levels, kind of server schedule and tabulated samplers."""

    base: Scenario

    @abstractmethod
    def draw(self, generator: np.random.Generator) -> Scenario:
        """One scenario of the family."""
