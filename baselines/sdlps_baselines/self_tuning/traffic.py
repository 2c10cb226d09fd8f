"""The arrivals: their rate, how bursty they are, whether a burst is on, and those turned away."""

from sdlps_baselines.self_tuning.curve import FORGOTTEN
from sdlps_gym.compiling.fields import Fields
from sdlps_gym.compiling.jit import inline

# How many arrivals each estimate remembers.
_RATE_MEMORY = 1500.0
_SURGE_MEMORY = 100.0
_SCV_MEMORY = 5000.0
_DEVIATIONS = 3.0  # of the rate, that bursts can explain
_FEWEST = 20.0  # arrivals that give a rate to measure gaps by
_LONGEST_GAP = 20.0  # mean gaps; an idle spell counts as no more
# A surge or a batch is a backlog to clear, and says little of the arrivals to come. So the surplus
# is held to what gaps of this SCV would seldom pass.
_HIGHEST_SCV = 12.0
_MOST_SURPLUS = 2 * (_HIGHEST_SCV * _SURGE_MEMORY / 2) ** 0.5
_LOSS_MEMORY = 100.0  # completions
_FEW_LOSSES = 3.0  # in that many


class Traffic(Fields):
    """What is known of the arrivals."""

    arrivals: float
    time: float  # that those took
    surplus: float  # of the latest arrivals, over what the rate would have brought
    scatter: float  # the SCV of independent gaps under which the surplus would vary as much
    lost: float  # jobs that lately left the line unserved


@inline
def observe(traffic: Traffic, duration: float, arrived: bool, backlog: bool) -> None:
    """Let this much time pass, perhaps up to an arrival. With a ``backlog`` it was not idle."""
    settled = traffic.arrivals > _FEWEST and traffic.time > 0
    if settled:
        duration = duration if backlog else min(duration, _LONGEST_GAP / rate(traffic))
        traffic.surplus = max(traffic.surplus - duration * rate(traffic), -_MOST_SURPLUS)
    traffic.time += duration
    if arrived:
        traffic.arrivals = traffic.arrivals * (1 - 1 / _RATE_MEMORY) + 1
        traffic.time *= 1 - 1 / _RATE_MEMORY
    if arrived and settled:
        traffic.surplus = min(traffic.surplus * (1 - 1 / _SURGE_MEMORY) + 1, _MOST_SURPLUS)
        traffic.scatter += (2 * traffic.surplus**2 / _SURGE_MEMORY - traffic.scatter) / _SCV_MEMORY


@inline
def count_losses(traffic: Traffic, turned_away: bool, finished: bool) -> None:
    """Follow the jobs that a longer line would still hold."""
    traffic.lost += turned_away
    if finished:
        traffic.lost *= (1 - 1 / _LOSS_MEMORY) * (traffic.lost > FORGOTTEN)


@inline
def is_losing(traffic: Traffic) -> bool:
    """Whether the line is turning jobs away, more than now and then."""
    return traffic.lost > _FEW_LOSSES


@inline
def rate(traffic: Traffic) -> float:
    """Arrivals per unit time, once some time has passed."""
    return max(traffic.arrivals, 1.0) / traffic.time


@inline
def scv(traffic: Traffic) -> float:
    """How variable the arrivals are over some hundred jobs; never less than Poisson's one."""
    return min(max(traffic.scatter, 1.0), _HIGHEST_SCV)


@inline
def lasting_rate(traffic: Traffic) -> float:
    """The rate, less what bursts may have added to it for now."""
    return rate(traffic) / (1 + _DEVIATIONS * ((scv(traffic) - 1) / (2 * _RATE_MEMORY)) ** 0.5)


@inline
def surge(traffic: Traffic) -> float:
    """The recent surplus of arrivals, as far as it is a burst and not chance."""
    return max(traffic.surplus, 0.0) * (1 - 1 / scv(traffic))
