"""Augmented random search (Mania, Guy and Recht, 2018) over whole episodes on common seeds."""

import math
from typing import Any

import gymnasium
import numpy as np
import torch
from sb3_contrib import ARS
from stable_baselines3.common.callbacks import BaseCallback

from sdlps_agents.aids.basic import Array
from sdlps_agents.search.linear import SearchInputs
from sdlps_gym.simulation.episodes import Episodes

_PAIRS_PER_SEED = 2
_SPREAD_UPDATES = 20  # the length of the running mean square
_OUTLIER = 5  # in running spreads; a candidate that overloads the server counts for no more
_AVERAGED = 0.5  # the last share of a run, whose weights are averaged


class SearchView(gymnasium.Wrapper[Any, Any, Any, Any]):
    """The environment as Stable-Baselines3's linear policy sees it: inputs in, and y out."""

    def __init__(self, env: gymnasium.Env[Any, Any], inputs: SearchInputs) -> None:
        super().__init__(env)
        self.inputs, self._state, self._plain = inputs, None, np.zeros(0)
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (inputs.count,))
        self.action_space = gymnasium.spaces.Box(-inputs.max_level, inputs.max_level, (1,))

    def _see(self, observation: Array) -> Array:
        self._plain = observation[None]
        values, self._state = self.inputs.read(self._plain, self._state)
        return values[0].astype(np.float32)

    def reset(self, **arguments: Any) -> tuple[Array, dict[str, Any]]:
        observation, info = self.env.reset(**arguments)
        self._state = None
        return self._see(observation), info

    def step(self, action: Array) -> tuple[Array, Any, bool, bool, dict[str, Any]]:
        observation, *rest = self.env.step(self.inputs.action(action, self._plain)[0])
        return self._see(observation), *rest  # type: ignore[return-value]


class SeededARS(ARS):
    """sb3-contrib's ARS, with each mirrored pair of candidates played on the same jobs.

    The luck of an episode then cancels from the pair's difference. Steps are scaled by a running
    spread of those differences: a batch's own spread would mute the rare, costly episodes that a
    policy must allow for. ``policy`` holds the mean of the weights over the later part of the run.
    """

    weights: Any  # a tensor, which the base class declares as None

    def __init__(
        self,
        episodes: Episodes,
        inputs: SearchInputs,
        jobs: int,
        first_seed: int,
        unit: float | None = None,
        cost_key: str = "mean_jobs",
        **arguments: Any,
    ) -> None:
        """Episodes have ``jobs`` arrivals, and take the seeds from ``first_seed`` on.

        Costs are compared in this ``unit``, by default the mean jobs, and logged as ``cost_key``.
        """
        super().__init__("LinearPolicy", SearchView(episodes.env, inputs), **arguments)
        self.episodes, self.inputs, self.jobs, self.first_seed = episodes, inputs, jobs, first_seed
        self.unit, self.cost_key = unit or inputs.mean_jobs, cost_key
        self.mean_weights, self.averaged = torch.zeros(inputs.count), 0
        self.mean_square = self._batch_square = 0.0

    def scores(self, candidate_weights: torch.Tensor) -> Array:
        """Minus the cost of each candidate, on this update's episodes."""
        policies = [self.inputs.policy(weights) for weights in candidate_weights.numpy()]
        scores, repeats = np.zeros(len(policies)), self.n_eval_episodes
        for first in range(0, self.n_delta, _PAIRS_PER_SEED):
            pairs = np.arange(first, min(first + _PAIRS_PER_SEED, self.n_delta))
            group = np.column_stack((pairs, pairs + self.n_delta)).ravel()
            seed = self.first_seed + (self._n_updates * self.n_delta + first) * repeats
            totals, weights = self.episodes.play(
                [policies[i] for i in group], range(seed, seed + repeats), self.jobs
            )
            scores[group] = -totals.sum(1) / weights.sum(1)
        return scores

    def evaluate_candidates(
        self, candidate_weights: torch.Tensor, callback: BaseCallback, async_eval: Any
    ) -> torch.Tensor:
        """Each candidate's score, less the mean of its pair."""
        before = self.episodes.steps
        pairs = self.scores(candidate_weights).reshape(2, -1) / self.unit
        self.num_timesteps += self.episodes.steps - before
        self.logger.record(f"rollout/{self.cost_key}", -pairs.mean() * self.unit)
        most = _OUTLIER * math.sqrt(self.mean_square or np.inf)
        centred = (pairs - pairs.mean(0)).clip(-most, most)
        self._batch_square = float(np.mean(centred**2))
        return torch.from_numpy(centred.ravel().astype(np.float32))

    def _do_one_update(self, callback: BaseCallback, async_eval: Any) -> None:
        callback.on_rollout_start()  # Before anything is drawn, so that a checkpoint can reseed.
        self._update_current_progress_remaining(self.num_timesteps, self._total_timesteps)
        before = self.weights
        super()._do_one_update(callback, async_eval)
        window = min(self._n_updates, _SPREAD_UPDATES)
        self.mean_square += (self._batch_square - self.mean_square) / window
        scale = math.sqrt(self._batch_square / self.mean_square) if self.mean_square else 0.0
        self.weights = before + scale * (self.weights - before)
        self.averaged = self.averaged + 1 if self._current_progress_remaining < _AVERAGED else 1
        self.mean_weights += (self.weights - self.mean_weights) / self.averaged
        self.policy.load_from_vector(self.mean_weights.numpy().copy())
        callback.on_rollout_end()

    def search_state(self) -> dict[str, torch.Tensor]:
        """All that the search needs to go on as if it had never stopped."""
        counters = [self._n_updates, self.averaged, self.mean_square]
        return {
            "weights": self.weights.clone(),
            "mean_weights": self.mean_weights.clone(),
            "counters": torch.tensor(counters, dtype=torch.float64),
        }

    def restore_search(self, state: dict[str, torch.Tensor]) -> None:
        """The inverse of ``search_state``."""
        self.weights, self.mean_weights = state["weights"], state["mean_weights"]
        updates, averaged, self.mean_square = state["counters"].tolist()
        self._n_updates, self.averaged = int(updates), int(averaged)
        self.policy.load_from_vector(self.mean_weights.numpy().copy())
