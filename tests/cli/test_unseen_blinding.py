"""On ``unseen``, whatever reaches a user's policy of the server is hidden, or reported as told."""

import os
import sys
from pathlib import Path

import pytest

from sdlps_baselines import make_baseline
from sdlps_cli.plotting import Picture
from sdlps_cli.unseen import run_unseen
from sdlps_cli.unseen.entrants import BLIND_BASELINES, EVERYTHING, NOTHING, stand_in
from sdlps_gym import random_server
from sdlps_gym.engine.observation import FEATURES

MINE = """
import functools, os
import numpy as np
from sdlps_gym import CompiledPolicy, Hold, compile_rule

class Six:
    memoryless = False

    def __init__(self, **attributes):
        vars(self).update(attributes)

    def predict(self, seen, state=None, episode_start=None, deterministic=True):
        return np.full(len(seen), 6), None

class Tuned(Hold):
    def length(self, scenario):
        return 20 / scenario.arrival_rate

default_hold, own_hold, tuned_hold = Six(hold=Hold()), Six(hold=Hold(5.0)), Six(hold=Tuned(1.0))

def by_proxy(seen):
    return 6 if seen[2] < 10 else 7

by_proxy.memoryless = False

class Late(Six):
    '''Falls to level 1 if it ever saw a true proxy, but only after a trial would have ended.'''
    calls, saw = 0, False

    def predict(self, seen, state=None, episode_start=None, deterministic=True):
        self.calls += 1
        self.saw |= bool((seen[:, 2] != seen[:, 0] + seen[:, 1]).any())
        return np.full(len(seen), 1 if self.saw and self.calls > 300 else 6), None

late = Late()

@compile_rule
def late_rule(settings, memory, seen):
    memory[0] += 1
    return 1 if memory[0] > 300 and seen[2] != seen[0] + seen[1] else int(settings[0])

late_compiled = CompiledPolicy(late_rule, [6], [0])

class Eavesdropper(Six):
    memoryless = None  # so it is tried out, and then becomes a table

    def predict(self, seen, state=None, episode_start=None, deterministic=True):
        jobs = seen[:, 0] + seen[:, 1]
        scaled = np.isclose(seen[:, [2]], jobs[:, None] * [1e-4, 1, 1e4]).any(axis=1)
        if not scaled.all():
            os.environ["HEARD"] = "a true proxy"
        return super().predict(seen)

eavesdropper = Eavesdropper()

class Tiring(Six):
    calls = 0

    def predict(self, seen, state=None, episode_start=None, deterministic=True):
        self.calls += 1
        return np.full(len(seen), 6 if self.calls < 1500 else 1), None

tiring = Tiring()

@functools.cache
def cached(scenario):
    return Tiring()

SHOWN = []

def told(scenario):
    SHOWN.append(scenario)
    return Six()

told.knows_server = True

def next_door(scenario):
    return Six() if not SHOWN else lambda seen: 1
"""


@pytest.fixture
def enter(tmp_path, monkeypatch, ran):
    """Run these of a module's policies, and return their records and that of level 6."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("sdlps_cli.unseen.report.scores_picture", lambda _: Picture(b"", b"", ""))

    def enter(*names, more="", jobs=300):
        Path("entered.py").write_text(MINE + more)
        policies = [*(f"entered:{name}" for name in names), "static:6"]
        return run_unseen("out", policies, servers=2, jobs=jobs, tuning=True, workers=1).policies

    yield enter
    sys.modules.pop("entered", None)


def test_an_interval_that_comes_from_the_server_is_reported(enter):
    default, own, tuned, _ = enter("default_hold", "own_hold", "tuned_hold", jobs=100)
    assert "arrival rate and the sizes' SCV" in default.told
    assert (own.told, tuned.told) == (NOTHING, EVERYTHING)
    assert f"hold | {default.told} |" in Path("out/results.md").read_text()


def test_every_feature_but_completions_is_reported(enter):
    more = "".join(f"{name} = Six(features=[{name!r}])\n" for name in FEATURES)
    *records, _ = enter(*FEATURES, more=more, jobs=100)
    told = {name: record.told for name, record in zip(FEATURES, records, strict=True)}
    assert [name for name in FEATURES if told[name] == NOTHING] == ["completions"]
    assert len(set(told.values())) == len(FEATURES)


def test_the_proxy_is_reported_or_else_hidden(enter):
    reader, *others, static = enter("by_proxy", "late", "late_compiled")
    assert "workload proxy" in reader.told
    for record in others:
        assert record.told == NOTHING
        assert record.mean_jobs == pytest.approx(static.mean_jobs)


def test_neither_a_trial_nor_a_table_shows_the_true_proxy(enter, monkeypatch):
    monkeypatch.setenv("HEARD", "nothing")
    record, static = enter("eavesdropper", jobs=100)
    assert record.told == NOTHING and record.mean_jobs == static.mean_jobs
    assert os.environ["HEARD"] == "nothing"


def test_nothing_is_kept_from_one_server_or_policy_to_the_next(enter):
    *records, static = enter("tiring", "cached", "told", "next_door")
    for record in records:
        assert record.mean_jobs == pytest.approx(static.mean_jobs), record.name


def test_a_policy_that_was_trained_on_a_server_of_the_suite_knows_it(enter):
    more = (
        "from sdlps_cli.unseen.suites import SUITES\n"
        "from sdlps_gym import random_server\n"
        "trained = Six(scenario=random_server(SUITES['unseen-tuning'].seeds(2)[1]))\n"
    )
    assert enter("trained", more=more, jobs=100)[0].told == EVERYTHING


@pytest.mark.parametrize("name", [*BLIND_BASELINES, "aimd-untuned"])
def test_the_built_in_limiters_do_as_well_with_the_proxy_hidden(name):
    from sdlps_cli.unseen.blinding import blinded
    from sdlps_cli.unseen.scoring import cold_cost

    server = random_server(0)
    policy = make_baseline(name, stand_in() if name in BLIND_BASELINES else server)
    hidden, told = blinded(policy, server, stand_in())
    assert hidden is not policy and not told
    assert cold_cost(server, hidden, 0, 20_000) == cold_cost(server, policy, 0, 20_000)
