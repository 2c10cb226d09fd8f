"""The settings of a training run, as a run folder stores them."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from sdlps_agents.learners.names import INTERVAL, MODEL_FREE, SUITES
from sdlps_gym.engine.holding import with_totals
from sdlps_gym.engine.observation import feature_columns
from sdlps_gym.model.spec import Count, FieldError, Positive, Spec, suggest
from sdlps_gym.moved import moved_name
from sdlps_gym.policies.layers import ACTIVATIONS

__getattr__ = moved_name(__name__, "sdlps_agents.learners.presets", "resolve_settings")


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
    admit_or_wait: bool = False
    """Ask a model-free agent about one job at a time, and only when it has a choice."""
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
    on_entry: float = Field(default=0.0, ge=0, le=1)
    """For an agent for all servers, the share of its servers that are of the kind ``on-entry``."""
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
        if (self.regime in SUITES or self.admit_or_wait) and self.activation not in ACTIVATIONS:
            problem = f"must be one that runs compiled; {suggest(self.activation, ACTIVATIONS)}"
            raise FieldError("policy_kwargs.activation_fn", problem)
        if self.regime == INTERVAL:
            with_totals(self.features)
        elif self.interval or self.normaliser:
            key = "interval" if self.interval else "normaliser"
            raise FieldError(key, "belongs to the regime 'interval'")
        if self.admit_or_wait:
            self._check_choices()
        elif self.regime == MODEL_FREE and (self.varied_starts or self.shaping != "none"):
            key = "varied_starts" if self.varied_starts else "shaping"
            raise FieldError(key, "needs the model of the queue; use the regime 'scratch'")
        if self.on_entry and self.regime not in SUITES:
            raise FieldError("on_entry", "belongs to an agent for all servers")
        if self.twin and self.regime not in (MODEL_FREE, *SUITES):
            raise FieldError("twin", "belongs to the regime 'model-free'")
        if self.algo == "dqn" and self.warm_start:
            raise FieldError("warm_start", "does not apply to dqn, which has no policy network")
        return self

    def _check_choices(self) -> None:
        if (self.algo, self.regime) != ("ppo", MODEL_FREE):
            raise FieldError("admit_or_wait", "belongs to ppo in the regime 'model-free'")
        clashes = {
            "admit_or_hold": self.admit_or_hold,
            "stable_levels": self.stable_levels,
            "twin": self.twin,
            "warm_start": self.warm_start,
            "shaping": self.shaping != "none",
            "scaling": not self.scaling,
            "centring": not self.centring,
        }
        for key in filter(clashes.get, clashes):
            raise FieldError(key, "can be changed only with admit_or_wait=false")
        for name in {"last_event", "completions", "speed"}.intersection(self.features):
            problem = "changes with each admission, which admit_or_wait cannot foresee"
            raise FieldError("features", f"{name!r} {problem}; give admit_or_wait=false")
