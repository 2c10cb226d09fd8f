"""Stable-Baselines3 agents for the Sd-LPS queue, and the training aids that make them learn."""

from sdlps_agents.agent import Agent, load_agent
from sdlps_agents.aids import (
    AdmitOrHold,
    Aid,
    AidedPolicy,
    ObservationScaling,
    RewardCentring,
    RewardScaling,
    StableLevels,
)
from sdlps_agents.settings import Settings, resolve_settings
from sdlps_agents.shaping import RolloutShaping, ValueShaping
from sdlps_agents.training import train
from sdlps_agents.vec_env import SdLPSVecEnv
from sdlps_agents.wrappers import AidWrapper, VectorAidWrapper

__all__ = [
    "AdmitOrHold",
    "Agent",
    "Aid",
    "AidWrapper",
    "AidedPolicy",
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
    "resolve_settings",
    "train",
]
