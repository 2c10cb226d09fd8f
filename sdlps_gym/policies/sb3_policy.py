"""A Stable-Baselines3 model, shown the queue as it was in training. This loads no torch."""

import copy
import inspect
import math
import os
import pickle
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from sdlps_gym.engine.holding import Hold, with_totals
from sdlps_gym.engine.observation import FEATURES, observation_width
from sdlps_gym.engine.unseen.view import WIDTH
from sdlps_gym.envs.actions import own_actions
from sdlps_gym.envs.interval import level_of_action, origin_of
from sdlps_gym.envs.single import distinct_levels
from sdlps_gym.envs.unseen import trained_highest
from sdlps_gym.errors import InputError
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.spec import FieldError, whole_number
from sdlps_gym.policies.holds import chosen_hold, hold_remark
from sdlps_gym.policies.layers import action_modules, layers_of
from sdlps_gym.policies.sb3_wrappers import check_wrappers
from sdlps_gym.policies.snapshots import package
from sdlps_gym.policies.unseen import Scaling, UnseenActor, UnseenNetwork

_SB3 = ("stable_baselines3", "sb3_contrib")
_STOCK = (*_SB3, "torch", "sdlps_gym")
_LOST_NORMALISER = (
    "This model was trained on scaled observations and is shown plain ones, so its figures may be "
    "wrong. Give its VecNormalize as MODEL.zip,normaliser=FILE.pkl or ModelPolicy(model, "
    "normaliser), or its aids with AidedPolicy."
)


def is_sb3(thing: Any) -> bool:
    """Whether this is an algorithm or a policy network of SB3 or sb3-contrib, or of a subclass."""
    return any(package(kind) in _SB3 for kind in type(thing).__mro__) and hasattr(thing, "predict")


def has_queue_spaces(model: Any) -> bool:
    """Whether the model's observations and actions are of the queue's kinds."""
    seen = model.observation_space
    chosen = own_actions(seen, model.action_space)
    return isinstance(seen, spaces.Box) and bool(
        isinstance(chosen, spaces.Discrete) or origin_of(chosen) or trained_highest(chosen)
    )


def saw_scaled_observations(attributes: Mapping[str, Any]) -> bool | None:
    """What a model's attributes tell of its training; None if they tell nothing.

    SB3 keeps the last observation, in which a plain Z and Q are whole numbers. Those of
    ``SdLPSUnseen-v0`` lie from -1 to 1.
    """
    space, last = attributes.get("observation_space"), attributes.get("_last_obs")
    if trained_highest(own_actions(space, attributes.get("action_space"))):
        seen = isinstance(last, np.ndarray) and attributes.get("num_timesteps")
        telling = seen and not keeps_first_observation(attributes)
        return bool(np.abs(np.asarray(last)).max() > 1) if telling else None
    if isinstance(space, spaces.Box) and (space.low.flat[:2] < 0).any():
        return True
    if not isinstance(last, np.ndarray):
        return None
    counts = last.reshape(len(last), -1)[:, :2]
    if (counts < 0).any() or (counts % 1).any():
        return True
    if counts.any():
        return False
    # A normaliser leaves an empty queue at zero only until it has seen another state. ARS keeps its
    # very first observation, and the original of that only under a VecNormalize.
    if attributes.get("num_timesteps") and not keeps_first_observation(attributes):
        return False
    return attributes.get("_last_original_obs") is not None and "buffer_size" not in attributes


def keeps_first_observation(attributes: Mapping[str, Any]) -> bool:
    """Whether the model's last observation is that of its first reset, as with ARS."""
    return "n_delta" in attributes


def read_normaliser(path: str | os.PathLike[str]) -> Any:
    """The ``VecNormalize`` saved in this file, which is a pickle and can run code."""
    try:
        with Path(path).open("rb") as file:
            normaliser = pickle.load(file)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except Exception as error:
        raise InputError(f"{path}: cannot be read as a saved VecNormalize: {error}") from None
    if not hasattr(type(normaliser), "normalize_obs"):
        raise InputError(f"{path}: holds a {type(normaliser).__name__}, not a VecNormalize")
    return normaliser


class ModelPolicy:
    """An SB3 or sb3-contrib model, or its ``policy`` network, as a policy for the plain queue.

    - ``normaliser``: a ``VecNormalize``, or its saved file; by default the model's own, if any.
    - ``features``: those of the environment that it was trained in, in the same order.
    - ``frames``: how many observations ``VecFrameStack`` joined.
    - ``masks``: for a maskable model, a function from a batch of plain observations to their
      masks; by default those of the environment's ``action_masks()``.
    - ``hold``: for a model of ``SdLPSInterval-v0``, hold its level as in training, and do not ask
      it at every event. One that sees the interval's totals is always held.
    - ``interval``: hold it for this long, if not for the interval that it was trained with.
    - ``highest``: for a model of ``SdLPSUnseen-v0``, the highest level that it may set. By default
      that is the server's, or where no server is named, the one that it was trained with.
    """

    unseen = False  # as in older pickles
    _bounds: tuple[float, float] | None = None  # of its actions, if not the environment's

    def __init__(
        self,
        model: Any,
        normaliser: Any = None,
        *,
        features: Sequence[str] = (),
        frames: int = 1,
        masks: Callable[[NDArray[np.float32]], Any] | None = None,
        hold: bool = False,
        interval: float | None = None,
        highest: int | None = None,
    ) -> None:
        if not is_sb3(model):
            raise FieldError("model", f"must come from Stable-Baselines3, unlike {model!r:.60}")
        if not has_queue_spaces(model):
            seen, chosen = model.observation_space, model.action_space
            raise FieldError(
                "policy",
                f"the model maps a {type(seen).__name__} to a {type(chosen).__name__}, and the "
                "queue needs a Box and a Discrete, or the spaces of SdLPSInterval-v0 or "
                "SdLPSUnseen-v0: wrap it in a policy that converts them",
            )
        actions = own_actions(model.observation_space, model.action_space)
        self._origin = origin = origin_of(actions)
        self.unseen, self.highest = bool(trained_highest(actions)), highest
        if self.unseen:
            if tuple(features) not in ((), UnseenActor.features):
                raise FieldError("features", "a model of SdLPSUnseen-v0 sees only 'completions'")
            features = UnseenActor.features
        elif highest is not None:
            raise FieldError("highest", "is for models that were trained on SdLPSUnseen-v0")
        features = features or getattr(model, "features", origin.features if origin else ())
        observation_width(features, 1)
        self.model, self.features, self.masks = model, tuple(features), masks
        self.trained_hold = origin and Hold(origin.interval)
        self.hold = chosen_hold(self.trained_hold, features, hold, interval)
        self.frames = whole_number("frames", frames, 1)
        self.maskable = "action_masks" in inspect.signature(model.predict).parameters
        self.scaled = saw_scaled_observations(vars(model))
        self.remarks = [getattr(model, "note", "")]
        if actions != model.action_space:
            self._bounds = low, high = model.action_space.low[0], model.action_space.high[0]
            self.remarks.append(
                f"Its actions, from {low:g} to {high:g}, are rescaled as RescaleAction does."
            )
        if masks and not self.maskable:
            raise FieldError("masks", "only a maskable model takes them")
        if self.maskable and masks is None:
            self.remarks.append("Levels are masked by action_masks().")

        if isinstance(normaliser, str | os.PathLike):
            normaliser = read_normaliser(normaliser)
        elif normaliser is None and hasattr(model, "get_vec_normalize_env"):
            normaliser = model.get_vec_normalize_env()
        self._scaling = None
        self.normaliser_file: Path | None = None  # `load_model` records the one that it applied.
        if normaliser is not None:
            if not hasattr(type(normaliser), "normalize_obs"):
                raise FieldError("normaliser", "must be a VecNormalize, or its saved file")
            if not normaliser.norm_obs:
                self.scaled = not self.unseen and saw_scaled_observations(
                    {"observation_space": model.observation_space}
                )
            else:
                # A VecNormalize that has lost its environment cannot be copied or pickled.
                self._scaling = normaliser.obs_rms, normaliser.epsilon, normaliser.clip_obs

        # Where only the libraries' code picks the level, there is no chance or memory to look for.
        network = getattr(model, "policy", model)
        parts = self.predict, model.predict, *map(type, network.modules())
        self.stock = not masks and all(package(part) in _STOCK for part in parts)
        self.memoryless = getattr(model, "memoryless", None)
        self._remembers = self.frames > 1 or hasattr(network, "lstm_actor")
        if self.features or self._remembers:
            self.memoryless = False
        elif self.memoryless is None and self.stock:
            self.memoryless = True
        if self.unseen:
            self._check_width(WIDTH)
            top: Any = trained_highest(actions) if highest is None else highest
            self._actor = UnseenActor(self._act_on_steps, top)

    @property
    def note(self) -> str:
        """How the model is run, and any doubt about that."""
        lost = _LOST_NORMALISER if self.scaled and not self._scaling else ""
        timing = hold_remark(self.hold) if self._origin else ""
        return " ".join(filter(None, (*self.remarks, timing, lost)))

    def held(self) -> Self:
        """A model of ``SdLPSInterval-v0``, holding its level as in training."""
        held = copy.copy(self)
        held.hold = self.hold or chosen_hold(self.trained_hold, self.features, True)
        return held

    def as_unseen(self) -> UnseenActor | UnseenNetwork:
        """A model of ``SdLPSUnseen-v0`` in its fastest form, with the weights that it has now."""
        self._check_training()
        policy: UnseenActor | UnseenNetwork = copy.copy(self._actor)
        plain = self.stock and not self._remembers and not self._bounds
        if layers := plain and layers_of(action_modules(getattr(self.model, "policy", self.model))):
            scaling = None
            if self._scaling:
                moments, epsilon, limit = self._scaling
                scaling = Scaling(moments.mean, np.sqrt(moments.var + epsilon), limit)
            policy = UnseenNetwork(layers, policy.max_level, scaling)
        policy.note, policy.told = self.note, self.highest is not None
        policy.normaliser_file = self.normaliser_file
        return policy

    def check(self, scenario: Scenario) -> None:
        """Refuse a scenario that the model does not fit, and warn of a missing normaliser."""
        if not self.unseen:
            self._check_spaces(scenario)
        elif self.highest is None:
            self._actor = UnseenActor(self._act_on_steps, scenario.max_level)
        self._check_training()

    def _check_spaces(self, scenario: Scenario) -> None:
        features = with_totals(self.features) if self.hold else self.features
        self._check_width(observation_width(features, scenario.max_level))
        if self._origin and self._origin.max_level != scenario.max_level:
            raise FieldError(
                "policy",
                f"the model was trained for a server of {self._origin.max_level} levels, and "
                f"{scenario.name} has {scenario.max_level}",
            )
        if not self._origin and (actions := self.model.action_space.n) != scenario.max_level + 1:
            raise FieldError(
                "policy",
                f"the model has {actions} actions, and {scenario.name} has "
                f"{scenario.max_level + 1}: the levels 0 to {scenario.max_level}. Use the server "
                "that it was trained on, or give the aids that it was trained with to AidedPolicy",
            )

    def _check_training(self) -> None:
        if (doubt := check_wrappers(self.model)) not in self.remarks:
            self.remarks.append(doubt)
        if self.scaled and not self._scaling:
            warnings.warn(_LOST_NORMALISER, stacklevel=1)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """The level for one plain observation or a batch, and the state to pass back."""
        if self.unseen:
            return self._actor.predict(observation, state, episode_start, deterministic)
        plain = np.atleast_2d(np.asarray(observation, np.float32))
        self._check_width(plain.shape[1])
        levels, state = self._act(plain, state, episode_start, deterministic, action_masks)
        if self._origin:
            levels = level_of_action(levels, self._origin.max_level)
        return levels.reshape(np.shape(observation)[:-1]), state

    def _act_on_steps(self, seen: Any, states: list[Any], deterministic: bool) -> tuple[Any, Any]:
        if self.stock and not self._remembers:
            return self._act(seen, None, None, deterministic)[0], states
        answers = [
            self._act(row[None], state, np.array([state is None]), deterministic)
            for row, state in zip(seen, states, strict=True)
        ]
        return np.ravel([action for action, _ in answers]), [state for _, state in answers]

    def _act(
        self,
        plain: NDArray[np.float32],
        state: Any,
        episode_start: Any,
        deterministic: bool,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """The model's own actions for a batch of its environment's observations, and the state."""
        seen = self._scale(plain)
        if self.frames > 1:
            stack, state = state or (np.zeros((len(seen), self.frames * seen.shape[1])), None)
            if episode_start is not None:
                stack = stack * ~np.reshape(episode_start, (-1, 1)).astype(bool)
            stack = np.hstack((stack[:, seen.shape[1] :], seen), dtype=np.float32)
            seen = self._scale(stack)
        if self.maskable and action_masks is None:
            action_masks = self.masks_for(plain)
        more = {"action_masks": action_masks} if self.maskable else {}
        seen = seen.reshape(-1, *self.model.observation_space.shape)
        actions, state = self.model.predict(seen, state, episode_start, deterministic, **more)
        if self._bounds:
            low, high = self._bounds
            actions = (2 * actions - (low + high)) / (high - low)
        return actions, (stack, state) if self.frames > 1 else state

    def masks_for(self, plain: NDArray[np.float32]) -> Any:
        """The masks of a batch of plain observations."""
        if self.masks:
            return self.masks(plain)
        return distinct_levels(plain[:, 0], plain[:, 1], self.model.action_space.n - 1)

    def _scale(self, seen: NDArray[Any]) -> NDArray[Any]:
        """Normalise, if these are the columns that the normaliser saw: one frame, or the stack."""
        if not self._scaling or self._scaling[0].mean.size != seen.shape[1]:
            return seen
        moments, epsilon, limit = self._scaling
        scaled = (seen - moments.mean.ravel()) / np.sqrt(moments.var.ravel() + epsilon)
        return scaled.clip(-limit, limit).astype(np.float32)

    def _check_width(self, width: int) -> None:
        shape = self.model.observation_space.shape
        size, given = math.prod(shape), width * self.frames
        if size != given:
            remedies = []
            if size % width == 0:
                remedies.append(f"with frame stacking, give frames={size // width}")
            if not self.unseen and (size > given or self.features):
                remedies.append(f"with features, give those ({', '.join(FEATURES)}) as features=")
            remedies.append("through another wrapper, put it in a policy that does the same")
            raise FieldError(
                "policy",
                f"the model takes observations of shape {shape}, and is given shape {(given,)}. "
                f"If it was trained {'; if '.join(remedies)}. Options follow a model's file name "
                "after a comma, or are arguments of sdlps_agents.ModelPolicy",
            )
        if self._scaling and np.size(getattr(self._scaling[0], "mean", ())) not in (width, size):
            raise FieldError("normaliser", f"is not for observations of shape {shape}")
