"""A trained agent, loaded from its run folder as a policy for the plain environment."""

import warnings

from sdlps_agents.aids.basic import AidedPolicy
from sdlps_agents.learners.names import INTERVAL, uses_model
from sdlps_agents.learners.networks import as_aided_policy, build_network
from sdlps_agents.stored.run_folder import RunFolder
from sdlps_gym import Hold, InputError, TablePolicy, load_scenario
from sdlps_gym.policies.holds import chosen_hold, hold_remark
from sdlps_gym.scenarios.catalog import ScenarioLike
from sdlps_gym.storage.files import PathLike


class Agent(AidedPolicy):
    """The chosen checkpoint of a run, with the run's description.

    ``curve`` lists the cost on the validation jobs at each checkpoint, and ``chosen_steps`` says
    which was kept. These belong with every result: ``note``, which states any forced levels and any
    failure to learn; ``uses_model``; ``settings.features``; and the environment ``steps``,
    simulated ``events`` and processor ``seconds`` that training took.

    ``hold`` and ``interval`` are those of ``ModelPolicy``, for an agent of the regime ``interval``.
    """

    def __init__(
        self, folder: PathLike, *, hold: bool = False, interval: float | None = None
    ) -> None:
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
        timed = manifest.settings.regime == INTERVAL
        self.trained_hold = Hold(manifest.settings.interval) if timed else None
        self.hold = chosen_hold(self.trained_hold, self.features, hold, interval)
        timing = hold_remark(self.hold) if timed else ""
        self.remarks = manifest.remarks
        self.note = " ".join(filter(None, (self.note, timing, *manifest.remarks)))
        self.uses_model = uses_model(manifest.settings.regime)
        learning = max((point.steps for point in manifest.curve), default=0)
        self.steps = manifest.preparation_steps + learning * (2 if manifest.settings.twin else 1)
        self.events = manifest.events if timed else self.steps
        self.settings, self.seed, self.versions = (
            manifest.settings,
            manifest.seed,
            manifest.versions,
        )
        self.curve = [point.model_dump() for point in manifest.curve]
        self.chosen_steps, self.seconds = manifest.chosen_steps, manifest.seconds
        self.finished = manifest.finished

    def held(self) -> "Agent":
        """An agent of the regime ``interval``, holding its level as in training."""
        return Agent(self.folder, hold=True)


def load_agent(
    folder: PathLike,
    scenario: ScenarioLike | None = None,
    *,
    hold: bool = False,
    interval: float | None = None,
) -> Agent:
    """The agent in this run folder; warns if it is unfinished or is not for ``scenario``."""
    agent = Agent(folder, hold=hold, interval=interval)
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
