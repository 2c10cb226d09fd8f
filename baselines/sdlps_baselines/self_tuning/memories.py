"""Three estimates of the curve, from the last few completions to very many, and which to trust.

Each is scored by how well it predicts the next batch. On a server that stays the same the longest
wins. A slow change lets the middle one take over. The shortest is too noisy to act on, and serves
Page's CUSUM test: once it has won clearly over some run of batches, the server is another one, and
all three start again from that run alone.
"""

from typing import Annotated

from sdlps_baselines.self_tuning import curve
from sdlps_baselines.self_tuning.curve import Curve, Evidence
from sdlps_baselines.self_tuning.rungs import RUNGS
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import Fields
from sdlps_gym.compiling.jit import inline, outline

SHORT, MIDDLE, LONG, _FORMER = range(4)

# In completions.
_LENGTHS = (100.0, 3200.0, 100_000.0)
_SCORED = 1000.0
_AFTER_DOUBT = 1000.0
_YOUNG = 300.0  # since a restart, within which it may be undone
# Leads in log likelihood.
_TO_TRUST = 3.0
_TO_REPLACE = 8.0
_TO_RESTART = 8.0


class Memories(Fields):
    """The curves, shortest memory first."""

    trusted: float  # the index of one
    # Completions since the server was taken to be new. No memory reaches much further back, so that
    # what was learned from a poor start, or while the server changed, fades quickly.
    since: float
    middle_lead: float  # over the longest
    short_lead: float  # over the trusted one, since it was last behind
    run: Evidence  # of the batches since then
    curves: Annotated[list[Curve], 4]  # The last is the one that was trusted before a restart.
    can_undo: float


@inline
def trusted(memories: Memories) -> Curve:
    """The estimate to act on."""
    return memories.curves[int(memories.trusted)]


@outline
def _copy(memories: Memories, source: int, target: int) -> None:
    memories.curves[target] = memories.curves[source]


@inline
def expect_scale(memories: Memories, rung: int) -> None:
    """Have the prior expect a server as many times larger than usual as this rung's level."""
    for each in range(len(_LENGTHS)):
        memories.curves[each].straight = rung


@outline
def restart(memories: Memories, rungs: int, batch: Evidence) -> bool:
    """Forget all but a guess of the speed from this batch. One that took no time gives none."""
    count, exposure, busiest = 1.0, 0.0, 0
    for r in range(rungs):
        count, exposure = count + batch.counts[r], exposure + batch.exposures[r]
        if batch.exposures[r] > batch.exposures[busiest]:
            busiest = r
    if exposure > 0:
        if memories.since >= _YOUNG:
            _copy(memories, int(memories.trusted), _FORMER)
            memories.can_undo = 1.0
        memories.trusted, memories.since = LONG, 0.0
        memories.middle_lead = memories.short_lead = 0.0
        for each in range(len(_LENGTHS)):
            curve.start(memories.curves[each], rungs, busiest, count / exposure)
    return exposure > 0


@outline
def undo_restart(memories: Memories, rungs: int) -> bool:
    """Go back to the former curve if the restart was recent, and say whether it was.

    Jobs hang before they time out, so an outage begins by looking like a slower server.
    """
    undone = memories.can_undo > 0
    if undone:
        for each in range(len(_LENGTHS)):
            _copy(memories, _FORMER, each)
        _weaken(memories.curves[SHORT], rungs, _LENGTHS[SHORT])
        memories.since = _YOUNG
        memories.can_undo = memories.middle_lead = memories.short_lead = 0.0
    return undone


@outline
def learn(memories: Memories, rungs: int, batch: Evidence, slower: float, room: Floats) -> float:
    """Score each curve on the batch, decide which to trust, and add the batch to each.

    ``slower`` is how much larger the mean job has turned out to be than the batch assumed. If the
    server is found to have slowed down, it returns the mean level of late; and otherwise zero.
    """
    completions = curve.completions(batch.counts, rungs)
    slowed_at = _judge(memories, rungs, batch, completions, room)
    memories.since += completions
    memories.can_undo *= memories.since < _YOUNG
    for each in range(len(_LENGTHS)):
        own, length = memories.curves[each], min(_LENGTHS[each], _LENGTHS[SHORT] + memories.since)
        curve.fade(own, rungs, _kept(completions, length))
        curve.add(own, rungs, batch)
        curve.slow_down(own, rungs, slower)
        curve.refit(own, rungs, room)
    return slowed_at


@inline
def _kept(completions: float, length: float) -> float:
    """The share of a memory that outlasts a batch. One clump may be longer than all of it."""
    return max(1 - completions / length, 0.0)


@inline
def _judge(
    memories: Memories, rungs: int, batch: Evidence, completions: float, room: Floats
) -> float:
    curves, run = memories.curves, memories.run
    short = curve.log_likelihood(curves[SHORT], rungs, batch)
    middle = curve.log_likelihood(curves[MIDDLE], rungs, batch)
    long = curve.log_likelihood(curves[LONG], rungs, batch)
    memories.short_lead += short - (middle if memories.trusted == MIDDLE else long)
    memories.middle_lead = memories.middle_lead * _kept(completions, _SCORED) + middle - long
    memories.trusted = MIDDLE if memories.middle_lead > _TO_TRUST else LONG
    changed = memories.short_lead > _TO_RESTART
    slowed_at = _slowed_at(curves[MIDDLE], rungs, run, batch) if changed else 0.0
    if changed and restart(memories, rungs, batch):
        for each in range(len(_LENGTHS)):
            curve.add(curves[each], rungs, run)
            for _ in range(2):  # A new curve is far from its mode.
                curve.refit(curves[each], rungs, room)
    elif memories.middle_lead > _TO_REPLACE:
        _copy(memories, MIDDLE, LONG)
        memories.middle_lead = 0.0
        memories.since = min(memories.since, _LENGTHS[MIDDLE])
    memories.short_lead = max(memories.short_lead, 0.0)
    kept = (memories.short_lead > 0) * _kept(completions, _LENGTHS[SHORT])
    for r in range(rungs):
        run.counts[r] = kept * (run.counts[r] + batch.counts[r])
        run.exposures[r] = kept * (run.exposures[r] + batch.exposures[r])
    return slowed_at


@inline
def _slowed_at(former: Curve, rungs: int, run: Evidence, batch: Evidence) -> float:
    """The mean level of a curve's completions, if it expected more than the run and batch have."""
    levels = shortfall = 0.0
    for r in range(rungs):
        levels += former.counts[r] * RUNGS[r]
        shortfall += (run.exposures[r] + batch.exposures[r]) * former.speeds[r]
        shortfall -= run.counts[r] + batch.counts[r]
    return levels / curve.completions(former.counts, rungs) if shortfall > 0 < levels else 0.0


@outline
def doubt(memories: Memories, rungs: int) -> None:
    """Keep the curves, but weaken their evidence so that a little more can overturn them."""
    memories.since = min(memories.since, _AFTER_DOUBT)
    for each in range(len(_LENGTHS)):
        _weaken(memories.curves[each], rungs, _AFTER_DOUBT)


@inline
def _weaken(own: Curve, rungs: int, most: float) -> None:
    curve.fade(own, rungs, most / (most + curve.completions(own.counts, rungs)))
