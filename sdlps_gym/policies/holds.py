"""Policies that were trained at intervals: whether each holds its level, or answers every event."""

from collections.abc import Sequence
from typing import Any

from sdlps_gym.engine.holding import TOTALS_FEATURE, Hold
from sdlps_gym.model.spec import FieldError, require_number


def hold_of(policy: Any) -> Hold | None:
    """How long the policy holds each level; None if it is asked at every event."""
    hold = getattr(policy, "hold", None)
    return hold if isinstance(hold, Hold) else None


def chosen_hold(
    trained: Hold | None, features: Sequence[str], hold: bool, interval: float | None = None
) -> Hold | None:
    """The hold that a user's options ask for, of a model that was ``trained`` with this one."""
    if not isinstance(hold, bool):
        raise FieldError("hold", f"must be true or false, not {hold!r:.60}")
    if trained is None and (hold or interval is not None):
        raise FieldError("hold", "is for models that were trained on SdLPSInterval-v0")
    if interval is not None:
        require_number("interval", interval, positive=True)
        return Hold(interval)
    return trained if hold or TOTALS_FEATURE in features else None


def held_form(policy: Any) -> Any:
    """For a policy that was trained at intervals but answers every event: the same one, held."""
    trained = isinstance(getattr(policy, "trained_hold", None), Hold)
    return policy.held() if trained and not hold_of(policy) else None


def hold_remark(hold: Hold | None) -> str:
    """For the note of a policy that was trained at intervals: how it is run."""
    if hold is None:
        return "Trained at intervals, and asked at every event; hold=true holds its level instead."
    length = "each interval" if hold.interval is None else f"intervals of {hold.interval:g}"
    return f"Its level is held for {length}."
