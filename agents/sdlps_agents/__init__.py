"""Stable-Baselines3 agents for the Sd-LPS queue, and the training aids that make them learn.

Importing this package, and loading an agent that ships with it, need neither torch,
Stable-Baselines3 nor SciPy. The names that do are imported when they are first used.
"""

from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from sdlps_agents.aids.basic import (
    AdmitOrHold,
    Aid,
    AidedPolicy,
    ObservationScaling,
    RewardCentring,
    RewardScaling,
    StableLevels,
)
from sdlps_agents.aids.wrappers import AidWrapper, VectorAidWrapper
from sdlps_agents.learners.settings import Settings
from sdlps_agents.stored.agent import Agent, load_agent
from sdlps_agents.stored.generalist import Generalist
from sdlps_agents.stored.pretrained import load_generalist, load_pretrained
from sdlps_gym.moved import MOVED
from sdlps_gym.policies.sb3_policy import ModelPolicy

if TYPE_CHECKING:
    from sdlps_agents.aids.shaping import RolloutShaping, ValueShaping
    from sdlps_agents.callbacks import Judge, MeanJobsLogger
    from sdlps_agents.learners.presets import resolve_settings
    from sdlps_agents.stored.saved_models import load_model
    from sdlps_agents.training.loop import train
    from sdlps_agents.vec_env import SdLPSVecEnv, make_vec_env

_ON_FIRST_USE = {
    "Judge": "callbacks",
    "MeanJobsLogger": "callbacks",
    "RolloutShaping": "aids.shaping",
    "SdLPSVecEnv": "vec_env",
    "ValueShaping": "aids.shaping",
    "load_model": "stored.saved_models",
    "make_vec_env": "vec_env",
    "resolve_settings": "learners.presets",
    "train": "training.loop",
}

__all__ = [
    "AdmitOrHold",
    "Agent",
    "Aid",
    "AidWrapper",
    "AidedPolicy",
    "Generalist",
    "Judge",
    "MeanJobsLogger",
    "ModelPolicy",
    "ObservationScaling",
    "RewardCentring",
    "RewardScaling",
    "RolloutShaping",
    "SdLPSVecEnv",
    "Settings",
    "StableLevels",
    "ValueShaping",
    "VectorAidWrapper",
    "load_agent",
    "load_generalist",
    "load_model",
    "load_pretrained",
    "make_vec_env",
    "resolve_settings",
    "train",
]


def __getattr__(name: str) -> Any:
    if name in _ON_FIRST_USE:
        return getattr(import_module(f"{__name__}.{_ON_FIRST_USE[name]}"), name)
    if name in (*MOVED[__name__], *_ON_FIRST_USE.values()):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _in_old_module(folder: str, name: str) -> Any:
    """A name of the module whose place this folder took. ``keep_old_paths`` would load torch."""
    if not name.startswith("__") and not find_spec(f"{__name__}.{folder}.{name}"):
        home = vars(import_module(f"{__name__}.{MOVED[__name__][folder]}"))
        if name in home:
            return home[name]
    raise AttributeError(f"module '{__name__}.{folder}' has no attribute {name!r}")


for _folder in ("aids", "search", "training"):
    vars(import_module(f"{__name__}.{_folder}"))["__getattr__"] = partial(_in_old_module, _folder)
