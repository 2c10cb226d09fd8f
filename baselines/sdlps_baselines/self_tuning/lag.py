"""Whether a job's speed follows the crowd in service, or stays as it was when the job entered.

On the paper's server a change of level changes the speed of every job at once. On others a job
keeps the speed that it had on entry, so the server's speed lags its level. To take either kind for
the other flatters high levels, since a job is then credited to a crowd that did not set its speed.

A job in a crowd like the one that it entered says the same on both kinds, and always counts. The
others count as far as the kind is known. Cox's partial likelihood tells the kinds apart: given that
a job finishes, only on a lagging server is it likely to be one that entered a small crowd.
"""

import math

import numpy as np

from sdlps_gym.compiling.fields import Fields
from sdlps_gym.compiling.jit import at, inline
from sdlps_gym.model.server import MAX_LEVELS

_LOGS = np.log(np.arange(MAX_LEVELS + 1).clip(1))
# The weight that a job loses for each factor of e between its two crowds, and the further loss
# while the kind is in doubt. The first stays because a real server is of neither kind exactly.
_DISCOUNT, _DISCOUNT_IN_DOUBT = 1.0, 2.5
# Leads in log likelihood: the one that ends all doubt, the most that is kept, and one job's most.
_SURE, _MOST_LEAD, _MOST_EACH = 7.0, 30.0, 1.0


class Lag(Fields):
    """What is known of the server's kind."""

    lead: float  # in log likelihood, of a speed that is fixed on entry
    # These two hold for a whole batch.
    lags: float
    discount: float


@inline
def credited(lag: Lag, entry: int, crowd: int) -> int:
    """The level that is believed to set the speed of a job."""
    return entry if lag.lags else crowd


@inline
def weight(lag: Lag, entry: int, crowd: int) -> float:
    """How far a job counts, from 0 to 1, if it entered at one level and is now at another."""
    return max(1 - lag.discount * abs(_LOGS[at(entry)] - _LOGS[at(crowd)]), 0.0)


@inline
def observe(lag: Lag, pace: float, usual: float) -> None:
    """Take in a completion, with the speed that the job would have if that were fixed on entry.

    ``usual`` is the mean of that speed over the job that would have finished on a shared server.
    """
    lead = lag.lead + min(max(math.log(pace / usual), -_MOST_EACH), _MOST_EACH)
    lag.lead = min(max(lead, -_MOST_LEAD), _MOST_LEAD)


@inline
def settle(lag: Lag) -> None:
    """Decide how to credit the jobs of the next batch."""
    lag.lags = lag.lead > 0
    lag.discount = _DISCOUNT + _DISCOUNT_IN_DOUBT * max(1 - abs(lag.lead) / _SURE, 0.0)
