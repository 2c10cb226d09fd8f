"""Figures as text."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

SEARCH_NOTE = (
    "ars searches over whole episodes. It needs a simulator that can be reset to a seed, and about "
    "a thousand times the steps of an agent that learns from each step."
)


def with_interval(value: float | None, half_width: float | None) -> str:
    """A figure to the precision that its interval supports; None is an unstable policy's."""
    if value is None:
        return "unstable"
    if not half_width:
        return f"{value:.5g}"
    places = min(max(1 - math.floor(math.log10(half_width)), 0), 12)
    return f"{value:z.{places}f} ± {half_width:.{places}f}"


def percent(share: float | None, half_width: float | None = None) -> str:
    """A signed share in per cent, with any interval; an infinite one is an unstable policy's."""
    if share is None or math.isinf(share):
        return "" if share is None else "unstable"
    interval = f" ± {100 * half_width:.2f}" if half_width else ""
    return f"{round(100 * share, 2) + 0.0:+.2f}{interval}%"


def observations(features: Iterable[str]) -> str:
    """What a policy with these features sees. Those that no real controller has are marked."""
    from sdlps_gym.engine.observation import PRIVILEGED

    marked = (f"{name} (privileged)" if name in PRIVILEGED else name for name in features)
    return ", ".join(("Z", "Q", *marked))


def training_facts(policy: Any) -> dict[str, Any] | None:
    """How one of our agents was trained, as plain data; None for any other policy."""
    if not hasattr(policy, "uses_model"):
        return None
    how = {key: getattr(policy.settings, key) for key in ("algo", "regime", "features")}
    return how | {key: getattr(policy, key) for key in ("uses_model", "steps", "events", "seconds")}


def training_text(facts: Mapping[str, Any]) -> str:
    """``training_facts``, as the sentences that belong beside the agent's figure."""
    events = f" ({facts['events']:,} events)" if facts["events"] != facts["steps"] else ""
    return (
        f"Trained by {facts['algo']} ({facts['regime']}), "
        f"{'with' if facts['uses_model'] else 'without'} the model of the queue, in "
        f"{facts['steps']:,} steps{events} and {facts['seconds']:.0f} s. "
        f"Observes {observations(facts['features'])}. {SEARCH_NOTE * (facts['algo'] == 'ars')}"
    ).strip()
