"""The aids that stay with an agent, whether its scales are known or were measured."""

from collections.abc import Callable

from sdlps_agents.aids.basic import AdmitOrHold, Aid, ObservationScaling, Scales, StableLevels
from sdlps_agents.learners.settings import Settings


def policy_aids(
    settings: Settings, scales: Scales, level: Callable[[], int], fence: Callable[[], StableLevels]
) -> list[Aid]:
    """Those that the settings ask for. The starting ``level`` and ``fence`` are found on need."""
    aids: list[Aid] = []
    if settings.scaling:
        aids.append(ObservationScaling.around(scales, level(), settings.features))
    if settings.admit_or_hold:
        aids.append(AdmitOrHold(scales.max_level))
    if settings.stable_levels:
        aids.append(fence())
    return aids
