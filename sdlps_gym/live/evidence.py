"""What a server's refusals say about its limit: do they go with the number in service?

A request's *crowd* is the number of others that the server was working on when it was admitted.
Requests that turn out to have been refused were no load, and are taken out of it. So a server with
a limit refuses exactly the requests whose crowd is that limit, however slowly it answers, while
stray refusals fall on every crowd alike.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sdlps_gym.model.server import MAX_LEVELS

KEPT = 2 * MAX_LEVELS  # admissions
_SPANS = 8 * 2 ** np.arange(8)  # of the latest admissions, each of which is tested
_LEAST_LOSS = 0.2  # the share of the requests that a limit must cost, to be worth a cap
_OUTDATING = 12  # requests that contradict a limit, and so make older evidence for it moot
_SHORTEST_RUN, _CHANCE_OF_RUN = 8, 1e-4
_SAMPLE = 48  # requests, from which a share of refusals is taken
_STRAYS = 2  # refusals between two requests that got through


class Verdict(NamedTuple):
    """What one refusal shows, together with the requests that were admitted before it."""

    crowd: int = 0
    chance: float = 1.0  # that strays would fall so much more on this crowd and up than below it
    most_served: int = 0  # the largest crowd of a recent request that got through
    outage: bool = False  # nothing gets through, at any crowd
    scattered: bool = True  # several refusals have come between requests that got through
    share: float = 0.0  # refused, of the latest sample whose refusals have had time to come back
    mean_crowd: float = 0.0  # of that sample
    since: int = -1  # the number of its first request


class Evidence:
    """The crowds of the latest requests in order of admission, and which of them were refused.

    The order of their ends would mislead, since refusals often come back sooner than answers.
    """

    def __init__(self) -> None:
        self._crowds, self._refused = np.zeros(KEPT, np.int16), np.full(KEPT, -1)  # by number
        self.crowds = self._crowds.data
        """Where the gate writes how many others a request finds, at its number modulo ``KEPT``."""

    def refused(self, number: int, admissions: int) -> Verdict:
        """The request of this number has come back refused, after so many admissions in all."""
        if admissions - number > KEPT - _SPANS[-1]:
            return Verdict()
        self._refused[number % KEPT] = number
        self._crowds[np.arange(number + 1, admissions) % KEPT] -= 1
        latest_first = np.arange(number, max(number - _SPANS[-1], -1), -1)
        places = latest_first % KEPT
        crowds, refused = self._crowds[places], self._refused[places] == latest_first
        alone = np.count_nonzero(refused[1:-1] & ~refused[:-2] & ~refused[2:])
        verdict = Verdict(
            crowd=int(crowds[0]),
            chance=_chance(crowds >= crowds[0], refused),
            most_served=int(crowds[~refused].max(initial=0)),
            outage=_is_outage(refused),
            scattered=bool(alone >= _STRAYS),
        )
        end = min(admissions - number - 1 + _SAMPLE, _SPANS[-1])
        if end > len(refused):
            return verdict
        share, crowd = (float(each[end - _SAMPLE : end].mean()) for each in (refused, crowds))
        return verdict._replace(share=share, mean_crowd=crowd, since=number - end + 1)


def _chance(crowded: NDArray[np.bool_], refused: NDArray[np.bool_]) -> float:
    """The least over the spans in which the crowded were refused far more than the others.

    It is the chance of that very table of counts, as in Fisher's exact test. Each stray refusal
    is another try at such a table, so it is multiplied by their number.
    """
    least = 0.0
    against = np.cumsum([crowded & ~refused, refused & ~crowded], axis=1).max(axis=0)
    spans = np.unique(np.minimum(_SPANS, np.count_nonzero(against <= _OUTDATING)))
    counts = np.cumsum([crowded, crowded & refused, refused], axis=1)[:, spans - 1]
    for span, many, many_lost, lost in zip(spans.tolist(), *counts.tolist(), strict=True):
        few, few_lost = span - many, lost - many_lost
        if few and 1 - many_lost / many < (1 - _LEAST_LOSS) * (1 - few_lost / few):
            ways = _log_ways(many, many_lost) + _log_ways(few, few_lost)
            least = min(least, ways - _log_ways(span, lost))
    return math.exp(least) * (1 + np.count_nonzero(refused & ~crowded))


def _log_ways(things: int, chosen: int) -> float:
    return math.lgamma(things + 1) - math.lgamma(chosen + 1) - math.lgamma(things - chosen + 1)


def _is_outage(refused: NDArray[np.bool_]) -> bool:
    """Whether the latest were all refused, and are too many for the share of refusals before."""
    run = len(refused) if refused.all() else int(refused.argmin())
    if run < _SHORTEST_RUN:
        return False
    earlier = (refused[run : run + span] for span in _SPANS[1::3])
    share = max((np.count_nonzero(each) + 0.25) / (len(each) + 1) for each in earlier)
    return bool(share**run < _CHANCE_OF_RUN)
