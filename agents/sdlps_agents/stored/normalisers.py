"""Finding the normaliser that was saved with a model, and telling whether it is that model's."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from sdlps_gym import InputError
from sdlps_gym.engine.unseen.view import WAITING_COLUMN, nearest_waiting
from sdlps_gym.envs.actions import own_actions
from sdlps_gym.envs.unseen import trained_highest
from sdlps_gym.policies.sb3_policy import keeps_first_observation
from sdlps_gym.storage.files import PathLike

_UNNAMED = ("vecnormalize.pkl", "vec_normalize.pkl")
_STEPS_APART = 0.1  # as a share of the model's steps
_DRIFT = 20  # in spreads, the most that one more batch is taken to add to a sum of observations


def find_normaliser(model: PathLike) -> Path | None:
    """The ``VecNormalize`` saved with this model, under a name that SB3 or RL Zoo gives it."""
    folder, stem = Path(model).parent, Path(model).stem
    checkpoint = re.sub(r"(_\d+_steps)?$", r"_vecnormalize\1", stem, count=1)
    for places in (
        [folder / f"{checkpoint}.pkl"],
        [folder / stem / "vecnormalize.pkl"],
        [
            *(folder / name for name in _UNNAMED),
            *sorted(folder.glob("*SdLPS*-v*/vecnormalize.pkl")),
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


def steps_apart(normaliser: Any, attributes: Mapping[str, Any]) -> str:
    """That the two were saved at different points of training, if they were."""
    steps, count = attributes.get("num_timesteps", 0), getattr(normaliser.obs_rms, "count", 0)
    if steps and abs(count - steps) > _STEPS_APART * steps + 2 * normaliser.num_envs:
        return f"It was saved after about {count:,.0f} steps, and the model after {steps:,}."
    return ""


def is_tied(file: Path, model: Path, normaliser: Any, attributes: Mapping[str, Any]) -> bool:
    """Whether a normaliser that was found, and not named, is known to be this model's.

    Its name or folder may say so. Otherwise it must have seen as many steps as the model, and turn
    the model's last observation back into whole numbers of jobs.
    """
    if file.name not in _UNNAMED or file.parent != model.parent:
        return True
    moments, last = normaliser.obs_rms, np.asarray(attributes.get("_last_obs"))
    if steps_apart(normaliser, attributes) or last.shape[:1] != (normaliser.num_envs,):
        return False
    if keeps_first_observation(attributes):
        return True
    unseen = trained_highest(
        own_actions(*map(attributes.get, ("observation_space", "action_space")))
    )
    counts = [WAITING_COLUMN] if unseen else [0, 1]
    scaled = last.reshape(len(last), -1)[:, -moments.mean.size :][:, counts]
    spread = np.sqrt(moments.var.ravel()[counts] + normaliser.epsilon)
    jobs = scaled * spread + moments.mean.ravel()[counts]
    # A callback saves the model one step before the normaliser. A long queue in that step moves
    # the spread as well as the mean, and most of all where it is itself far out.
    reach = abs(scaled) + 1 / spread
    moved = reach.sum(0) + abs(scaled) * (reach**2).sum(0) / 2
    slack = spread * (1e-4 + np.maximum(moved, _DRIFT * normaliser.num_envs) / moments.count)
    whole = abs(jobs - (nearest_waiting(jobs) if unseen else jobs.round().clip(0))) <= slack
    return bool(np.all(whole | (abs(scaled) >= normaliser.clip_obs)))
