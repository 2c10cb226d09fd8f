"""The settings of a training run: a preset, with the user's overrides."""

import inspect
import json
import math
import tomllib
from collections.abc import Mapping
from importlib.resources import files
from typing import Any, Literal, Self

from pydantic import Field, model_validator
from sb3_contrib import ARS
from stable_baselines3 import A2C, DQN, PPO, SAC

from sdlps_agents.learners.names import ALGORITHM_NAMES, INTERVAL, MODEL_FREE, REGIMES
from sdlps_gym import load_scenario
from sdlps_gym.engine.holding import with_totals
from sdlps_gym.engine.observation import feature_columns
from sdlps_gym.model.spec import Count, FieldError, Positive, Spec, suggest, whole_number
from sdlps_gym.scenarios.catalog import ScenarioLike

ALGORITHMS: dict[str, Any] = {"ppo": PPO, "dqn": DQN, "a2c": A2C, "ars": ARS, "sac": SAC}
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
    regime: Literal["scratch", "guided", "plain", "model-free", "interval"]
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
    """Pay a model-free agent what it saves against its starting level on the same seed."""
    interval: Positive | None = None
    """The length of a step in the regime ``interval``, if not the environment's default."""
    normaliser: dict[Literal["clip_obs", "clip_reward"], Positive] = Field(default_factory=dict)
    """In that regime, arguments of ``VecNormalize`` besides ``gamma``, which is the learner's."""
    hyperparameters: dict[str, Any]
    """Arguments of the algorithm's constructor."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        feature_columns(self.features, 1)
        defaults = inspect.signature(ALGORITHMS[self.algo]).parameters
        for key, value in self.hyperparameters.items():
            if key in defaults:
                _check_number(key, value, defaults[key].default)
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
        if self.regime in ("plain", INTERVAL) and aided:
            problem = f"{self.regime!r} takes no aids; use 'scratch' and switch some off"
            raise FieldError("regime", problem)
        if self.regime == INTERVAL:
            with_totals(self.features)
        elif self.interval or self.normaliser:
            key = "interval" if self.interval else "normaliser"
            raise FieldError(key, "belongs to the regime 'interval'")
        if self.regime == MODEL_FREE and (self.varied_starts or self.shaping != "none"):
            key = "varied_starts" if self.varied_starts else "shaping"
            raise FieldError(key, "needs the model of the queue; use the regime 'scratch'")
        if self.twin and self.regime != MODEL_FREE:
            raise FieldError("twin", "belongs to the regime 'model-free'")
        if self.algo == "ars" and self.hyperparameters.get("n_top") is not None:
            whole_number("n_top", self.hyperparameters["n_top"], 1, self.hyperparameters["n_delta"])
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
    """
    regime = _regime(algo, regime)
    overrides = dict(overrides or {})
    own = [key for key in Settings.model_fields if key not in ("algo", "regime", "hyperparameters")]
    theirs = sorted(inspect.signature(ALGORITHMS[algo]).parameters.keys() - _SET_BY_TRAINING)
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
    return Settings.from_dict(merged | chosen)
