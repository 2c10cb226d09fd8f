"""Models that Stable-Baselines3 saved itself. Unlike run folders, they hold pickles."""

import inspect
import json
import re
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from stable_baselines3.common.save_util import load_from_zip_file

from sdlps_gym import InputError, load_scenario
from sdlps_gym.policies.sb3_policy import ModelPolicy, read_normaliser, saw_scaled_observations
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
_STEPS_APART = 0.1  # as a share of the model's steps


def find_normaliser(model: PathLike) -> Path | None:
    """The ``VecNormalize`` saved with this model, under a name that SB3 or RL Zoo gives it."""
    folder, stem = Path(model).parent, Path(model).stem
    checkpoint = re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1", stem, count=1)
    for places in (
        [folder / f"{checkpoint}.pkl"],
        [folder / stem / "vecnormalize.pkl"],
        [
            folder / "vecnormalize.pkl",
            folder / "vec_normalize.pkl",
            *sorted(folder.glob("*SdLPS-v*/vecnormalize.pkl")),
        ],
    ):
        found = [place for place in places if place.is_file()]
        if len({place.read_bytes() for place in found}) > 1:
            raise InputError(
                f"{model}: its normaliser may be {' or '.join(map(str, found))}; name one, as in "
                f"{model},normaliser={found[0]}"
            )
        if found:
            return found[0]
    return None


def load_model(
    path: PathLike,
    scenario: ScenarioLike | None = None,
    *,
    normaliser: PathLike | Literal[False] | None = None,
    features: Sequence[str] = (),
    frames: int = 1,
) -> ModelPolicy:
    """The model in a file that ``model.save`` wrote, checked against ``scenario`` if one is given.

    Loading can run any code that the file holds. The normaliser is looked for beside the model,
    unless it is named or False. ``features`` and ``frames`` are those of ``ModelPolicy``.
    """
    network, attributes = _read_network(path)
    scaled = saw_scaled_observations(attributes)
    source = find_normaliser(path) if normaliser is None else normaliser
    statistics = read_normaliser(source) if source else None
    if statistics is not None and not statistics.norm_obs:
        statistics = None
    if statistics is not None and normaliser is None and scaled is False:
        message = f"{source} is not used, since {path} was trained on plain observations"
        warnings.warn(message, stacklevel=2)
        statistics = None

    policy = ModelPolicy(network, statistics, features=features, frames=frames)
    policy.scaled = scaled
    if source and statistics is not None:
        policy.remarks.append(f"Observations are normalised by {Path(source).name}.")
        steps, count = attributes.get("num_timesteps", 0), getattr(statistics.obs_rms, "count", 0)
        if steps and abs(count - steps) > _STEPS_APART * steps + 2 * statistics.num_envs:
            policy.remarks.append(
                f"It was saved after about {count:,.0f} steps, and the model after {steps:,}."
            )
    if scenario is not None:
        policy.check(load_scenario(scenario))
    return policy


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
