"""A trial of a run's settings, so that those which would fail are refused before training."""

from typing import Any

import safetensors.torch
from gymnasium.spaces import flatdim
from stable_baselines3.common.logger import Logger

from sdlps_agents.learners import networks
from sdlps_agents.learners.settings import Settings
from sdlps_agents.learners.state import restore_training_state, training_state
from sdlps_gym import InputError


def rehearse(settings: Settings, model: Any) -> None:
    """Take a model that is then thrown away through an update, a checkpoint, a resume and a load.

    Stable-Baselines3 accepts many arguments that fail only at one of those.
    """
    model.set_logger(Logger(None, []))
    model.learning_starts = model.verbose = 0
    try:
        model.learn(1)
        stored = safetensors.torch.save(training_state(model))
        restore_training_state(model, safetensors.torch.load(stored))
        model.learn(1, reset_num_timesteps=False)
        ends = model.observation_space.shape[0], flatdim(model.action_space)
        networks.build_network(settings, *ends).load_state_dict(networks.weights(model.policy))
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"{settings.algo} refuses these settings: {cause}") from None
