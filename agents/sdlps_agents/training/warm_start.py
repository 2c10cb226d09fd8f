"""Starting a policy network as a noisy copy of a reference policy."""

from typing import Any

import numpy as np
import torch

from sdlps_agents.aids.basic import Aids
from sdlps_agents.training.model_free import ModelFreeRecipe
from sdlps_agents.training.recipe import Recipe

_ROLLOUT_STEPS, _RESTART_EVERY = 512, 64
_UPDATES, _BATCH, _LEARNING_RATE = 400, 512, 0.02
_DOUBT = 0.1  # the probability left for the other actions, so that they are still explored


def imitate(network: Any, recipe: Recipe | ModelFreeRecipe, seed: int) -> None:
    """Fit the network's action probabilities to the reference's choices, on states it visits."""
    aids, env = Aids(*recipe.policy_aids), recipe.plain_env()
    visited = []
    for step in range(_ROLLOUT_STEPS):
        if step % _RESTART_EVERY == 0:
            observations, _ = env.reset(seed=None if step else seed)
        visited.append(observations)
        observations = env.step(recipe.reference.predict(observations)[0])[0]
    states = np.concatenate(visited)
    states = states[states[:, 1] > 0]
    labels = recipe.reference.predict(states)[0]
    if recipe.settings.admit_or_hold:
        labels = np.maximum(labels, 1) > states[:, 0]

    inputs, targets = torch.as_tensor(aids.observation(states)), torch.as_tensor(labels).long()
    optimiser = torch.optim.Adam(network.parameters(), _LEARNING_RATE)
    for _ in range(_UPDATES):
        rows = torch.randint(len(inputs), (_BATCH,))
        logits = network.get_distribution(inputs[rows]).distribution.logits
        loss = torch.nn.functional.cross_entropy(logits, targets[rows], label_smoothing=2 * _DOUBT)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
