"""The evidence that gathers between one plan and the next."""

import math

from sdlps_baselines.self_tuning import ages, curve, latencies
from sdlps_baselines.self_tuning.ages import Ages
from sdlps_baselines.self_tuning.curve import Evidence
from sdlps_baselines.self_tuning.latencies import Latencies
from sdlps_baselines.self_tuning.rungs import at_level, nearest_rung
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import Fields
from sdlps_gym.compiling.jit import inline


class Batch(Fields):
    """Its evidence comes from counting completions, from their latencies, or some from each."""

    evidence: Evidence
    events: float
    completions: float
    by_latency: float  # the share that comes from latencies
    clump: float  # the rung at which the last clump of completions began


@inline
def add_time(batch: Batch, sizes: Ages, jobs: Floats, duration: float, speeds: Floats) -> None:
    """Serve the jobs for a while. Until there are ``speeds``, which are zero, all time counts."""
    serving = int(sizes.serving)
    rung = nearest_rung(serving)
    expected = ages.serve(sizes, jobs, duration, at_level(speeds, serving))
    exposure = expected / speeds[rung] if speeds[rung] else duration
    batch.evidence.exposures[rung] += (1 - batch.by_latency) * exposure


@inline
def add_completion(
    batch: Batch, sizes: Ages, jobs: Floats, known: Latencies, latency: float, started: float
) -> None:
    """End the job that had this latency."""
    if not known.clumped:
        batch.clump = nearest_rung(int(sizes.serving))
    has_size, level = ages.finish(sizes, jobs, latency)
    batch.completions += 1
    batch.evidence.counts[int(batch.clump)] += (1 - batch.by_latency) * (has_size or not started)
    if 0 < latency < math.inf:
        latencies.observe(known, latency, level)
        rung = nearest_rung(int(level + 0.5))
        batch.evidence.counts[rung] += batch.by_latency
        batch.evidence.exposures[rung] += batch.by_latency * latency / level


@inline
def trim_first(batch: Batch, rungs: int, known: Latencies) -> None:
    """Of jobs that are alike none finishes early, so count only the time of those that have."""
    share = known.shared.mean * known.count / curve.completions(batch.evidence.exposures, rungs)
    if share < 1:
        for r in range(rungs):
            batch.evidence.exposures[r] *= share**known.weight


@inline
def empty(batch: Batch, rungs: int) -> None:
    """Begin the next batch."""
    batch.events = batch.completions = 0.0
    for r in range(rungs):
        batch.evidence.counts[r] = batch.evidence.exposures[r] = 0.0
