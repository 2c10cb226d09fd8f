"""A limiter that learns the server's curve while it runs, and lets the paper's model pick a level.

``curve`` estimates the speed at each of the ``rungs``, ``ages`` says how many completions to expect
of the jobs in service, ``memories`` notices when the server changes, ``choice`` picks the level,
and ``limiter`` joins them. ``belief`` reads what they have learned.
"""

from sdlps_baselines.self_tuning.belief import Belief
from sdlps_baselines.self_tuning.policy import SelfTuning, SelfTuningPolicy

__all__ = ["Belief", "SelfTuning", "SelfTuningPolicy"]
