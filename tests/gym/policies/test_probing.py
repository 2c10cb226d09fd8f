"""Users' policies: only a function of Z and Q becomes a table, and each gets its own figure."""

import functools
import gc
import itertools
import random
import re
import sys
import time
from collections import defaultdict, deque

import numpy as np
import pytest
from queue_cases import queue, replay

from sdlps_gym import InputError, SdLPSEnv, SdLPSVectorEnv, TablePolicy, simulate, tabulate
from sdlps_gym.policies import resolving
from sdlps_gym.policies.adapting import as_policy
from sdlps_gym.policies.resolving import resolve
from sdlps_gym.seeds import replication_seed
from sdlps_gym.simulation.pipeline import simulate_many

RARELY = 1e-4
TOTALS = {"queue": 0.0}


def usual(seen):
    return np.where(seen[..., 1] < 3, 3, 2)


class Predicts:
    def __init__(self, levels_of=usual, **attributes):
        self.levels_of = levels_of
        vars(self).update(attributes)

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return self.levels_of(observation), None


def slips(draw):
    """Another level once in 10,000 decisions."""
    return Predicts(lambda seen: np.where(draw(len(seen)) < RARELY, 1, usual(seen)))


class Average(Predicts):
    """Changes level with a moving average of the queue: one for the batch, or one for each row."""

    def __init__(self, speed, summary=np.mean):
        self.speed, self.summary, self.average = speed, summary, 0.0

    def levels_of(self, seen):
        self.average = self.average + self.speed * (self.summary(seen[:, 1]) - self.average)
        return np.where(self.average < np.ones(len(seen)), 1, 2)


class Slotted:
    __slots__ = ("calls",)

    def predict(self, observation, **_):
        self.calls = getattr(self, "calls", 0) + 1
        return usual(observation), None


class CountsInItsClass:
    calls = 0

    def predict(self, observation, **_):
        type(self).calls += 1
        return usual(observation), None


class Trips(Predicts):
    tripped = False

    def __init__(self):
        pass

    def levels_of(self, seen):
        if (seen[:, 1] > 5000).any():
            self.tripped = True
        return usual(seen)


class SlippingTable(TablePolicy):
    def predict(self, observation, **_):
        return slips(np.random.default_rng().random).predict(observation)


class Forwards:
    """A wrapper that inherits ``memoryless = True`` from what it wraps."""

    def __init__(self):
        self.predict = slips(np.random.default_rng(0).random).predict

    def __getattr__(self, name):
        return getattr(Predicts(memoryless=True), name)


def closure(speed=1e-12):
    average = 0.0

    def level(seen):
        nonlocal average
        average += speed * (float(seen[1]) - average)
        return 1 if average < 1 else 2

    return level


def keeps_a_global(seen):
    TOTALS["queue"] += float(seen[1])
    return 2


def counting():
    count = 0
    while True:
        yield (count := count + 1)


def calling(effect):
    return Predicts(lambda seen: (effect(seen), usual(seen))[1])


DOUBTFUL = {
    "own generator": (lambda: slips(np.random.default_rng(0).random), "draws random"),
    "numpy's generator": (lambda: slips(np.random.random), "draws random"),
    "python's generator": (lambda: slips(lambda _: random.random()), "draws random"),
    "fresh generator": (lambda: slips(lambda _: np.random.default_rng().random()), "draws random"),
    "slow average": (lambda: Average(1e-12), r"own state \(average\)"),
    "slow averages": (lambda: Average(1e-12, np.asarray), r"own state \(average\)"),
    "closure": (closure, r"own state \(average\)"),
    "global": (lambda: keeps_a_global, r"own state \(TOTALS\)"),
    "slots": (Slotted, "own state"),
    "class attribute": (CountsInItsClass, r"own state \(calls\)"),
    "window": (lambda: calling(deque(maxlen=5).append), "own state"),
    "counter": (lambda: calling(functools.partial(next, itertools.count())), "own state"),
    "generator function": (lambda: calling(functools.partial(next, counting())), "own state"),
    "latch": (Trips, "own state"),
    "batch mean": (lambda: Predicts(lambda seen: usual(seen - seen.mean(0))), "outside a batch"),
    "subclass of a table": (lambda: SlippingTable([[2]] * 4), "draws random"),
    "wrapper": (Forwards, "draws random"),
}


@pytest.mark.parametrize("kind", DOUBTFUL)
def test_chance_and_hidden_memory_are_found_and_named(kind):
    make, reason = DOUBTFUL[kind]
    assert tabulate(make(), queue(), 5) is None
    note = simulate(queue(), make(), jobs=1000, replications=2).note
    assert resolve(make(), queue()).why_no_table in note
    assert re.search(reason, note)


@pytest.mark.parametrize("where", ["closure", "global", "array", "object", "class"])
def test_a_trial_leaves_no_mark_on_the_policy(where):
    peak, array, holder = 0, np.zeros(1), Predicts(peak=0)
    kind = type("Holder", (), {"peak": 0})
    TOTALS["peak"] = 0

    def level(seen):
        nonlocal peak
        held = {"closure": peak, "global": TOTALS["peak"], "array": array[0]}
        longest = (held | {"object": holder.peak, "class": kind.peak})[where]
        peak = TOTALS["peak"] = array[0] = holder.peak = kind.peak = max(longest, seen[1])
        return 2 if longest < 200 else 1

    found = [simulate(queue(), policy, jobs=1000) for policy in (level, TablePolicy.static(2, 3))]
    assert found[0].replicates == found[1].replicates and "own state" in found[0].note


def test_chance_that_leaves_no_trace_shows_in_the_answers(monkeypatch):
    generator = np.random.default_rng(0)
    monkeypatch.setattr(sys, "out_of_sight", generator, raising=False)
    policy = slips(lambda count: sys.out_of_sight.random(count))
    assert resolve(policy, queue()).why_no_table == "gives different levels for the same Z and Q"


class Lazy(Predicts):
    def __init__(self):
        self.known = defaultdict(lambda: 2, {0: 3, 1: 3, 2: 3})

    @functools.cached_property
    def levels_of(self):
        return lambda seen: np.array([self.known[int(waiting)] for waiting in seen[:, 1]])


@pytest.mark.parametrize(
    "policy",
    [
        Predicts(),
        Predicts(scenario=queue(), unused=np.random.default_rng(0), missing=np.nan),
        Lazy(),
        Predicts(lambda seen: np.array([3] * 3 + [2] * 600)[seen[:, 1].astype(int)]),
        lambda seen: 3 if seen[1] < 3 else 2,
        lambda seen: max(2, min(3, 5 - seen[1])),
    ],
)
def test_an_honest_policy_stays_a_table(policy):
    assert tabulate(policy, queue(), 5).levels.tolist() == [[3, 3, 3, 2, 2]] * 4


def test_what_the_engine_does_on_first_use_is_not_blamed_on_the_policy(monkeypatch):
    step = SdLPSVectorEnv.step
    monkeypatch.setattr(SdLPSVectorEnv, "step", lambda *call: (time.time(), step(*call))[1])
    assert tabulate(Predicts(), queue(), 5) is not None
    assert tabulate(calling(lambda seen: time.time()), queue(), 5) is None


def test_a_declaration_is_believed():
    policy = CountsInItsClass()
    policy.memoryless = True
    assert tabulate(policy, queue(), 5).levels.tolist() == [[3, 3, 3, 2, 2]] * 4
    assert tabulate(Predicts(memoryless=False), queue(), 5) is None


def test_a_policy_is_tried_out_once_whoever_is_given_its_record(monkeypatch):
    trials, examine = [], resolving.examine
    monkeypatch.setattr(resolving, "examine", lambda *call: trials.append(1) or examine(*call))
    policy = resolve(Predicts(), queue())
    assert policy.memoryless and not policy.alone and resolve(policy, queue()) is policy
    assert tabulate(policy, queue(), 5) and simulate(queue(), policy, jobs=1000).stable
    assert len(trials) == 1
    with pytest.raises(AttributeError):
        policy.memoryless = False


def direct(policy, seed, warm_up, jobs):
    """Job-time and time, from the loop that a user would write."""
    env, arrived, totals = SdLPSEnv(queue()), 0, np.zeros(2)
    seen, _ = env.reset(seed=seed)
    while arrived < warm_up + jobs:
        seen, reward, _, _, info = env.step(policy.predict(seen[None])[0][0])
        totals += np.array([-reward, info["duration"]]) * (arrived >= warm_up)
        arrived += env.departed_job is None
    return totals


@pytest.mark.parametrize("shared", [True, False])
def test_a_hidden_memory_gets_the_figure_of_its_own_direct_simulation(shared):
    make = functools.partial(Average, 0.02, np.mean if shared else np.asarray)
    policies = [make()] * 2 if shared else [make(), make()]
    job_time, spans = np.transpose(
        [direct(policy, replication_seed(3, i), 100, 1000) for i, policy in enumerate(policies)]
    )
    table = TablePolicy.static(2, 3)
    options = {"jobs": 2000, "seed": 3, "replications": 2}
    found, beside = simulate_many(queue(), [make(), table], **options)
    pseudo_values = 2 * job_time.sum() / spans.sum() - (job_time / spans)[::-1]
    assert found.replicates == pytest.approx(pseudo_values, rel=1e-12)
    assert ("in turn" in found.note) == shared
    assert beside == simulate(queue(), table, **options)


def test_running_in_turn_replays_a_trace_as_the_compiled_loop_does():
    gaps, sizes = np.random.default_rng(0).exponential([[2], [1]], (2, 300))
    scenario, table = replay(gaps.cumsum(), sizes, [1.0, 1.5, 1.25]), TablePolicy.static(2, 3)
    assert resolve(keeps_a_global, scenario).alone
    found = [simulate(scenario, policy, replications=3) for policy in (keeps_a_global, table)]
    assert found[0].replicates == found[1].replicates


def test_a_long_run_in_turn_warns_before_it_starts():
    with pytest.warns(UserWarning, match="takes minutes"), pytest.raises(ZeroDivisionError):
        simulate(queue(), closure(), progress=lambda *_: 1 / 0)


def test_a_function_may_ask_for_features():
    def level(seen):
        return 3 if seen[3] > 0 else 1

    level.features, level.note = ["arrival_rate"], "Reads the rate."
    found = [simulate(queue(), p, jobs=1000) for p in (level, TablePolicy.static(3, 3))]
    assert found[0] == found[1] and as_policy(level).note == "Reads the rate."


@pytest.mark.parametrize(
    ("thing", "problem"),
    [
        (3, "must have a predict method, or be a function"),
        (Predicts, "is the class Predicts"),
        (lambda seen: 2.5, "one whole number for an observation, not 2.5"),
        (lambda seen: None, "not None"),
        (lambda seen: (2, None), r"not \(2, None\)"),
        (lambda seen: 9, "from 0 to 3, not 9"),
    ],
)
def test_what_is_no_policy_is_named(thing, problem):
    with pytest.raises(InputError, match=problem):
        simulate(queue(), thing, jobs=1000)


def test_a_clock_that_the_garbage_collector_reads_is_not_held_against_a_policy():
    def timed(*_):
        time.perf_counter()

    def wasteful(seen):
        return usual(seen) + 0 * len([[] for _ in range(1400)])

    thresholds = gc.get_threshold()
    gc.set_threshold(700)
    gc.callbacks.append(timed)
    try:
        assert tabulate(Predicts(wasteful), queue(), 8) is not None
    finally:
        gc.callbacks.remove(timed)
        gc.set_threshold(*thresholds)
    assert gc.isenabled()
