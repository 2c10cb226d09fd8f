"""The evidence that gathers between one plan and the next."""

import math

from sdlps_baselines.self_tuning import ages, curve, jobs, lag, latencies
from sdlps_baselines.self_tuning.ages import Ages
from sdlps_baselines.self_tuning.curve import Evidence
from sdlps_baselines.self_tuning.jobs import Jobs
from sdlps_baselines.self_tuning.lag import Lag
from sdlps_baselines.self_tuning.latencies import Latencies
from sdlps_baselines.self_tuning.rungs import at_level, nearest_rung
from sdlps_gym.arrays import Floats
from sdlps_gym.compiling.fields import Fields
from sdlps_gym.compiling.jit import inline

# Mean jobs of service between two events, in all and for each job; any more is taken for a pause.
_LONGEST_STEP, _LONGEST_EACH = 50.0, 5.0


class Batch(Fields):
    """Its evidence comes from counting completions, from their latencies, or some from each."""

    evidence: Evidence
    events: float
    completions: float
    by_latency: float  # the share that comes from latencies
    lag: Lag  # says which rung each job is evidence of


@inline
def _pace(speeds: Floats, level: int) -> float:
    """One job's share of the speed at a level."""
    return at_level(speeds, level) / level


@inline
def add_time(
    batch: Batch, sizes: Ages, present: Jobs, rows: Floats, duration: float, speeds: Floats
) -> None:
    """Serve the jobs for a while. Until there are ``speeds``, which are zero, all time counts."""
    serving, exposures = int(present.serving), batch.evidence.exposures
    if not speeds[0]:
        exposures[nearest_rung(serving)] += duration
        return
    most = max(_LONGEST_STEP / serving, _LONGEST_EACH)
    # Jobs in a row that are credited to one level are summed first: on a shared server, all are.
    level, rung, service, exposure, expected = 0, 0, 0.0, 0.0, 0.0
    for job in range(serving):
        entry = jobs.entry(rows, job)
        if lag.credited(batch.lag, entry, serving) != level:
            exposures[rung] += exposure * expected
            level = lag.credited(batch.lag, entry, serving)
            rung, service = nearest_rung(level), min(duration * _pace(speeds, level), most)
            exposure, expected = (1 - batch.by_latency) / speeds[rung], 0.0
        chance = ages.serve(sizes, jobs.age(rows, job), service)
        expected += chance * lag.weight(batch.lag, entry, serving)
        jobs.serve(rows, job, service)
    exposures[rung] += exposure * expected


@inline
def _usual_pace(sizes: Ages, present: Jobs, rows: Floats, speeds: Floats) -> float:
    """The mean of the jobs' paces on entry, each weighted by how likely its age is to finish it."""
    total = paced = 0.0
    for job in range(int(present.serving)):
        hazard = ages.hazard(sizes, jobs.age(rows, job))
        total += hazard
        paced += hazard * _pace(speeds, jobs.entry(rows, job))
    return paced / total if total > 0 else 0.0


@inline
def add_completion(
    batch: Batch,
    sizes: Ages,
    present: Jobs,
    rows: Floats,
    known: Latencies,
    latency: float,
    speeds: Floats,
) -> None:
    """End the job that had this latency. Until there are ``speeds``, every job counts in full."""
    serving, evidence, guessing = int(present.serving), batch.evidence, not speeds[0]
    usual = _usual_pace(sizes, present, rows, speeds)
    job = jobs.finish(present, rows, latency, known.weight > 0)
    has_size = ages.finish(sizes, job.age)
    batch.completions += 1
    count = 1.0 if guessing else has_size * lag.weight(batch.lag, job.entry, serving)
    rung = nearest_rung(lag.credited(batch.lag, job.entry, serving))
    evidence.counts[rung] += (1 - batch.by_latency) * count
    if 0 < latency < math.inf:
        if job.certain and has_size and usual > 0:
            lag.observe(batch.lag, _pace(speeds, job.entry), usual)
        level = job.entry if batch.lag.lags else job.crowd
        weight = lag.weight(batch.lag, job.entry, int(job.crowd + 0.5))
        latencies.observe(known, latency, level, 1.0 if guessing else weight * job.certain)
        rung = nearest_rung(int(level + 0.5))
        evidence.counts[rung] += batch.by_latency * weight
        evidence.exposures[rung] += batch.by_latency * weight * latency / level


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
    lag.settle(batch.lag)
    for r in range(rungs):
        batch.evidence.counts[r] = batch.evidence.exposures[r] = 0.0
