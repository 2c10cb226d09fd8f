"""A trained agent, loaded from its run folder as a policy for the plain environment."""

import warnings
from collections.abc import Iterator
from typing import Any

from sdlps_agents.aids.basic import AidedPolicy
from sdlps_agents.learners.choices import ChoiceInputs, ChoiceModel
from sdlps_agents.learners.compiled_network import actor_layers
from sdlps_agents.learners.names import INTERVAL, SUITES
from sdlps_agents.search.linear import LinearModel, SearchInputs
from sdlps_agents.stored.generalist import Generalist
from sdlps_agents.stored.run_folder import Manifest, RunFolder
from sdlps_agents.stored.trained import Trained
from sdlps_gym import Hold, InputError, TablePolicy, load_scenario
from sdlps_gym.policies.holds import chosen_hold, hold_remark
from sdlps_gym.scenarios.catalog import ScenarioLike
from sdlps_gym.storage.files import PathLike


class Agent(AidedPolicy, Trained):
    """A trained agent for one scenario: the best checkpoint of a run, as a policy.

    Its ``note`` states any forced levels and any failure to learn, and belongs with every result.
    ``curve`` is its learning curve on the validation jobs. ``steps``, ``events`` and CPU
    ``seconds`` say what training took, and ``uses_model`` whether it used the queue's parameters.

    ``hold`` and ``interval`` are those of ``ModelPolicy``, for an agent of the regime ``interval``.
    """

    def __init__(
        self, folder: PathLike, *, hold: bool = False, interval: float | None = None
    ) -> None:
        run = RunFolder(folder)
        manifest, weights = run.manifest(), run.weights()
        if manifest.settings.regime in SUITES:
            raise InputError(f"{run.path}: holds an agent for all servers; open it with load_agent")
        try:
            policy = _stored_policy(manifest, weights)
        except (KeyError, RuntimeError, TypeError, ValueError):
            raise InputError(f"{run.path}: its weights and run.json do not fit together") from None
        self.scenario = run.scenario()
        self.static_level = manifest.static_level
        if self.static_level:
            policy = AidedPolicy(TablePolicy.static(self.static_level, self.scenario.max_level))
        super().__init__(policy.model, *policy.aids.aids, features=policy.features)
        timed = manifest.settings.regime == INTERVAL
        self.trained_hold = Hold(manifest.settings.interval) if timed else None
        self.hold = chosen_hold(self.trained_hold, self.features, hold, interval)
        timing = hold_remark(self.hold) if timed else ""
        told = _what_it_was_given(manifest, self.scenario.cost.threshold)
        self.note = " ".join(filter(None, (self.note, timing, *told, *manifest.remarks)))
        self._describe(run, manifest)

    def held(self) -> "Agent":
        """An agent of the regime ``interval``, holding its level as in training."""
        return Agent(self.folder, hold=True)


def _what_it_was_given(manifest: Manifest, threshold: int | None) -> Iterator[str]:
    choices, search = (manifest.aids.get(name, {}) for name in ("choice_inputs", "search_inputs"))
    if choices.get("threshold") is not None or search.get("knots"):
        yield f"It is told that the cost turns at {threshold:,} jobs."
    if choices and not manifest.static_level:
        longest, level = choices["longest_queue"], choices["level"]
        yield f"With over {longest:,} jobs waiting, it is forced to level {level}."


def _stored_policy(manifest: Manifest, weights: dict[str, Any]) -> AidedPolicy:
    """The kinds of agent that ship need no torch."""
    aids, settings = manifest.policy_aids(), manifest.settings
    if aids and isinstance(aids[0], SearchInputs):
        (only,) = weights.values()
        return AidedPolicy(LinearModel(aids[0], only), *aids[1:], features=settings.features)
    if aids and isinstance(aids[0], ChoiceInputs):
        model = ChoiceModel(aids[0], actor_layers(weights, settings.activation))
        return AidedPolicy(model, features=settings.features)
    import torch

    from sdlps_agents.learners.networks import as_aided_policy, build_network

    network = build_network(settings, manifest.inputs, manifest.actions)
    network.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
    return as_aided_policy(network, aids, settings.features)


def load_agent(
    folder: PathLike,
    scenario: ScenarioLike | None = None,
    *,
    hold: bool = False,
    interval: float | None = None,
) -> Any:
    """The ``Agent`` or the ``Generalist`` in this run folder.

    It warns if the run is unfinished, or was for another scenario than ``scenario``.
    """
    agent: Agent | Generalist
    if RunFolder(folder).manifest().settings.regime in SUITES:
        chosen_hold(None, (), hold, interval)
        agent = Generalist(folder)
    else:
        agent = Agent(folder, hold=hold, interval=interval)
    if not agent.finished:
        warnings.warn(f"{folder}: training has not finished; using its best so far", stacklevel=2)
    if scenario is not None:
        if isinstance(agent, Generalist):
            return agent.for_server(load_scenario(scenario).max_level)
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
