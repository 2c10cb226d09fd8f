"""Training: learn, validate at checkpoints, keep the best, and resume after any interruption."""

import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

import gymnasium
import torch
from stable_baselines3.common.logger import Logger, TensorBoardOutputFormat
from torch.distributions import Distribution

from sdlps_agents.callbacks import MeanJobsLogger
from sdlps_agents.learners.names import INTERVAL, suite_named
from sdlps_agents.learners.presets import resolve_settings
from sdlps_agents.learners.settings import Settings
from sdlps_agents.learners.state import restore_training_state, section
from sdlps_agents.stored.agent import load_agent
from sdlps_agents.stored.run_folder import Manifest, RunFolder, describe_aids
from sdlps_agents.training.checkpoints import Checkpoints, reseed
from sdlps_agents.training.generalist import GeneralistRecipe
from sdlps_agents.training.interval import IntervalRecipe
from sdlps_agents.training.recipe import AnyRecipe, make_recipe
from sdlps_agents.training.rehearsal import rehearse
from sdlps_agents.training.warm_start import imitate
from sdlps_gym import InputError, Scenario, load_scenario, seeds
from sdlps_gym.scenarios.catalog import ScenarioLike
from sdlps_gym.simulation.plans import Progress
from sdlps_gym.storage.files import PathLike
from sdlps_gym.storage.versioned import library_versions


def train(
    scenario: ScenarioLike,
    out: PathLike,
    *,
    algo: str = "ppo",
    regime: str | None = None,
    seed: int = 0,
    overrides: Mapping[str, Any] | None = None,
    tensorboard: bool = False,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Any:
    """Train an agent into the folder ``out``, on one thread, and return its best checkpoint.

    The same call resumes an unfinished run, with the result that it would have had, and returns at
    once from a finished one. A folder that holds anything else needs ``overwrite``. Like
    Stable-Baselines3 itself, this reseeds the global generators of numpy and torch.

    The result is an ``Agent``. In place of a scenario, ``"unseen"`` or ``"overload"`` trains a
    ``Generalist`` on random servers (domain randomisation). ``resolve_settings`` explains
    ``regime`` and ``overrides``.
    """
    started = time.process_time()
    queue = None if suite_named(scenario) else load_scenario(scenario)
    settings = resolve_settings(queue or scenario, algo, regime, overrides)
    first_seed = seeds.derive("training", seed)
    if tensorboard and not find_spec("tensorboard"):
        raise InputError("tensorboard: is not installed; install the package's tensorboard extra")
    folder, checkpoint = RunFolder(out), None
    if not overwrite and (earlier := _earlier_run(folder, queue, settings, seed)):
        if earlier.finished:
            return load_agent(out)
        checkpoint = folder.checkpoint()

    with _lean_torch():
        recipe = make_recipe(queue, settings, seed) if queue else GeneralistRecipe(settings, seed)
        if settings.algo != "ars" and settings.hyperparameters.keys() & set(overrides or ()):
            rehearse(settings, recipe.model())
        reseed(first_seed)
        model = recipe.model()
        if settings.regime == INTERVAL or not queue:
            # `learn` would make this reset with no seed, and the normaliser would count it.
            model.env.seed(first_seed)
            model._last_obs = model.env.reset()
        if checkpoint:
            manifest, state = checkpoint
            restore_training_state(model, state)
            model.num_timesteps, chosen = (
                manifest.curve[-1].steps,
                section("chosen", state),
            )
        else:
            manifest, chosen = _new_manifest(queue, recipe, model, seed), {}
            folder.begin(manifest, queue)
            if settings.warm_start and not isinstance(recipe, IntervalRecipe | GeneralistRecipe):
                imitate(model.policy, recipe, first_seed)

        logs = [TensorBoardOutputFormat(str(folder.log_folder))] if tensorboard else []
        model.set_logger(Logger(None, list(logs)))
        keeper = Checkpoints(recipe, folder, manifest, chosen, started, progress)
        try:
            callbacks = (
                [keeper, MeanJobsLogger()] if tensorboard and settings.algo != "ars" else keeper
            )
            model.learn(settings.steps - model.num_timesteps, callbacks, reset_num_timesteps=False)
        finally:
            model.logger.close()
    for remark in manifest.remarks:
        warnings.warn(remark, stacklevel=2)
    return load_agent(out)


def _earlier_run(
    folder: RunFolder, scenario: Scenario | None, settings: Settings, seed: int
) -> Manifest | None:
    """The manifest of this very run, if the folder has it; an error if it holds anything else."""
    advice = "choose another folder, or replace it with --force (overwrite=True in Python)"
    if not folder.manifest_file.exists():
        if folder.path.is_file() or any(folder.path.glob("[!.]*")):
            raise InputError(f"{folder.path}: exists and is not a run folder; {advice}")
        return None
    manifest = folder.manifest()
    differences = {
        "another scenario": manifest.scenario_fingerprint != (scenario and scenario.fingerprint()),
        "another seed": manifest.seed != seed,
        "other settings": manifest.settings != settings,
    }
    for difference, found in differences.items():
        if found:
            raise InputError(f"{folder.path}: holds a run with {difference}; {advice}")
    return manifest


def _new_manifest(scenario: Scenario | None, recipe: AnyRecipe, model: Any, seed: int) -> Manifest:
    return Manifest(
        scenario_fingerprint=scenario.fingerprint() if scenario else None,
        settings=recipe.settings,
        seed=seed,
        versions=library_versions(),
        inputs=model.observation_space.shape[0],
        actions=gymnasium.spaces.flatdim(model.action_space),
        preparation_steps=recipe.preparation_steps,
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
