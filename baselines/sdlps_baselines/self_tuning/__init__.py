"""A limiter that learns the server's curve while it runs, and lets the paper's model pick a level.

``events`` tells what has happened, and ``traffic`` follows the arrivals. ``batches`` gathers the
evidence from the ``jobs`` in service: ``ages`` says how many completions to expect of them,
``latencies`` when they are alike, and ``lag`` which level to credit each to. ``curve`` estimates
the speed at each of the ``rungs``, and ``memories`` notices when the server changes. ``choice``
picks the level and ``exploring`` tries others.
``rule`` joins them into one rule, and ``belief`` reads what it has learned.
"""

from sdlps_baselines.self_tuning.belief import Belief
from sdlps_baselines.self_tuning.policy import SelfTuning, SelfTuningPolicy

__all__ = ["Belief", "SelfTuning", "SelfTuningPolicy"]
