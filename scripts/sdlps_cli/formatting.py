"""Figures as text."""

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sdlps_gym import Cost

ALL_BUT_UNSTABLE = 4.0
"""A policy is all but unstable when it has more than this many times the jobs of the best one."""

MISS_FIGURES = {
    "Missed": "missed",
    "Goodput": "goodput",
    "Refused": "refused",
    "Timed out": "timed_out",
    "Late": "late",
}
"""The figures of an evaluation where jobs can be missed. Goodput is not a share."""
MEMORY_FIGURES = {
    "Evictions per job": "evictions",
    "Time to first token": "mean_time_to_first_token",
}
"""Those where jobs hold memory."""

GIVEN = {
    "model-free": (
        "Model-free training reads the size's moments from the workload proxy. It replays the "
        "same jobs, so it needs a simulator that can be reset to a seed."
    ),
    "interval": "The default interval tells a learner the sizes' SCV and the arrival rate.",
} | dict.fromkeys(
    ("unseen", "overload"),
    "Only the reward can use the true server: by default, through a twin under the paper's level.",
)
"""By regime, what training is given, where using the model or not says too little."""


def with_interval(value: float | None, half_width: float | None) -> str:
    """A figure to the precision that its interval supports; None is an unstable policy's."""
    if value is None:
        return "unstable"
    if not half_width:
        return f"{value:.5g}"
    places = min(max(1 - math.floor(math.log10(half_width)), 0), 12)
    return f"{value:z.{places}f} ± {half_width:.{places}f}"


def share_text(share: float, half_width: float) -> str:
    """A share in per cent, to the precision that its interval supports."""
    return with_interval(100 * share, 100 * half_width) + "%"


def cost_text(cost: "Cost", value: float, half_width: float = 0.0) -> str:
    """A long-run average of this cost: in per cent if it is a share."""
    return (share_text if cost.is_share else with_interval)(value, half_width)


def is_share(figure: str) -> bool:
    """Whether this figure of an evaluation is a share of the arrivals."""
    return figure in MISS_FIGURES.values() and figure != "goodput"


def percent(share: float | None, half_width: float | None = None) -> str:
    """A signed share in per cent, with any interval; an infinite one is an unstable policy's."""
    if share is None or math.isinf(share):
        return "" if share is None else "unstable"
    interval = f" ± {100 * half_width:.2f}" if half_width else ""
    return f"{round(100 * share, 2) + 0.0:+.2f}{interval}%"


def significant(value: float, digits: int) -> str:
    """A figure rounded to this many digits, with no exponent."""
    return f"{float(f'{value:.{digits}g}'):,.12g}"


def all_but_unstable(mean_jobs: float, least: float) -> bool:
    """Whether a cost is so far above the best policy's that a difference from it says little."""
    return mean_jobs > ALL_BUT_UNSTABLE * least


def both_figures(mean_jobs: float, other: float, least: float = math.inf) -> str:
    """Two costs side by side if either is all but unstable; empty if their difference will do.

    ``least`` is the lowest cost of any further policies.
    """
    pair = mean_jobs, other
    rough = [all_but_unstable(each, min(least, *pair)) for each in pair]
    texts = (
        f"about {significant(each, 2)}" if far else significant(each, 3)
        for each, far in zip(pair, rough, strict=True)
    )
    return " jobs against ".join(texts) if any(rough) else ""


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
        f"Observes {observations(facts['features'])}. {GIVEN.get(facts['regime'], '')}"
    ).strip()
