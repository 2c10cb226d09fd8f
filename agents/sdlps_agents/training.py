"""Training: learn, validate at checkpoints, keep the best, and resume after any interruption."""

import math
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from stable_baselines3.common.utils import set_random_seed
from torch.distributions import Distribution

from sdlps_agents import networks
from sdlps_agents.agent import Agent
from sdlps_agents.aids import AidedPolicy
from sdlps_agents.recipe import Recipe
from sdlps_agents.run_folder import CurvePoint, Manifest, RunFolder, describe_aids
from sdlps_agents.settings import Settings, resolve_settings
from sdlps_agents.warm_start import imitate
from sdlps_gym import InputError, Scenario, load_scenario, seeds, simulate
from sdlps_gym.catalog import ScenarioLike
from sdlps_gym.files import PathLike
from sdlps_gym.runs import Progress
from sdlps_gym.stored import library_versions

_BATCHED_REPLICATIONS = 256  # A network that cannot be a table is cheaper to ask in large batches.


def train(
    scenario: ScenarioLike,
    out: PathLike,
    *,
    algo: str = "ppo",
    regime: str = "scratch",
    seed: int = 0,
    overrides: Mapping[str, Any] | None = None,
    tensorboard: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Agent:
    """Train an agent into the folder ``out``, on one thread, and return its best checkpoint.

    The same call resumes an unfinished run, with the result that it would have had, and returns at
    once from a finished one. A folder that holds anything else needs ``overwrite``. Like
    Stable-Baselines3 itself, this reseeds the global generators of numpy and torch.
    """
    started = time.process_time()
    scenario = load_scenario(scenario)
    settings = resolve_settings(scenario, algo, regime, overrides)
    first_seed = seeds.derive("training", seed)
    if tensorboard and not find_spec("tensorboard"):
        raise InputError("tensorboard: is not installed; install the package's tensorboard extra")
    folder, checkpoint = RunFolder(out), None
    if not overwrite and (earlier := _earlier_run(folder, scenario, settings, seed)):
        if earlier.finished:
            return Agent(out)
        checkpoint = folder.checkpoint()

    with _lean_torch():
        recipe = Recipe(scenario.for_training(), settings)
        _reseed(first_seed)
        model = networks.build_model(settings, recipe.env())
        if checkpoint:
            manifest, state = checkpoint
            networks.restore_training_state(model, state)
            model.num_timesteps, chosen = (
                manifest.curve[-1].steps,
                networks.section("chosen", state),
            )
        else:
            manifest, chosen = _new_manifest(scenario, recipe, model, seed), {}
            folder.begin(manifest, scenario)
            if settings.warm_start:
                imitate(model.policy, recipe, first_seed)

        logs = [TensorBoardOutputFormat(str(folder.log_folder))] if tensorboard else []
        model.set_logger(Logger(None, list(logs)))
        keeper = _Checkpoints(recipe, folder, manifest, chosen, started, progress)
        try:
            model.learn(settings.steps - model.num_timesteps, keeper, reset_num_timesteps=False)
        finally:
            model.logger.close()
    return Agent(out)


def _earlier_run(
    folder: RunFolder, scenario: Scenario, settings: Settings, seed: int
) -> Manifest | None:
    """The manifest of this very run, if the folder has it; an error if it holds anything else."""
    advice = "choose another folder, or replace it with --force (overwrite=True in Python)"
    if not folder.manifest_file.exists():
        if folder.path.is_file() or any(folder.path.glob("[!.]*")):
            raise InputError(f"{folder.path}: exists and is not a run folder; {advice}")
        return None
    manifest = folder.manifest()
    differences = {
        "another scenario": manifest.scenario_fingerprint != scenario.fingerprint(),
        "another seed": manifest.seed != seed,
        "other settings": manifest.settings != settings,
    }
    for difference, found in differences.items():
        if found:
            raise InputError(f"{folder.path}: holds a run with {difference}; {advice}")
    return manifest


def _new_manifest(scenario: Scenario, recipe: Recipe, model: Any, seed: int) -> Manifest:
    return Manifest(
        scenario_fingerprint=scenario.fingerprint(),
        settings=recipe.settings,
        seed=seed,
        versions=library_versions(),
        inputs=model.observation_space.shape[0],
        actions=int(model.action_space.n),
        aids=describe_aids(recipe.policy_aids),
    )


@contextmanager
def _lean_torch() -> Iterator[None]:
    """Small networks gain nothing from threads, and spend much of their time on argument checks."""
    threads, checks = torch.get_num_threads(), Distribution._validate_args
    torch.set_num_threads(1)
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        Distribution.set_default_validate_args(checks)


def _reseed(seed: int) -> int:
    short = int(np.random.SeedSequence(seed).generate_state(1)[0])
    set_random_seed(short)
    return short


class _Checkpoints(BaseCallback):
    """Validates and saves between rollouts, then restarts all randomness from the step count.

    So a run that resumes from a checkpoint goes on exactly as one that never stopped.
    """

    def __init__(
        self,
        recipe: Recipe,
        folder: RunFolder,
        manifest: Manifest,
        chosen: networks.Tensors,
        started: float,
        progress: Progress | None,
    ) -> None:
        super().__init__()
        self._recipe, self._folder, self._manifest, self._chosen = recipe, folder, manifest, chosen
        self._started, self._progress = started - manifest.seconds, progress
        self._due = 0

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
            state = networks.training_state(model) | networks.prefixed("chosen", self._chosen)
            self._folder.save(self._manifest, self._chosen, state)
        interval = settings.steps / settings.checkpoints
        self._due = math.ceil((steps // interval + 1) * interval)
        seed = seeds.derive("training", self._manifest.seed) + settings.envs + steps
        model.action_space.seed(_reseed(seed))
        model.env.seed(seed)
        model._last_obs = model.env.reset()

    def _on_training_end(self) -> None:
        self._validate()
        self._manifest.finished = True
        self._folder.save(self._manifest, self._chosen, None)
        self.logger.dump(self.model.num_timesteps)
        if self._progress:
            self._progress(self._recipe.settings.steps, self._recipe.settings.steps)

    def _validate(self) -> None:
        """Score the policy on the validation jobs, and keep it unless an earlier one did better."""
        recipe, manifest, steps = self._recipe, self._manifest, self.model.num_timesteps
        settings, network = recipe.settings, self.model.policy
        batched = min(_BATCHED_REPLICATIONS, settings.validation_jobs // 100)
        found = simulate(
            recipe.scenario,
            AidedPolicy(
                networks.QuickNetwork(network), *recipe.policy_aids, features=settings.features
            ),
            jobs=settings.validation_jobs,
            seed=seeds.derive("validation", manifest.seed),
            replications=batched if settings.features else None,
            threads=1,
        )
        costs = [point.mean_jobs for point in manifest.curve if point.mean_jobs is not None]
        if not costs or (found.mean_jobs is not None and found.mean_jobs <= min(costs)):
            self._chosen, manifest.chosen_steps = networks.weights(network), steps
        point = CurvePoint(steps=steps, mean_jobs=found.mean_jobs, half_width=found.half_width)
        manifest.curve.append(point)
        manifest.seconds = time.process_time() - self._started
        if found.stable:
            self.logger.record("validation/mean_jobs", found.mean_jobs)
