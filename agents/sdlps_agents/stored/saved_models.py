"""Models that Stable-Baselines3 saved itself. Unlike run folders, they hold pickles."""

import inspect
import json
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from stable_baselines3.common.save_util import load_from_zip_file

from sdlps_agents.stored.normalisers import find_normaliser, is_tied, steps_apart
from sdlps_agents.stored.zoo import wrappers_left_out
from sdlps_gym import InputError, load_scenario
from sdlps_gym.policies.sb3_policy import (
    ModelPolicy,
    keeps_first_observation,
    read_normaliser,
    saw_scaled_observations,
)
from sdlps_gym.scenarios.catalog import ScenarioLike
from sdlps_gym.storage.files import PathLike

# The other pickles, schedules above all, serve only training and often fail in another Python.
_NEEDED = {
    "policy_class",
    "policy_kwargs",
    "observation_space",
    "action_space",
    "_last_obs",
    "_last_original_obs",
}
_WRAPPER_ADVICE = (
    "If a wrapper changes observations or actions, write a policy that does the same around "
    "sdlps_agents.load_model, and name that."
)


def load_model(
    path: PathLike,
    scenario: ScenarioLike | None = None,
    *,
    normaliser: PathLike | Literal[False] | None = None,
    features: Sequence[str] = (),
    frames: int = 1,
    hold: bool = False,
    interval: float | None = None,
    highest: int | None = None,
) -> ModelPolicy:
    """The model in a file that ``model.save`` wrote, checked against ``scenario`` if one is given.

    Loading can run any code that the file holds. The normaliser is looked for beside the model,
    unless it is named or False. The other arguments are those of ``ModelPolicy``.
    """
    network, attributes = _read_network(path)
    source, statistics, scaled = _normaliser(Path(path), normaliser, attributes)
    policy = ModelPolicy(
        network,
        statistics,
        features=features,
        frames=frames,
        hold=hold,
        interval=interval,
        highest=highest,
    )
    policy.scaled, policy.normaliser_file = scaled, source
    if source:
        applied = f"Observations are normalised by {source.name}."
        policy.remarks += [applied, steps_apart(statistics, attributes)]
    if doubt := wrappers_left_out(path):
        policy.remarks.append(doubt)
        warnings.warn(f"{path}: {doubt} {_WRAPPER_ADVICE}", stacklevel=2)
    if scenario is not None:
        policy.check(load_scenario(scenario))
    return policy


def _normaliser(
    model: Path, named: PathLike | Literal[False] | None, attributes: dict[str, Any]
) -> tuple[Path | None, Any, bool | None]:
    """The file to scale observations by and its content, if any, and whether the model needs it."""
    scaled = saw_scaled_observations(attributes)
    if not (source := find_normaliser(model) if named is None else named):
        return None, None, scaled
    source, statistics = Path(source), read_normaliser(source)
    if not statistics.norm_obs:  # ARS cannot show that by itself.
        return None, None, scaled and not keeps_first_observation(attributes)
    if named is None and scaled is False:
        message = f"{source} is not used, since {model} was trained on plain observations"
        warnings.warn(message, stacklevel=3)
        return None, None, scaled
    if named is None and not is_tied(source, model, statistics, attributes):
        raise InputError(
            f"{model}: nothing shows that {source} is its normaliser, and not another run's. If it "
            f"is, name it, as in {model},normaliser={source}; for none, give normaliser=none"
        )
    return source, statistics, scaled


def _read_network(path: PathLike) -> tuple[Any, dict[str, Any]]:
    """The policy network alone: the algorithm would fill a buffer and reseed every generator."""
    if not Path(path).is_file():
        raise InputError(f"{path}: no such file")
    try:
        with zipfile.ZipFile(path) as archive:
            saved = json.loads(archive.read("data"))
        unneeded = [key for key in saved.keys() - _NEEDED if isinstance(saved[key], dict)]
    except Exception:
        raise InputError(f"{path}: is damaged, or was not saved by Stable-Baselines3") from None
    try:
        with warnings.catch_warnings():
            # SB3 would go on without the part, and so with another network.
            warnings.filterwarnings("error", "Could not deserialize")
            attributes: Any
            attributes, weights, _ = load_from_zip_file(
                Path(path), custom_objects=dict.fromkeys(unneeded), device="cpu"
            )
        kind, arguments = attributes["policy_class"], dict(attributes["policy_kwargs"])
        # The policies of ARS alone have no optimiser.
        bases = (base for base in kind.__mro__ if base is not object)
        if any("lr_schedule" in inspect.signature(base.__init__).parameters for base in bases):
            arguments["lr_schedule"] = lambda progress: 0.0
        network = kind(attributes["observation_space"], attributes["action_space"], **arguments)
        network.load_state_dict(weights["policy"])
    except Exception as error:
        raise InputError(f"{path}: cannot be loaded: {type(error).__name__}: {error}") from error
    return network, attributes
