"""Building Stable-Baselines3 models from settings, and their networks as policies."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib import ARS
from sb3_contrib.ars import LinearPolicy
from stable_baselines3 import A2C, DQN, PPO, SAC
from stable_baselines3.common.vec_env import VecEnv

from sdlps_agents.aids.basic import Aid, AidedPolicy
from sdlps_agents.learners.choices import ChoiceInputs, ChoiceModel
from sdlps_agents.learners.compiled_network import compile_network
from sdlps_agents.learners.names import INTERVAL, SUITES
from sdlps_agents.learners.settings import Settings
from sdlps_agents.search.linear import LinearModel, SearchInputs
from sdlps_gym import CompiledPolicy, InputError
from sdlps_gym.policies.layers import action_modules, layers_of

ALGORITHMS: dict[str, Any] = {"ppo": PPO, "dqn": DQN, "a2c": A2C, "ars": ARS, "sac": SAC}
Tensors = dict[str, torch.Tensor]


def _policy_kwargs(settings: Settings) -> dict[str, Any]:
    """The network's arguments, with the classes that settings give by name."""
    arguments = dict(settings.hyperparameters.get("policy_kwargs") or {})
    homes = (("activation_fn", torch.nn, torch.nn.Module), ("optimizer_class", torch.optim, object))
    for key, module, base in homes:
        if key in arguments:
            found = getattr(module, str(arguments[key]), None)
            if not (isinstance(found, type) and issubclass(found, base)):
                raise InputError(
                    f"policy_kwargs.{key}: {module.__name__} has no {arguments[key]!r}"
                )
            arguments[key] = found
    return arguments


def falling(initial: float, last_share: float) -> Callable[[float], float]:
    """A schedule that falls linearly from ``initial`` to this share of it."""
    return lambda remaining: initial * (last_share + (1 - last_share) * max(remaining, 0.0))


def build_model(settings: Settings, env: VecEnv) -> Any:
    """An untrained model."""
    try:
        arguments = settings.hyperparameters | {"policy_kwargs": _policy_kwargs(settings)}
        if settings.decay:
            arguments["learning_rate"] = falling(arguments["learning_rate"], 0.0)
        if isinstance(arguments.get("train_freq"), list):
            arguments["train_freq"] = tuple(arguments["train_freq"])
        return ALGORITHMS[settings.algo]("MlpPolicy", env, device="cpu", **arguments)
    except (AssertionError, KeyError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{settings.algo} refuses these settings: {error}") from None


def build_network(settings: Settings, inputs: int, actions: int) -> Any:
    """A model's policy network alone, to load weights into."""
    seen = spaces.Box(-np.inf, np.inf, (inputs,))
    with torch.random.fork_rng():
        if settings.algo == "ars":
            return LinearPolicy(seen, spaces.Box(-1, 1, (actions,)))
        # An algorithm may choose the optimiser that these are for, and a loaded network needs none.
        shape = {k: v for k, v in _policy_kwargs(settings).items() if not k.startswith("optimizer")}
        network = ALGORITHMS[settings.algo].policy_aliases["MlpPolicy"]
        continuous = settings.regime in (INTERVAL, *SUITES)
        chosen = spaces.Box(-1, 1, (1,)) if continuous else spaces.Discrete(actions)
        return network(seen, chosen, lambda _: 0.0, **shape)


def as_aided_policy(network: Any, aids: Sequence[Aid], features: Sequence[str]) -> AidedPolicy:
    """A network and the aids that it was trained through, as a policy for the plain environment."""
    if aids and isinstance(aids[0], SearchInputs):
        model = LinearModel(aids[0], network.parameters_to_vector())
        return AidedPolicy(model, *aids[1:], features=features)
    if aids and isinstance(aids[0], ChoiceInputs):
        layers = layers_of(action_modules(network)) or []
        return AidedPolicy(ChoiceModel(aids[0], layers), features=features)
    return AidedPolicy(QuickNetwork(network), *aids, features=features)


class QuickNetwork:
    """A policy network whose greedy ``predict`` runs its layers and nothing else, for speed."""

    memoryless = True

    def __init__(self, network: Any) -> None:
        self.network = network
        network.set_training_mode(False)
        self._layers = action_modules(network)
        self._discrete = isinstance(network.action_space, spaces.Discrete)

    def compile_with(self, aids: Sequence[Aid], features: Sequence[str]) -> CompiledPolicy | None:
        """The network and these aids as compiled code, if it has all their kinds."""
        return compile_network(self._layers, aids, features)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
    ) -> tuple[Any, Any]:
        """The action for each row."""
        if not deterministic:
            return self.network.predict(observation, deterministic=False)
        with torch.no_grad():
            values = torch.from_numpy(np.array(observation, np.float32))
            for layer in self._layers:
                values = layer.forward(values)
        return values.numpy().argmax(-1) if self._discrete else values.numpy(), None


def weights(network: Any) -> Tensors:
    """A copy of the network's parameters."""
    return {name: value.clone().contiguous() for name, value in network.state_dict().items()}
