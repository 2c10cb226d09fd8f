"""The algorithms and regimes by name."""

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


def uses_model(regime: str) -> bool:
    """Whether training in this regime reads the scenario's curve, rates and distributions."""
    return regime not in ("plain", MODEL_FREE, INTERVAL)
