"""From the presets and a user's overrides to the settings of a run."""

import inspect
import json
import math
import tomllib
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

from sdlps_agents.learners.names import (
    ALGORITHM_NAMES,
    INTERVAL,
    MODEL_FREE,
    REGIMES,
    suite_named,
)
from sdlps_agents.learners.networks import ALGORITHMS
from sdlps_agents.learners.settings import Settings
from sdlps_gym import Scenario, load_scenario
from sdlps_gym.model.spec import FieldError, suggest, whole_number
from sdlps_gym.scenarios.catalog import ScenarioLike

_SET_BY_TRAINING = {
    "self",
    "policy",
    "env",
    "seed",
    "tensorboard_log",
    "device",
    "_init_setup_model",
}
# Search starts a linear policy from zero, and scores it by the plain reward.
_FIXED_IN_SEARCH = {"zero_policy", "alive_bonus_offset", "policy_kwargs"}
_SEARCH_SETTINGS = ("steps", "checkpoints", "validation_jobs", "features", "decay", "episode_jobs")

_LEAST = {"verbose": 0, "learning_starts": 0, "gradient_steps": -1, "sde_sample_freq": -1}
_FRACTIONS = ("gamma", "gae_lambda", "tau", "exploration_initial_eps", "exploration_final_eps")


def _check_number(key: str, value: Any, default: Any) -> None:
    """Stable-Baselines3 checks few of its arguments, and would fail only well into a run."""
    if type(default) is int and not isinstance(value, list):
        whole_number(key, value, _LEAST.get(key, 1))
    elif type(default) is float:
        most = 1 if key in _FRACTIONS else math.inf
        if type(value) not in (int, float) or not 0 <= value <= most:
            raise FieldError(key, f"must be a number from 0 to {most}, not {value!r:.60}")


def _check_hyperparameters(settings: Settings, defaults: Mapping[str, inspect.Parameter]) -> None:
    given = settings.hyperparameters
    for key, value in given.items():
        _check_number(key, value, defaults[key].default)
    if settings.algo == "ars" and given.get("n_top") is not None:
        whole_number("n_top", given["n_top"], 1, given["n_delta"])


def _suite_regime(suite: str, algo: str, regime: str | None) -> str:
    if algo != "ppo" or regime not in (None, suite):
        key = "algo" if algo != "ppo" else "regime"
        problem = "has one preset, with ppo; for another learner, train on SdLPSUnseen-v0 yourself"
        raise FieldError(key, f"{suite!r} {problem}")
    return suite


def _regime(algo: str, regime: str | None) -> str:
    if algo not in ALGORITHM_NAMES:
        raise FieldError("algo", f"{algo!r} is unknown; {suggest(algo, ALGORITHM_NAMES)}")
    valid = REGIMES[algo]
    if regime is not None and regime not in valid:
        raise FieldError(
            "regime", f"{regime!r} is not a regime of {algo}; {suggest(regime, valid)}"
        )
    return regime or valid[0]


def _asks_at_choices(scenario: Scenario, overrides: Mapping[str, Any]) -> bool:
    """Whether a model-free PPO is to learn through ``AdmitOrWait``."""
    cost = scenario.cost
    shapeable = cost.is_mean and scenario.server.memory is None and not scenario.can_miss
    return bool(overrides.get("admit_or_wait", not (shapeable or cost.counts_misses)))


def _groups(scenario: Scenario, algo: str, regime: str, overrides: Mapping[str, Any]) -> list[str]:
    """The tables of ``presets.toml`` that apply, in order."""
    if regime == "plain":
        return ["plain"]
    if regime == INTERVAL:
        return ["plain", INTERVAL]
    if regime == MODEL_FREE:
        groups = ["plain" if algo == "ars" else "aided", MODEL_FREE]
        if algo == "ppo" and _asks_at_choices(scenario, overrides):
            groups.append("choices")
        elif algo == "ppo":
            return groups
        groups += ["threshold"] * (scenario.cost.threshold is not None)
        return groups + ["memory"] * (scenario.server.memory is not None)
    solvable = overrides.get("admit_or_hold", True) and scenario.is_markov
    exact = overrides.get("shaping", "value" if solvable else "rollout") == "value"
    groups = ["aided"] if exact else ["aided", "noisy"]
    return groups + ["guided"] * (regime == "guided")


def resolve_settings(
    scenario: ScenarioLike,
    algo: str = "ppo",
    regime: str | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Settings:
    """The preset for this scenario, algorithm and regime, with ``overrides`` on top.

    A regime says what training may know of the queue. The default is ``model-free`` for ``ars``,
    ``interval`` for ``sac``, and otherwise ``scratch``. For ``ppo`` it is ``model-free`` with a
    holding cost other than mean jobs, or with mean jobs where jobs hold memory or can be missed.
    An override names a field of ``Settings`` or an argument of the algorithm's constructor. In
    place of a scenario, ``"unseen"`` and ``"overload"`` name the presets for all servers.
    """
    overrides, queue = dict(overrides or {}), None
    if suite := suite_named(scenario):
        regime = _suite_regime(suite, algo, regime)
    else:
        queue = load_scenario(scenario)
        if algo == "ppo" and regime is None and _asks_at_choices(queue, overrides):
            regime = MODEL_FREE
        regime = _regime(algo, regime)
    defaults = inspect.signature(ALGORITHMS[algo]).parameters
    own = [key for key in Settings.model_fields if key not in ("algo", "regime", "hyperparameters")]
    theirs = sorted(defaults.keys() - _SET_BY_TRAINING)
    if algo == "ars":
        own, theirs = list(_SEARCH_SETTINGS), sorted(set(theirs) - _FIXED_IN_SEARCH)
    for key, value in overrides.items():
        if key not in own + theirs:
            raise FieldError(key, f"is not a setting of {algo}; {suggest(key, own + theirs)}")
        try:
            overrides[key] = json.loads(json.dumps(value, allow_nan=False))
        except (TypeError, ValueError):
            raise FieldError(key, f"must be finite, plain data, not {value!r:.60}") from None

    presets = tomllib.loads(files(__package__).joinpath("presets.toml").read_text())
    merged = dict(presets["all"])
    groups = _groups(queue, algo, regime, overrides) if queue else ["plain", "all-servers", regime]
    for group in groups:
        merged |= {key: value for key, value in presets[group].items() if key not in ALGORITHMS}
        merged |= presets[group].get(algo, {})
    merged |= overrides
    hyperparameters = {key: merged.pop(key) for key in theirs if key in merged}
    chosen = {"algo": algo, "regime": regime, "hyperparameters": hyperparameters}
    settings = Settings.from_dict(merged | chosen)
    _check_hyperparameters(settings, defaults)
    return settings
