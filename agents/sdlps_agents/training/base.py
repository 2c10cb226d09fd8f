"""What the recipes share: what a run asks of any of them, and judging by whole episodes."""

from collections.abc import Sequence

from sdlps_agents.learners.names import cost_key
from sdlps_agents.learners.settings import Settings
from sdlps_gym import Cost, Estimate, Policy, seeds
from sdlps_gym.arrays import Floats
from sdlps_gym.simulation.episodes import Episodes
from sdlps_gym.simulation.estimates import mean_estimate, ratio_replicates

EPISODES = 20
"""A run's validation jobs are shared among this many."""


class BaseRecipe:
    """The answers that most recipes give."""

    preparation_steps = 0
    cost_name: str
    """The key under which a run's curve has what ``validate`` gives."""
    keeps_untrained = True
    """Whether the policy from before any learning may be the checkpoint that is kept."""

    @property
    def events(self) -> int | None:
        """The events learned from since ``model`` was called; None if each step is one."""
        return None

    def conclude(self, policy: Policy) -> tuple[int | None, list[str]]:
        """The static level to use in place of this policy, if any, and what to tell a user."""
        return None, []


class EpisodeRecipe(BaseRecipe):
    """Holds environments and no scenario, so it judges a policy by playing ``episodes``."""

    def __init__(self, episodes: Episodes, settings: Settings, seed: int, cost: Cost) -> None:
        self.episodes, self.settings, self._seed = episodes, settings, seed
        self.cost, self.cost_name = cost, cost_key(cost)

    def validate(self, policy: Policy) -> Estimate | None:
        """The cost over long episodes that training does not use."""
        return mean_estimate(self._replicates([policy], 0, EPISODES)[0])

    def _replicates(self, policies: Sequence[Policy], first: int, count: int) -> list[Floats]:
        """Each policy's replicates of its cost, on these of the run's validation episodes."""
        start = seeds.derive("validation", self._seed) + first
        jobs = -(-self.settings.validation_jobs // EPISODES)
        totals = self.episodes.play(policies, range(start, start + count), jobs)
        return [ratio_replicates(*each) for each in zip(*totals, strict=True)]
