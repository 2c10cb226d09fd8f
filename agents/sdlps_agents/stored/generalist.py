"""An agent for all servers, loaded from its run folder with no torch."""

from typing import Any

from sdlps_agents.learners.compiled_network import actor_layers
from sdlps_agents.learners.names import SUITES
from sdlps_agents.stored.run_folder import RunFolder
from sdlps_agents.stored.trained import Trained
from sdlps_gym import InputError
from sdlps_gym.policies.unseen import UnseenNetwork, UnseenPolicy
from sdlps_gym.scenarios.random_servers import LEVELS
from sdlps_gym.storage.files import PathLike

_GOALS = {"jobs": "the fewest jobs", "missed": "the fewest missed jobs"}


class Generalist(UnseenPolicy, Trained):
    """One agent for all servers: the best checkpoint of a run on ``SdLPSUnseen-v0``.

    ``highest`` is the highest level that it may set: by default each server's own, or 256 where no
    server is named. It describes its run as an ``Agent`` does. Each point of its ``curve`` has a
    ``score``: the mean over servers of its cost as a ratio to that of the *twin*, a copy of the
    queue that runs a static level on the same jobs.
    """

    def __init__(self, folder: PathLike, highest: int | None = None) -> None:
        run, self.told = RunFolder(folder), highest is not None
        manifest, weights = run.manifest(), run.weights()
        if manifest.settings.regime not in SUITES:
            raise InputError(f"{run.path}: holds an agent for one scenario; use load_agent")
        self.objective = SUITES[manifest.settings.regime]
        self.note = (
            f"One network for all servers, trained for {_GOALS[self.objective]} on random ones. "
            "It is told only the highest level."
        )
        try:
            layers = actor_layers(weights, manifest.settings.activation)
            self._network = UnseenNetwork(layers, LEVELS, note=self.note)
            self._network.told = self.told
        except (InputError, KeyError, TypeError, ValueError):
            raise InputError(f"{run.path}: its weights and run.json do not fit together") from None
        self._describe(run, manifest)
        self._set_highest(LEVELS if highest is None else highest)

    def _set_highest(self, highest: int) -> None:
        super()._set_highest(highest)
        self._network = self._network.with_highest(self.max_level)

    def compiled(self) -> UnseenNetwork:
        """The same policy for the compiled loop, and for a gate."""
        return self._network

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """The level for one observation or a batch, and the state to pass back."""
        return self._network.predict(observation, state, episode_start)
