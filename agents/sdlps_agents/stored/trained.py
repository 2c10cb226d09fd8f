"""What any trained agent can say of its run."""

from sdlps_agents.learners.names import SUITES, uses_model
from sdlps_agents.stored.run_folder import Manifest, RunFolder


class Trained:
    """The description of a run.

    ``curve`` lists the cost on the validation jobs at each checkpoint, and ``chosen_steps`` says
    which was kept. These belong with every result: ``uses_model``; ``settings.features``; and the
    environment ``steps``, simulated ``events`` and processor ``seconds`` that training took.
    """

    static_level: int | None = None
    """The level that takes the network's place, if the network did not beat it."""

    def _describe(self, run: RunFolder, manifest: Manifest) -> None:
        self.folder, self.settings, self.seed = run.path, manifest.settings, manifest.seed
        self.versions, self.remarks = manifest.versions, manifest.remarks
        regime = self.settings.regime
        self.uses_model = self.settings.twin if regime in SUITES else uses_model(regime)
        learning = max((point.steps for point in manifest.curve), default=0)
        # Where a step holds many events, those are counted, and any twin's are no steps.
        twice = self.settings.twin and not manifest.events
        self.steps = manifest.preparation_steps + learning * (2 if twice else 1)
        self.events = manifest.events or self.steps
        self.curve = [point.model_dump() for point in manifest.curve]
        self.chosen_steps, self.seconds = manifest.chosen_steps, manifest.seconds
        self.finished = manifest.finished
