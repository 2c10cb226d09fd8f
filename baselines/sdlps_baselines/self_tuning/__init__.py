"""A limiter that learns the server's curve while it runs, and lets the paper's model pick a level.

``curve`` estimates the speed at each of the ``rungs``, ``ages`` says how many completions to expect
of the jobs in service, ``memories`` notices when the server changes, and ``traffic`` follows the
arrivals. ``choice`` picks the level and ``exploring`` tries others. ``limiter`` joins them into one
rule, and ``belief`` reads what it has learned.
"""

from sdlps_baselines.self_tuning.belief import Belief
from sdlps_baselines.self_tuning.policy import SelfTuning, SelfTuningPolicy

__all__ = ["Belief", "SelfTuning", "SelfTuningPolicy"]
