"""A learner's whole state as plain tensors, so that a run can resume without a pickle."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from stable_baselines3 import DQN, SAC

from sdlps_agents.learners.networks import Tensors, weights
from sdlps_agents.search.ars import SeededARS

_REPLAY = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")


def prefixed(prefix: str, tensors: Mapping[str, torch.Tensor]) -> Tensors:
    """The tensors, as one section of a larger collection."""
    return {f"{prefix}/{name}": value for name, value in tensors.items()}


def section(prefix: str, tensors: Mapping[str, torch.Tensor]) -> Tensors:
    """The inverse of ``prefixed``."""
    start = f"{prefix}/"
    return {name.removeprefix(start): t for name, t in tensors.items() if name.startswith(start)}


def _optimisers(model: Any) -> dict[str, Any]:
    if not isinstance(model, SAC):
        return {"optimiser": model.policy.optimizer}
    own = {"actor": model.actor.optimizer, "critic": model.critic.optimizer}
    return own | ({"entropy": model.ent_coef_optimizer} if model.ent_coef_optimizer else {})


def _moments(model: Any) -> dict[str, Any]:
    """The running statistics of the model's ``VecNormalize``, if it has one."""
    normaliser = model.get_vec_normalize_env()
    if not normaliser:
        return {}
    seen = {"seen": normaliser.obs_rms} if normaliser.norm_obs else {}
    return seen | {"returns": normaliser.ret_rms}


def training_state(model: Any) -> Tensors:
    """All that the model needs to go on learning as if it had never stopped."""
    if isinstance(model, SeededARS):
        return model.search_state()
    state = prefixed("network", weights(model.policy))
    for name, optimiser in _optimisers(model).items():
        for index, moments in optimiser.state_dict()["state"].items():
            state |= prefixed(f"{name}/{index}", moments)
    for name, running in _moments(model).items():
        state |= prefixed(name, {k: torch.tensor(np.array(v)) for k, v in vars(running).items()})
    if getattr(model, "log_ent_coef", None) is not None:
        state["log_ent_coef"] = model.log_ent_coef.detach().clone()
    if buffer := getattr(model, "replay_buffer", None):
        # A buffer that saves memory has no next observations: it keeps each one a row further on.
        rows = buffer.size() + buffer.optimize_memory_usage
        names = [name for name in _REPLAY if hasattr(buffer, name)]
        state |= prefixed("replay", {n: torch.as_tensor(getattr(buffer, n)[:rows]) for n in names})
        counters = [buffer.pos, buffer.full]
        counters += [model._n_calls, model.exploration_rate] if isinstance(model, DQN) else []
        state["counters"] = torch.tensor(counters, dtype=torch.float64)
    return state


def restore_training_state(model: Any, state: Tensors) -> None:
    """The inverse of ``training_state``."""
    if isinstance(model, SeededARS):
        model.restore_search(state)
        return
    model.policy.load_state_dict(section("network", state))
    for name, optimiser in _optimisers(model).items():
        stored = optimiser.state_dict()
        for index in stored["param_groups"][0]["params"]:
            if moments := section(f"{name}/{index}", state):
                stored["state"][index] = moments
        optimiser.load_state_dict(stored)
    for name, running in _moments(model).items():
        vars(running).update({k: v.numpy().copy()[()] for k, v in section(name, state).items()})
    if "log_ent_coef" in state:
        model.log_ent_coef.data.copy_(state["log_ent_coef"])
    if buffer := getattr(model, "replay_buffer", None):
        for name, rows in section("replay", state).items():
            getattr(buffer, name)[: len(rows)] = rows.numpy()
        position, full, *others = state["counters"].tolist()
        buffer.pos, buffer.full = int(position), bool(full)
        if others:
            model._n_calls, model.exploration_rate = int(others[0]), others[1]
