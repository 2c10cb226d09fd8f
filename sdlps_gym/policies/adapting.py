"""From whatever a user passes to an object with ``predict``."""

from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np

from sdlps_gym.engine.observation import observation_width
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.spec import FieldError
from sdlps_gym.packages import is_ours, package
from sdlps_gym.policies.holds import hold_of
from sdlps_gym.policies.kinds import Policy, compiled_form
from sdlps_gym.policies.sb3_policy import ModelPolicy, is_sb3
from sdlps_gym.policies.unseen import UnseenPolicy


class FunctionPolicy:
    """A plain function from one observation to a level. Its attributes are the policy's."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function
        self.features = tuple(getattr(function, "features", ()))
        self.note = getattr(function, "note", "")
        self.memoryless, self.hold = getattr(function, "memoryless", None), hold_of(function)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, None]:
        """The level for one observation, or for each of a batch."""
        seen = np.asarray(observation)
        answers = list(map(self.function, seen.reshape(-1, seen.shape[-1])))
        try:
            levels = np.array(answers).reshape(seen.shape[:-1])
            if levels.dtype.kind in "iu":
                return levels, None
            # Observations are floats, and so is a level such as `min(observation[1], 5)`.
            if levels.dtype.kind == "f" and all(map(float.is_integer, levels.ravel().tolist())):
                return levels.astype(np.int64), None
        except ValueError:
            pass
        odd = next((a for a in answers if not isinstance(a, Real) or a % 1), answers[0])
        problem = f"a function must return one whole number for an observation, not {odd!r:.60}"
        raise FieldError("policy", problem)


NETWORK_ADVICE = (
    "Only you know what its inputs and outputs mean, so load it and write a function around it: "
    "def policy(observation): return int(network(torch.tensor(observation)).argmax()). For an "
    "action of SdLPSInterval-v0, return sdlps_gym.level_of_action(action, max_level)"
)


def gives_levels(function: Any, max_level: int = 1) -> bool:
    """Whether this answers a plain observation with one number."""
    width = observation_width(getattr(function, "features", ()), max_level)
    with suppress(Exception):
        return isinstance(np.asarray(function(np.zeros(width, np.float32))).item(), Real)
    return False


def refuse_bare_network(thing: Any) -> None:
    """Say what to write around a torch network, unless it already maps observations to levels."""
    kinds = map(package, type(thing).__mro__)
    if "torch" in kinds and not hasattr(thing, "predict") and not gives_levels(thing):
        raise FieldError("policy", f"is a bare torch {type(thing).__name__}. {NETWORK_ADVICE}")


def as_policy(thing: Any, scenario: Scenario | None = None) -> Policy:
    """A policy as it is, an SB3 model with its normaliser and masks, or a function as a policy.

    An agent for all servers that was given no highest level takes the ``scenario``'s.
    """
    if isinstance(thing, type):
        raise FieldError("policy", f"is the class {thing.__name__}: pass an instance of it")
    if is_sb3(thing):
        thing = ModelPolicy(thing)
    if type(thing) is ModelPolicy and thing.unseen:
        thing = thing.as_unseen()
    if isinstance(thing, UnseenPolicy):
        thing = thing.for_server(scenario.max_level) if scenario else thing
        return (is_ours(thing.predict) and compiled_form(thing)) or thing
    if callable(getattr(thing, "predict", None)):
        return thing
    refuse_bare_network(thing)
    if callable(thing):
        return FunctionPolicy(thing)
    raise FieldError(
        "policy",
        "must have a predict method, or be a function from an observation to a level, "
        f"and {thing!r:.60} is neither",
    )
