"""A policy is resolved once, into a record of what it sees and how it runs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from sdlps_gym.engine.holding import Hold
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.packages import is_ours
from sdlps_gym.policies.adapting import as_policy
from sdlps_gym.policies.holds import hold_of
from sdlps_gym.policies.kinds import CompiledPolicy, Policy, TablePolicy, compiled_form
from sdlps_gym.policies.probing import examine
from sdlps_gym.policies.sb3_policy import ModelPolicy
from sdlps_gym.policies.unseen import UnseenActor


@dataclass(frozen=True, eq=False)
class Resolved:
    """All that a simulation, an exact method or a gate needs to know of a policy. It is one too."""

    predict: Callable[..., tuple[Any, Any]]
    features: tuple[str, ...] = ()
    note: str = ""
    hold: Hold | None = None
    """How long it holds each level; None if it is asked at every event."""
    scenario: Scenario | None = None
    """The one that an agent was trained on."""
    is_network: bool = False
    """Whether it is a learned model, which reads every column of its observation."""
    compiled: TablePolicy | CompiledPolicy | None = None
    """The same policy, as the compiled loop can run it."""
    memoryless: bool | None = False
    """Whether Z and Q fix its level; None while that is left to a trial."""
    alone: bool | None = False
    """Whether queues must take turns, since a batch would share its memory; None until a trial."""
    doubt: str = ""
    """What a trial found against its being a table, if it might have been one."""

    @property
    def table(self) -> TablePolicy | None:
        """The policy itself, if it was given as a table. ``tabulate`` makes one of others too."""
        return self.compiled if isinstance(self.compiled, TablePolicy) else None

    @property
    def static_level(self) -> int | None:
        """The level of a table that has only one. The level 0 acts as 1."""
        levels = self.table.levels.clip(1) if self.table else None
        return None if levels is None or levels.min() < levels.max() else int(levels[0, 0])

    @property
    def why_no_table(self) -> str:
        """For a policy that is not ``memoryless``: what it does that no table can."""
        if self.hold:
            return "holds its level for an interval"
        if self.features:
            return f"uses the features {', '.join(self.features)}"
        return self.doubt or "has a memory, or says memoryless = False"

    @property
    def remark(self) -> str:
        """What the note of its simulation must say about the way that it was run."""
        slow = (
            f"The policy {self.doubt}, so it was simulated call by call; if Z and Q alone do "
            "fix its level, give it memoryless = True."
        )
        turns = "Replications ran in turn, so as not to share its memory."
        return " ".join([slow] * bool(self.doubt) + [turns] * bool(self.alone))


def resolve(thing: Any, scenario: Scenario) -> Resolved:
    """The record of a policy, a model or a function, after any trial that it needs.

    A record that is complete comes back as it is, so whoever holds one may pass it on.
    """
    policy = declared(thing, scenario)
    if policy.alone is not None:
        return policy
    may_be_table = policy.memoryless is None
    found = examine(policy.predict, policy.features, scenario, may_be_table)
    doubt = found.doubt if may_be_table else ""
    return replace(policy, memoryless=found.memoryless, alone=found.alone, doubt=doubt)


def declared(thing: Any, scenario: Scenario | None = None) -> Resolved:
    """The record as far as the policy's class and attributes tell it, with no trial."""
    if isinstance(thing, Resolved):
        return thing
    policy = as_policy(thing, scenario)
    if scenario and isinstance(policy, ModelPolicy):
        policy.check(scenario)
    trained_on = getattr(policy, "scenario", None)
    known = Resolved(
        policy.predict,
        tuple(getattr(policy, "features", ())),
        str(getattr(policy, "note", "")),
        hold_of(policy),
        trained_on if isinstance(trained_on, Scenario) else None,
        isinstance(policy, ModelPolicy) or hasattr(policy, "compiled"),
    )
    if known.hold or type(policy) is UnseenActor:  # Each has one route, whatever a trial finds.
        return known
    return _with_route(known, policy)


def _with_route(known: Resolved, policy: Policy) -> Resolved:
    ours = any(is_ours(base) and base is not Policy for base in type(policy).__mro__)
    altered = ours and not is_ours(policy.predict)
    # Neither a wrapper that passes attributes on, nor a subclass of ours with a new `predict`, is
    # described by what it inherits.
    inherits = not (altered or hasattr(type(policy), "__getattr__"))
    said = getattr(policy, "memoryless", None)
    if said and not inherits:
        own = type(policy) if altered else policy
        said = vars(own).get("memoryless", vars(type(policy)).get("memoryless"))
    may_be_table = said is None and not known.features

    form = compiled_form(policy) if inherits and (ours or not may_be_table) else None
    if form or said or (isinstance(policy, ModelPolicy) and policy.stock):
        memoryless = isinstance(form, TablePolicy) or may_be_table or (said and not known.features)
        return replace(known, compiled=form, memoryless=bool(memoryless))
    return replace(known, memoryless=None if may_be_table else False, alone=None)
