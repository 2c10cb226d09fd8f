"""Each part of the self-tuning limiter alone, against theory or a plain implementation."""

import numpy as np
import pytest
from scipy.optimize import minimize

from sdlps_baselines import best_static_level, evaluate
from sdlps_baselines.self_tuning import (
    ages,
    choice,
    curve,
    exploring,
    jobs,
    lag,
    latencies,
    memories,
    traffic,
)
from sdlps_baselines.self_tuning.rungs import RUNGS, rungs_for
from sdlps_gym import TablePolicy, load_scenario
from sdlps_gym.compiling.fields import layout

COUNT = rungs_for(32)
LEVELS = RUNGS[:COUNT]
HUMP = LEVELS / (1 + 0.02 * LEVELS**2)


def new(kind):
    return np.zeros(1, layout(kind)).view(np.recarray)[0]


def room():
    return np.zeros(len(RUNGS))


def test_the_curve_is_the_posteriors_mode_and_draws_have_its_variance():
    exposures = np.where((LEVELS > 2) & (LEVELS < 15), 40.0, 0)
    counts = np.random.default_rng(0).poisson(exposures * HUMP)

    def minus_log_posterior(logs):
        gaps = np.diff(np.log(LEVELS))
        slopes, spans = np.diff(logs) / gaps, (gaps[1:] + gaps[:-1]) / 2
        squares = (np.diff(slopes) + 0.25 * spans) ** 2 / (0.25 * spans)
        prior = (slopes[0] - 0.9) ** 2 / (2 * 0.3**2) + 5.5 * np.log1p(squares / 10).sum()
        return prior + exposures @ np.exp(logs) - counts @ logs

    own = new(curve.Curve)
    own.speeds, own.counts[:COUNT], own.exposures[:COUNT] = 1.0, counts, exposures
    for _ in range(40):
        curve.refit(own, COUNT, room())
    mode = minimize(minus_log_posterior, np.log(HUMP), jac="3-point", tol=1e-9).x
    assert own.log_speeds[:COUNT] == pytest.approx(mode, abs=1e-4)

    variances = np.zeros(COUNT)
    for noise in np.eye(len(RUNGS))[:COUNT]:
        curve.draw(own, COUNT, noise, 1.0, speeds := room())
        variances += (np.log(speeds[:COUNT]) - own.log_speeds[:COUNT]) ** 2
    assert curve.log_variances(own, COUNT) == pytest.approx(variances)
    assert 1 / counts.sum() < variances[5] < 1 / counts[5] < variances[-1]


def test_ages_give_the_mean_the_scv_and_the_hazards_of_two_phase_sizes():
    quantiles = -np.log((np.arange(2000) + 0.5) / 2000)
    sizes = np.concatenate((np.tile(0.5 * quantiles, 2), 5 * quantiles[2::4]))  # mean 1, SCV 5
    own = new(ages.Ages)
    ages.start(own)
    for size in sizes:
        ages.serve(own, 0.0, size)
        ages.finish(own, size)
    own.finished = 0  # so that nothing fades
    assert ages.refresh(own) == pytest.approx(1, rel=0.01)
    assert own.scv == pytest.approx(5, rel=0.05)
    for age, hazard in ((0.1, 1.77), (8.0, 0.2)):
        assert ages.serve(own, age, 0.01) == pytest.approx(0.01 * hazard, rel=0.06)


def followed(*spells):
    """The jobs after each (number in service, duration)."""
    own, rows = new(jobs.Jobs), np.zeros(4 * jobs.WIDTH)
    for serving, duration in spells:
        jobs.follow(own, rows, serving, duration)
    return own, rows


def test_the_jobs_mend_themselves_after_the_wrong_one_was_dropped():
    # The first begins at time 0, and the second at 10. That fails, but the first is taken to go.
    own, rows = followed((1, 10.0), (2, 10.0), (1, 0.0), (2, 1.0))
    assert not jobs.finish(own, rows, 21.0, False).certain
    assert jobs.finish(own, rows, 1.0, False).certain


def test_a_jobs_crowd_is_the_harmonic_mean_over_its_service():
    own, rows = followed((1, 1.0), (4, 2.0))
    assert jobs.finish(own, rows, 3.0, True)[1:] == (1, 3 / (1 + 2 / 4), True)
    assert jobs.finish(own, rows, 2.0, True)[1:] == (2, 4, False)


def test_of_unlike_jobs_that_entered_together_each_is_as_likely_to_finish_first():
    entries = []
    for finished in range(2000):
        own, rows = followed((4, 1.0))
        own.finished = finished
        entries.append(jobs.finish(own, rows, 1.0, False).entry)
    assert np.bincount(entries)[1:] == pytest.approx(500, abs=4 * np.sqrt(2000 * 3 / 16))


@pytest.mark.parametrize(("pace", "credited"), [(2.0, 8), (0.5, 12)])
def test_a_job_whose_crowd_has_changed_counts_once_the_kind_is_known(pace, credited):
    own = new(lag.Lag)
    lag.settle(own)
    assert (lag.weight(own, 8, 8), lag.weight(own, 8, 12)) == (1, 0)
    for _ in range(20):
        lag.observe(own, pace, 1.0)
    lag.settle(own)
    assert lag.credited(own, 8, 12) == credited
    assert lag.weight(own, 8, 12) > 0.5 and lag.weight(own, 8, 100) == 0


def test_jobs_are_seen_to_be_alike_however_steeply_the_level_slows_them():
    own = new(latencies.Latencies)
    for level in np.tile([2.0, 8.0, 32.0], 10):
        latencies.observe(own, level**3, level, 1.0)
    assert own.weight == 1


@pytest.mark.parametrize(("scv", "weight"), [(0.05, 1), (1, 0), (10, 0)])
@pytest.mark.parametrize("full", [False, True])
def test_latencies_count_only_if_the_jobs_are_alike_whatever_the_level_does(scv, weight, full):
    own, sizes = new(latencies.Latencies), np.random.default_rng(0).gamma(1 / scv, scv, 300)
    # Jobs that begin together finish in order of size.
    for size, level in zip(np.sort(sizes), np.tile(np.geomspace(1, 100, 30), 10), strict=True):
        latencies.observe(own, size * level**full, level, 0.0)
    assert own.weight == weight


def feed(known, speed, batches, generator):
    """Batches of about eight completions at one rung. Returns the speed then trusted there."""
    batch = new(curve.Evidence)
    batch.exposures[5] = 8 / speed
    for _ in range(batches):
        batch.counts[5] = generator.poisson(8)
        if not known.curves[0].speeds[5]:
            memories.restart(known, COUNT, batch)
        memories.learn(known, COUNT, batch, 1.0, room())
    return known.curves[int(known.trusted)].speeds[5]


@pytest.mark.parametrize(("speed", "batches"), [(1.0, 500), (0.85, 1000), (0.4, 30)])
def test_memories_keep_a_steady_speed_and_follow_a_change(speed, batches):
    known, generator = new(memories.Memories), np.random.default_rng(0)
    feed(known, 1.0, 5000, generator)
    error = 3 / np.sqrt(8 * batches)
    assert feed(known, speed, batches, generator) == pytest.approx(speed, rel=error)
    assert (known.since > 40_000) == (speed == 1)


def test_a_clump_longer_than_a_memory_leaves_no_negative_evidence():
    known, clump = new(memories.Memories), new(curve.Evidence)
    feed(known, 1.0, 100, np.random.default_rng(0))
    clump.counts[6] = clump.exposures[6] = 2000
    memories.learn(known, COUNT, clump, 1.0, room())
    assert known.curves["counts"].min() == known.curves["exposures"].min() == 0


def test_a_recent_restart_can_be_undone_once():
    known, generator = new(memories.Memories), np.random.default_rng(0)
    feed(known, 1.0, 500, generator)
    assert not memories.undo_restart(known, COUNT)
    assert feed(known, 0.1, 10, generator) < 0.2
    assert memories.undo_restart(known, COUNT) and not memories.undo_restart(known, COUNT)
    assert feed(known, 1.0, 0, generator) == pytest.approx(1, rel=0.1)
    assert feed(known, 0.1, 100, generator) < 0.2
    assert not memories.undo_restart(known, COUNT)


def plan_for(scenario):
    plan, count = new(choice.Plan), rungs_for(scenario.max_level)
    plan.speeds[:count] = scenario.rates[RUNGS[:count].clip(max=scenario.max_level)]
    choice.allow(plan, plan.speeds, 0, count)
    choice.make_plan(plan, scenario.offered_work, 1.0, scenario.size_scv)
    return plan


@pytest.mark.parametrize(
    "name", ["paper-scv4-0.7", "paper-scv19-0.7", "paper-scv19-0.9", "database"]
)
def test_the_choice_improves_on_the_papers_static_level(name):
    scenario = load_scenario(name)
    plan, top = plan_for(scenario), scenario.max_level
    assert RUNGS[int(plan.static)] == best_static_level(scenario)
    rungs = [
        [choice.choose(plan, 1.0 * z, 1.0 * q, 0.0) for q in range(99)] for z in range(top + 1)
    ]
    table = TablePolicy(RUNGS[rungs].clip(max=top))
    assert evaluate(scenario, table).mean_jobs < evaluate(scenario, "static").mean_jobs
    assert RUNGS[choice.choose(plan, 4.0, 1e6, 0.0)] == scenario.rates.argmax()


@pytest.mark.parametrize("scv", [1, 5])
def test_traffic_has_the_rate_and_the_scv_of_its_gaps(scv):
    own, scatters = new(traffic.Traffic), []
    for gap in np.random.default_rng(0).gamma(1 / scv, scv / 3, 40_000):
        traffic.observe(own, gap, True, False)
        scatters.append(own.scatter)
    assert traffic.rate(own) == pytest.approx(3, rel=3 * np.sqrt(scv / 3000))
    assert np.mean(scatters[15_000:]) == pytest.approx(scv, rel=0.25)


def test_probes_go_down_a_flat_curve_and_stop_where_it_is_known_to_fall():
    known, top = new(memories.Memories), COUNT - 1
    known.since, own = 10_000, known.curves[memories.MIDDLE]
    known.trusted, own.speeds, own.exposures[top] = memories.MIDDLE, 1.0, 1000

    def probe(load):
        plan = new(choice.Plan)
        plan.static = top
        choice.allow(plan, own.speeds, 0, COUNT)
        return exploring.probe(known, plan, 500.0, 1.0, load, False)

    assert probe(1.2) == 0
    own.speeds[:7], own.speeds[7] = 0.5, 0.8
    assert (probe(1.2), probe(0.8)) == (7, 8)
    own.exposures[7:] = 1000
    assert probe(1.2) == exploring.NO_PROBE
