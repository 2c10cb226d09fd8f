"""Everything from the top of a chain upwards, in closed form: a quasi-birth-death process."""

import math
from typing import NamedTuple

import numpy as np

from sdlps_baselines.costs import reach
from sdlps_baselines.exact.chain import Chain, NoExactMethodError
from sdlps_gym import ConvergenceError, Cost
from sdlps_gym.arrays import Floats, Ints

_LEAST_DRIFT = 1e-12  # per move; a load that only equals the capacity is unstable
_MOST_DOUBLINGS = 100
_MOST_TERMS = 30_000_000


class Block(NamedTuple):
    """The states with one N: their chances of moving to N + 1, N and N - 1, durations, and Z."""

    up: Floats
    stay: Floats
    down: Floats
    durations: Floats
    serving: Ints


class Descent(NamedTuple):
    """From each state at the top until N first falls below it.

    ``landing`` has a column for each state one job below the top.
    """

    landing: Floats
    time: Floats
    cost: Floats


def descend(chain: Chain, cost: Cost) -> Descent | None:
    """The descent from the top; None if it may never end, or its mean cost is infinite."""
    below, first = chain.starts[-3:-1]
    count = len(chain.jobs) - first
    phases = chain.serving[below:] - chain.unknown[below:] * (chain.serving.max() + 1)
    lower, upper = phases[: first - below], phases[first - below :]

    up, stay, down = np.zeros((3, count, count))
    rows, chances, moves = np.arange(count), chain.chances[first:], chain.moves[first:]
    timed = chain.unknown[first:] == 0
    up[rows, moves[:, 0] - first] = chances * timed
    stay[rows, moves[:, 0] - first] = chances * ~timed
    down[rows, np.searchsorted(upper, phases[moves[:, 1] - below])] = 1 - chances
    block = Block(up, stay, down, chain.durations[first:], chain.serving[first:])
    descent = endless_descent(block, chain.top, cost)
    return descent and descent._replace(landing=descent.landing @ (upper[:, None] == lower))


def endless_descent(block: Block, jobs: int, cost: Cost) -> Descent | None:
    """The descent from ``jobs``, if this block repeats from there on without end."""
    up, stay, down, durations, _ = block
    if not _drifts_down(up, stay, down):
        return None

    passage = _first_passage(up, stay, down)
    # With G the passage, the time t to descend solves t = duration + stay t + up (t + G t). The
    # job-time from N is N t + e, where e counts the one job more during each excursion upwards.
    system = np.eye(len(up)) - stay - up - up @ passage
    time = np.linalg.solve(system, durations).astype(float)
    if cost.is_mean:
        return Descent(passage, time, jobs * time + np.linalg.solve(system, up @ time))
    total = _descent_cost(block, np.linalg.inv(system + up).clip(0), jobs, cost)
    return None if total is None else Descent(passage, time, total)


def far_queues(ratio: float, cost: Cost, states: int) -> Ints | None:
    """The numbers of further jobs over which to sum a cost, if each is ``ratio`` times as likely.

    None if the sum is infinite.
    """
    length = reach(-math.log(max(ratio, 1e-300)), cost.growth, cost.threshold)
    if length and length * states > _MOST_TERMS:
        raise NoExactMethodError("the queue is too close to instability to sum this cost exactly")
    return None if length is None else np.arange(length)


def _descent_cost(block: Block, visits: Floats, jobs: int, cost: Cost) -> Floats | None:
    """The cost of a descent, given its mean ``visits`` U to the states with ``jobs`` jobs.

    With ``R = up U``, it visits those with j jobs more ``U R^j`` times (Neuts).
    """
    onward = block.up @ visits
    more = far_queues(np.abs(np.linalg.eigvals(onward)).max(), cost, len(onward))
    if more is None:
        return None
    terms = block.durations * cost.rate(block.serving, jobs + more[:, None] - block.serving)
    terms[-1] = np.linalg.solve(np.eye(len(onward)) - math.exp(cost.growth) * onward, terms[-1])
    while len(terms) > 1:  # Each round folds the odd terms into the even ones.
        terms[:-1:2] += terms[1::2] @ onward.T
        terms, onward = terms[::2], onward @ onward
    return visits @ terms[0]


def _drifts_down(up: Floats, stay: Floats, down: Floats) -> bool:
    """Whether N falls on average in every closed class of phases."""
    from scipy.sparse import csgraph, csr_array

    moves = up + stay + down
    count, labels = csgraph.connected_components(csr_array(moves), connection="strong")
    origins, targets = (labels[ends] for ends in np.nonzero(moves))
    for label in np.setdiff1d(np.arange(count), origins[origins != targets]):
        members = np.flatnonzero(labels == label)
        balance = moves[np.ix_(members, members)] - np.eye(len(members))
        shares = np.linalg.solve(balance.T + 1, np.ones(len(members)))
        if shares @ (down - up)[members].sum(1) <= _LEAST_DRIFT * shares @ up[members].sum(1):
            return False
    return True


def _first_passage(up: Floats, stay: Floats, down: Floats) -> Floats:
    """The phase in which N first falls by one, by logarithmic reduction."""
    identity = np.eye(len(up))
    up, down = np.hsplit(np.linalg.solve(identity - stay, np.hstack((up, down))), 2)
    passage, climbed = down, up
    for _ in range(_MOST_DOUBLINGS):
        if np.abs(climbed).max() < 1e-17:
            passage = passage.clip(0)
            return passage / passage.sum(1, keepdims=True)
        doubled = np.linalg.solve(
            identity - up @ down - down @ up, np.hstack((up @ up, down @ down))
        )
        # Rows that sum to one exactly keep nearly critical loads accurate.
        up, down = np.hsplit(doubled / doubled.sum(1, keepdims=True), 2)
        passage, climbed = passage + climbed @ down, climbed @ up
    raise ConvergenceError("the queue is too close to instability for an exact evaluation")
