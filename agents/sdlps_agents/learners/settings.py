"""The settings of a training run: a preset, with the user's overrides."""

import inspect
import json
import math
import tomllib
from collections.abc import Mapping
from importlib.resources import files
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from sdlps_agents.learners.names import (
    ALGORITHM_NAMES,
    INTERVAL,
    MODEL_FREE,
    REGIMES,
    SUITES,
    suite_named,
)
from sdlps_gym import load_scenario
from sdlps_gym.engine.holding import with_totals
from sdlps_gym.engine.observation import feature_columns
from sdlps_gym.model.spec import Count, FieldError, Positive, Spec, suggest, whole_number
from sdlps_gym.policies.layers import ACTIVATIONS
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


class Settings(Spec):
    """Everything but the scenario and the seed that decides what a run learns."""

    algo: Literal["ppo", "dqn", "a2c", "ars", "sac"]
    regime: Literal["scratch", "guided", "plain", "model-free", "interval", "unseen", "overload"]
    steps: Count
    """Environment steps in all, rounded up to whole rollouts."""
    envs: Count = Field(le=65_536)
    checkpoints: Count
    """How often the policy is validated and saved. Episodes start afresh after each."""
    validation_jobs: Count = Field(ge=1000)
    features: tuple[str, ...] = ()
    scaling: bool
    """Scale observations and rewards."""
    admit_or_hold: bool
    stable_levels: bool
    centring: bool
    """Centre the rewards, if they are not shaped; shaped ones are centred already."""
    shaping: Literal["value", "rollout", "none"]
    warm_start: bool
    """Begin by imitating the reference policy: the best static level or, if guided, diffusion."""
    varied_starts: bool
    """Begin episodes in random states, long queues among them."""
    decay: bool
    """Lower the learning rate linearly to zero; in a search, lower it and the noise in part."""
    episode_jobs: Count = Field(default=20_000, ge=100)
    """The arrivals in an episode on which a model-free run tries a level or a candidate."""
    twin: bool = False
    """Pay a model-free agent what it saves against its starting level on the same seed.

    For an agent for all servers, it chooses the environment's reward ``twin`` over ``plain``.
    """
    interval: Positive | None = None
    """The length of a step in the regime ``interval``, if not the environment's default."""
    normaliser: dict[Literal["clip_obs", "clip_reward"], Positive] = Field(default_factory=dict)
    """In that regime, arguments of ``VecNormalize`` besides ``gamma``, which is the learner's."""
    hyperparameters: dict[str, Any]
    """Arguments of the algorithm's constructor."""

    @property
    def activation(self) -> str:
        """The name of what follows each hidden layer of an actor-critic."""
        shape = self.hyperparameters.get("policy_kwargs")
        return shape.get("activation_fn", "Tanh") if isinstance(shape, dict) else "Tanh"

    @model_validator(mode="after")
    def _check(self) -> Self:
        feature_columns(self.features, 1)
        if self.shaping == "value" and not self.admit_or_hold:
            raise FieldError("shaping", "'value' needs admit_or_hold; try 'rollout'")
        aids = (
            self.scaling,
            self.admit_or_hold,
            self.stable_levels,
            self.centring,
            self.warm_start,
        )
        aided = any(aids) or self.varied_starts or self.shaping != "none"
        if self.regime in ("plain", INTERVAL, *SUITES) and aided:
            problem = f"{self.regime!r} takes no aids; use 'scratch' and switch some off"
            raise FieldError("regime", problem)
        if self.regime in SUITES and self.features != ("completions",):
            raise FieldError("features", "an agent for all servers sees only 'completions'")
        if self.regime in SUITES and self.activation not in ACTIVATIONS:
            problem = f"must be one that runs compiled; {suggest(self.activation, ACTIVATIONS)}"
            raise FieldError("policy_kwargs.activation_fn", problem)
        if self.regime == INTERVAL:
            with_totals(self.features)
        elif self.interval or self.normaliser:
            key = "interval" if self.interval else "normaliser"
            raise FieldError(key, "belongs to the regime 'interval'")
        if self.regime == MODEL_FREE and (self.varied_starts or self.shaping != "none"):
            key = "varied_starts" if self.varied_starts else "shaping"
            raise FieldError(key, "needs the model of the queue; use the regime 'scratch'")
        if self.twin and self.regime not in (MODEL_FREE, *SUITES):
            raise FieldError("twin", "belongs to the regime 'model-free'")
        if self.algo == "dqn" and self.warm_start:
            raise FieldError("warm_start", "does not apply to dqn, which has no policy network")
        return self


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


def resolve_settings(
    scenario: ScenarioLike,
    algo: str = "ppo",
    regime: str | None = None,
    overrides: Mapping[str, Any] | None = None,
) -> Settings:
    """The preset for this scenario, algorithm and regime, with ``overrides`` on top.

    The default regime is ``scratch``, ``model-free`` for ``ars``, or ``interval`` for ``sac``. An
    override names a field of ``Settings`` or an argument of the algorithm's constructor.
    In place of a scenario, ``"unseen"`` and ``"overload"`` name the presets for all servers.
    """
    from sdlps_agents.learners.networks import ALGORITHMS  # Opening a stored run needs no torch.

    suite = suite_named(scenario)
    regime = _suite_regime(suite, algo, regime) if suite else _regime(algo, regime)
    defaults = inspect.signature(ALGORITHMS[algo]).parameters
    overrides = dict(overrides or {})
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
    groups = ["plain"]
    if regime == MODEL_FREE:
        groups = ["plain" if algo == "ars" else "aided", MODEL_FREE]
    elif regime == INTERVAL:
        groups.append(INTERVAL)
    elif suite:
        groups += ["all-servers", suite]
    elif regime != "plain":
        solvable = overrides.get("admit_or_hold", True) and load_scenario(scenario).is_markov
        merged["shaping"] = "value" if solvable else "rollout"
        exact = overrides.get("shaping", merged["shaping"]) == "value"
        groups = ["aided"] if exact else ["aided", "noisy"]
    if regime == "guided":
        groups.append("guided")
    for group in groups:
        merged |= {key: value for key, value in presets[group].items() if key not in ALGORITHMS}
        merged |= presets[group].get(algo, {})
    merged |= overrides
    hyperparameters = {key: merged.pop(key) for key in theirs if key in merged}
    chosen = {"algo": algo, "regime": regime, "hyperparameters": hyperparameters}
    settings = Settings.from_dict(merged | chosen)
    _check_hyperparameters(settings, defaults)
    return settings
