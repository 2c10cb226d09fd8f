"""The checkpoints of a run: validate, keep the best, and save what a resume needs."""

import math
import time
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.utils import set_random_seed

from sdlps_agents.aids.basic import AidedPolicy
from sdlps_agents.learners import networks
from sdlps_agents.learners.state import prefixed, training_state
from sdlps_agents.stored.run_folder import CurvePoint, Manifest, RunFolder, describe_aids
from sdlps_agents.training.recipe import AnyRecipe
from sdlps_gym import InputError, seeds
from sdlps_gym.simulation.plans import Progress


def reseed(seed: int) -> int:
    """Seed the global generators from a seed of any size, and give the short one that they took."""
    short = int(np.random.SeedSequence(seed).generate_state(1)[0])
    set_random_seed(short)
    return short


class Checkpoints(BaseCallback):
    """Validates and saves between rollouts, then restarts all randomness from the step count.

    So a run that resumes from a checkpoint goes on exactly as one that never stopped.
    """

    def __init__(
        self,
        recipe: AnyRecipe,
        folder: RunFolder,
        manifest: Manifest,
        chosen: networks.Tensors,
        started: float,
        progress: Progress | None,
    ) -> None:
        super().__init__()
        self._recipe, self._folder, self._manifest, self._chosen = recipe, folder, manifest, chosen
        self._started, self._progress = started - manifest.seconds, progress
        self._due, self._earlier_events = 0, manifest.events

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        model: Any = self.model
        steps, settings, curve = model.num_timesteps, self._recipe.settings, self._manifest.curve
        if not next(model.policy.parameters()).isfinite().all():
            raise InputError("training diverged: try a lower learning_rate")
        if self._progress:
            self._progress(steps, settings.steps)
        if steps < self._due:
            return
        if not curve or curve[-1].steps < steps:
            self._validate()
            state = training_state(model) | prefixed("chosen", self._chosen)
            self._folder.save(self._manifest, self._chosen, state)
        interval = settings.steps / settings.checkpoints
        self._due = math.ceil((steps // interval + 1) * interval)
        seed = seeds.derive("training", self._manifest.seed) + settings.envs + steps
        model.action_space.seed(reseed(seed))
        model.env.seed(seed)
        model._last_obs = model.env.reset()
        buffer: Any = getattr(model, "replay_buffer", None)
        if getattr(buffer, "n_steps", 1) > 1:
            # A return over several steps must stop where the reset cut its episode short.
            buffer.dones[buffer.pos - 1] = buffer.timeouts[buffer.pos - 1] = True
        if normaliser := model.get_vec_normalize_env():
            model._last_original_obs = normaliser.get_original_obs()
            model._last_episode_starts = np.ones(settings.envs, bool)

    def _on_training_end(self) -> None:
        self._validate()
        self.model.policy.load_state_dict(self._chosen)
        self._manifest.static_level, self._manifest.remarks = self._recipe.conclude(self._policy())
        self._manifest.seconds = time.process_time() - self._started
        self._manifest.finished = True
        self._folder.save(self._manifest, self._chosen, None)
        self.logger.dump(self.model.num_timesteps)
        if self._progress:
            self._progress(self._recipe.settings.steps, self._recipe.settings.steps)

    def _policy(self) -> AidedPolicy:
        aids, features = self._recipe.policy_aids, self._recipe.settings.features
        return networks.as_aided_policy(self.model.policy, aids, features)

    def _validate(self) -> None:
        """Score the policy on the validation jobs, and keep it unless an earlier one did better."""
        manifest, steps = self._manifest, self.model.num_timesteps
        cost, half_width = self._recipe.validate(self._policy()) or (None, None)
        if (events := self._recipe.events) is not None:
            manifest.events = self._earlier_events + events
        rivals = manifest.curve if self._recipe.keeps_untrained else manifest.curve[1:]
        costs = [point.cost for point in rivals if point.cost is not None]
        if not costs or (cost is not None and cost <= min(costs)):
            self._chosen, manifest.chosen_steps = networks.weights(self.model.policy), steps
            manifest.aids = describe_aids(self._recipe.policy_aids)
        name = self._recipe.cost_name
        point = {"steps": steps, "mean_jobs": None, "half_width": half_width, name: cost}
        manifest.curve.append(CurvePoint.model_validate(point))
        manifest.seconds = time.process_time() - self._started
        if cost is not None:
            self.logger.record(f"validation/{name}", cost)
