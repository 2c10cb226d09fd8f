"""A trained agent, loaded from its run folder as a policy for the plain environment."""

import warnings

from sdlps_agents.aids.basic import AidedPolicy
from sdlps_agents.learners.names import uses_model
from sdlps_agents.learners.networks import as_aided_policy, build_network
from sdlps_agents.stored.run_folder import RunFolder
from sdlps_gym import InputError, TablePolicy, load_scenario
from sdlps_gym.scenarios.catalog import ScenarioLike
from sdlps_gym.storage.files import PathLike


class Agent(AidedPolicy):
    """The chosen checkpoint of a run, with the run's description.

    ``curve`` lists the cost on the validation jobs at each checkpoint, and ``chosen_steps`` says
    which was kept. These belong with every result: ``note``, which states any forced levels and any
    failure to learn; ``uses_model``; ``settings.features``; and the environment ``steps`` and
    processor ``seconds`` that training took.
    """

    def __init__(self, folder: PathLike) -> None:
        run = RunFolder(folder)
        manifest, weights = run.manifest(), run.weights()
        try:
            network = build_network(manifest.settings, manifest.inputs, manifest.actions)
            network.load_state_dict(weights)
            policy = as_aided_policy(network, manifest.policy_aids(), manifest.settings.features)
        except (RuntimeError, TypeError, ValueError):
            raise InputError(f"{run.path}: its weights and run.json do not fit together") from None
        self.folder, self.scenario = run.path, run.scenario()
        self.static_level = manifest.static_level
        if self.static_level:
            policy = AidedPolicy(TablePolicy.static(self.static_level, self.scenario.max_level))
        super().__init__(policy.model, *policy.aids.aids, features=policy.features)
        self.remarks, self.note = manifest.remarks, " ".join([self.note, *manifest.remarks]).strip()
        self.uses_model = uses_model(manifest.settings.regime)
        learning = max((point.steps for point in manifest.curve), default=0)
        self.steps = manifest.preparation_steps + learning * (2 if manifest.settings.twin else 1)
        self.settings, self.seed, self.versions = (
            manifest.settings,
            manifest.seed,
            manifest.versions,
        )
        self.curve = [point.model_dump() for point in manifest.curve]
        self.chosen_steps, self.seconds = manifest.chosen_steps, manifest.seconds
        self.finished = manifest.finished


def load_agent(folder: PathLike, scenario: ScenarioLike | None = None) -> Agent:
    """The agent in this run folder; warns if it is unfinished or is not for ``scenario``."""
    agent = Agent(folder)
    if not agent.finished:
        warnings.warn(f"{folder}: training has not finished; using its best so far", stacklevel=2)
    if scenario is not None:
        target, trained = load_scenario(scenario), agent.scenario
        if target.max_level != trained.max_level:
            raise InputError(
                f"{folder}: was trained for a server of {trained.max_level} levels, and "
                f"{target.name} has {target.max_level}"
            )
        if target.fingerprint() != trained.fingerprint():
            message = f"{folder}: was trained on {trained.name}, which differs from {target.name}"
            warnings.warn(message, stacklevel=2)
    return agent
