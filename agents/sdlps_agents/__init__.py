"""Stable-Baselines3 agents for the Sd-LPS queue, and the training aids that make them learn."""

from sdlps_agents.aids.basic import (
    AdmitOrHold,
    Aid,
    AidedPolicy,
    ObservationScaling,
    RewardCentring,
    RewardScaling,
    StableLevels,
)
from sdlps_agents.aids.shaping import RolloutShaping, ValueShaping
from sdlps_agents.aids.wrappers import AidWrapper, VectorAidWrapper
from sdlps_agents.callbacks import Judge, MeanJobsLogger
from sdlps_agents.learners.settings import Settings, resolve_settings
from sdlps_agents.stored.agent import Agent, load_agent
from sdlps_agents.stored.pretrained import load_pretrained
from sdlps_agents.stored.saved_models import load_model
from sdlps_agents.training.loop import train
from sdlps_agents.vec_env import SdLPSVecEnv, make_vec_env
from sdlps_gym.moved import keep_old_paths
from sdlps_gym.policies.sb3_policy import ModelPolicy

__all__ = [
    "AdmitOrHold",
    "Agent",
    "Aid",
    "AidWrapper",
    "AidedPolicy",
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
    "load_model",
    "load_pretrained",
    "make_vec_env",
    "resolve_settings",
    "train",
]

keep_old_paths(__name__)
