"""From a scenario and settings to the aids, reference policy and learner of a run."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from sdlps_agents.aids.basic import (
    Aid,
    AidedPolicy,
    RewardCentring,
    RewardScaling,
    StableLevels,
)
from sdlps_agents.aids.shaping import RolloutShaping, ValueShaping
from sdlps_agents.learners import networks
from sdlps_agents.learners.names import INTERVAL, MODEL_FREE, cost_key
from sdlps_agents.learners.settings import Settings
from sdlps_agents.static_cost import static_figures
from sdlps_agents.training.base import BaseRecipe
from sdlps_agents.training.choices import ChoiceRecipe
from sdlps_agents.training.generalist import GeneralistRecipe
from sdlps_agents.training.interval import IntervalRecipe
from sdlps_agents.training.model_free import ModelFreeRecipe
from sdlps_agents.training.policy_aids import policy_aids
from sdlps_agents.vec_env import as_vec_env
from sdlps_baselines import make_baseline
from sdlps_gym import (
    Estimate,
    Evaluation,
    Hold,
    Scenario,
    SdLPSIntervalVectorEnv,
    SdLPSVectorEnv,
    seeds,
    simulate,
)
from sdlps_gym.model.spec import FieldError
from sdlps_gym.policies.holds import chosen_hold
from sdlps_gym.simulation.episodes import CompiledEpisodes, HeldEpisodes

_BATCH: dict[str, Any] = {"autoreset_mode": "same_step", "threads": 1}
_BATCHED_REPLICATIONS = 256  # A network that cannot be compiled is cheaper to ask in large batches.


class Recipe(BaseRecipe):
    """What a run may know in advance. Only the ``guided`` regime ever solves the diffusion."""

    def __init__(self, scenario: Scenario, settings: Settings, seed: int = 0) -> None:
        self.scenario, self.settings, self._seed = scenario, settings, seed
        self.cost_name = cost_key(scenario.cost)

    @cached_property
    def _static(self) -> Any:
        return make_baseline("static-tuned", self.scenario)

    @property
    def _level(self) -> int:
        return int(self._static.levels[0, 0])

    @cached_property
    def _usual(self) -> Evaluation:
        return static_figures(self.scenario, self._static)

    @cached_property
    def reference(self) -> Any:
        """The policy that a warm start imitates and that value shaping measures against."""
        guided = self.settings.regime == "guided"
        return make_baseline("diffusion", self.scenario) if guided else self._static

    @cached_property
    def policy_aids(self) -> list[Aid]:
        """The aids that stay with the agent."""
        return policy_aids(self.settings, self.scenario, lambda: self._level, self._fence)

    def _fence(self) -> StableLevels:
        return StableLevels.around(self.scenario, self._level)

    def _reward_aids(self) -> list[Aid]:
        scenario, settings = self.scenario, self.settings
        aids: list[Aid] = []
        if settings.shaping == "value":
            aids.append(ValueShaping(scenario, self.reference))
        elif settings.shaping == "rollout":
            aids.append(RolloutShaping(self.reference))
        elif settings.centring:
            aids.append(RewardCentring(self._usual.cost or 1.0))
        if settings.scaling:
            # The mean cost of a job, and more where rewards are noisy, keeps returns near one.
            per_job = (self._usual.cost or 1.0) / scenario.arrival_rate
            aids.append(RewardScaling(per_job * (30 if settings.shaping == "none" else 1)))
        return aids

    def start(self, generator: np.random.Generator) -> dict[str, Any]:
        """Options for the reset of a training episode."""
        options = _any_row(self.scenario)
        if self.settings.varied_starts:
            if self.scenario.server.memory is None:  # Jobs that hold memory begin in the line.
                levels = self._fence()
                options["in_service"] = generator.integers(levels.lowest, levels.highest + 1)
            usual = max(self._usual.mean_jobs or 1.0, self.scenario.cost.threshold or 0)
            most = line.max_waiting if (line := self.scenario.line) else np.inf
            options["waiting"] = int(min(generator.exponential(usual), most))
        return options

    def plain_env(self) -> SdLPSVectorEnv:
        """The batch of training environments, without aids."""
        count, features = self.settings.envs, self.settings.features
        return SdLPSVectorEnv(count, self.scenario, features, self.start, **_BATCH)

    def model(self) -> Any:
        """The untrained learner."""
        env = as_vec_env(self.plain_env(), *self._reward_aids(), *self.policy_aids)
        return networks.build_model(self.settings, env)

    def validate(self, policy: AidedPolicy) -> Estimate | None:
        """The cost on jobs that training does not use; None if it is unstable."""
        jobs, batched = self.settings.validation_jobs, policy.features and not policy.compiled()
        found = simulate(
            self.scenario,
            policy,
            jobs=jobs,
            seed=seeds.derive("validation", self._seed),
            replications=min(_BATCHED_REPLICATIONS, jobs // 100) if batched else None,
            threads=1,
        )
        return None if found.cost is None else Estimate(found.cost, found.cost_half_width or 0)


def _any_row(scenario: Scenario) -> dict[str, Any]:
    return {"trace_row": "random"} if scenario.arrivals.from_trace else {}


AnyRecipe = Recipe | ModelFreeRecipe | IntervalRecipe | GeneralistRecipe


def _require_reward_alone(scenario: Scenario, settings: Settings) -> None:
    in_jobs = settings.centring or settings.varied_starts or settings.shaping != "none"
    if in_jobs or settings.regime not in ("plain", INTERVAL, MODEL_FREE):
        raise FieldError(
            "regime",
            f"{settings.regime!r} shapes {settings.algo}'s rewards by a model of the mean number "
            f"of jobs, and the cost on {scenario.name} is the share missed; use --algo ppo "
            "--regime interval, or --algo ars",
        )


def make_recipe(scenario: Scenario, settings: Settings, seed: int) -> AnyRecipe:
    """The recipe of the settings' regime. No kind gets the held-out part of a trace."""
    if scenario.cost.counts_misses:
        _require_reward_alone(scenario, settings)
    queue = scenario.for_training()
    environment = queue, settings.features, _any_row(queue)
    if settings.regime == MODEL_FREE:
        batch = partial(SdLPSVectorEnv, settings.envs, *environment, **_BATCH)
        kind = ChoiceRecipe if settings.admit_or_wait else ModelFreeRecipe
        return kind(CompiledEpisodes(*environment), batch, settings, seed, queue.cost)
    if settings.regime == INTERVAL:
        hold = chosen_hold(Hold(settings.interval), settings.features, False)
        episodes = HeldEpisodes(*environment, hold) if hold else CompiledEpisodes(*environment)
        timed = partial(
            SdLPSIntervalVectorEnv,
            settings.envs,
            *environment,
            interval=settings.interval,
            **_BATCH,
        )
        return IntervalRecipe(episodes, timed, settings, seed, queue.cost)
    return Recipe(queue, settings, seed)
