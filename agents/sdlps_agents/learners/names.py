"""The algorithms, regimes and costs by name."""

from sdlps_gym import Cost

MODEL_FREE, INTERVAL = "model-free", "interval"

REGIMES = {
    "ppo": ("scratch", "guided", "plain", MODEL_FREE, INTERVAL),
    "dqn": ("scratch", "guided", "plain"),
    "a2c": ("scratch", "guided", "plain"),
    "ars": (MODEL_FREE,),
    "sac": (INTERVAL,),
}
"""The regimes of each algorithm; the first is its default."""

ALGORITHM_NAMES = tuple(REGIMES)

SUITES = {"unseen": "jobs", "overload": "missed"}
"""The regimes that train one agent for all servers, each with its objective."""


def suite_named(scenario: object) -> str | None:
    """The suite that is named in a scenario's place, if one is."""
    return scenario if isinstance(scenario, str) and scenario in SUITES else None


def cost_key(cost: Cost) -> str:
    """The key of this cost in a learning curve, and in the logs."""
    return "mean_jobs" if cost.is_mean else "missed" if cost.counts_misses else "cost"


def uses_model(regime: str) -> bool:
    """Whether training in this regime reads the scenario's curve, rates and distributions."""
    return regime not in ("plain", MODEL_FREE, INTERVAL)
