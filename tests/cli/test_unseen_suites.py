"""The suite ``overload``, the servers outside the family, and the stored format of both."""

import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest

from sdlps_baselines import make_baseline
from sdlps_cli.plotting import Picture
from sdlps_cli.unseen import read_unseen, run_unseen, scoring
from sdlps_cli.unseen.entrants import EVERYTHING, NOTHING
from sdlps_cli.unseen.statistics import spread
from sdlps_cli.unseen.suites import SUITES
from sdlps_gym import InputError, Scenario, TablePolicy, surging_server
from sdlps_gym.policies.policy_file import write_policy
from sdlps_gym.scenarios.random_servers import LINES
from sdlps_gym.simulation.episodes import CompiledEpisodes

FORMATS = Path(__file__).parents[1] / "formats"
MINE = """
import json
import numpy as np
from sdlps_baselines.limiters import AIMD
from sdlps_gym import Hold, TablePolicy

def blind(scenario):
    with open("shown.txt", "a") as shown:
        print(json.dumps([scenario.objective, scenario.to_dict()]), file=shown)
    return TablePolicy.static(6, scenario.max_level)

def highest(scenario):
    return TablePolicy.static(scenario.max_level, scenario.max_level)

def fifty(scenario):
    return TablePolicy.static(50, scenario.max_level)

def function(seen):
    return 50

class Fifty:
    memoryless = False

    def __init__(self, **attributes):
        vars(self).update(attributes)

    def predict(self, seen, state=None, episode_start=None, deterministic=True):
        return np.full(len(seen), 50), None

called, held = Fifty(), Fifty(hold=Hold())
compiled = AIMD(lowest=50, highest=50, timeout=1.0).policy()

def ages(scenario):
    if scenario.max_level != 256:
        raise ValueError("its network has 256 inputs")
    return Fifty(features=["ages"])
"""


@pytest.fixture(autouse=True)
def mine(tmp_path, monkeypatch, ran):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("sdlps_cli.unseen.report.scores_picture", lambda _: Picture(b"", b"", ""))
    Path("entered.py").write_text(MINE)
    yield
    sys.modules.pop("entered", None)


def overload(*policies, jobs=400):
    return run_unseen(
        "out", policies, suite="overload", tuning=True, servers=2, jobs=jobs, workers=1
    )


def test_a_score_is_the_jobs_on_time_over_those_of_the_best_level_and_line():
    jobs = 20_000  # enough for a surge
    results = overload("envoy", "static:2", jobs=jobs)
    assert (results.suite, results.kinds) == ("overload-tuning", list(LINES))
    lines_differ = False
    for place, seed in enumerate(SUITES["overload-tuning"].seeds(2)):
        answered = []
        for line in LINES:
            server = surging_server(seed, line=line)
            names = "envoy", "static:2", f"static:{results.servers[server.name].level}"
            policies = [make_baseline(name, server) for name in names]
            missed, _ = CompiledEpisodes(server, ["completions"]).play(policies, [seed], jobs)
            answered.append(jobs - missed.ravel())
        found = [[results.scores_on(p, line)[place] for p in results.policies] for line in LINES]
        answered = np.array(answered)
        lines_differ |= len(set(answered[:, 2])) > 1
        assert found == pytest.approx(answered[:, :2] / answered[:, 2].max())
    assert lines_differ


def test_the_stand_in_tells_the_objective_and_nothing_of_the_deadline_or_line():
    more = (
        "from sdlps_gym import seeds, surging_server\n"
        "told = lambda scenario: scenario.clients.deadline and highest(scenario)\n"
        "told.knows_server = True\n"
        "trained = Fifty(scenario=surging_server(seeds.derive('tuning', 1)))\n"
    )
    Path("entered.py").write_text(Path("entered.py").read_text() + more)
    results = overload("entered:blind", "entered:told", "entered:trained", jobs=100)
    assert [policy.told for policy in results.policies] == [NOTHING, EVERYTHING, EVERYTHING]
    (shown,) = set(Path("shown.txt").read_text().splitlines())
    objective, scenario = json.loads(shown)
    assert (objective, scenario["line"], scenario.get("clients")) == ("missed", {}, None)


def test_one_more_policy_reuses_the_yardsticks_and_the_baselines(monkeypatch):
    first, runs, real = overload("envoy"), [], scoring.cold_run
    monkeypatch.setattr(scoring, "best_in_hindsight", None)
    monkeypatch.setattr(scoring, "cold_run", lambda *given: runs.append(given[1]) or real(*given))
    second = overload("envoy", "static:5")
    assert [type(policy) for policy in runs] == [TablePolicy] * 8
    assert (second.servers, second.policies[0]) == (first.servers, first.policies[0])


def test_where_higher_is_better_nine_in_ten_is_the_low_end():
    scores = np.random.default_rng(0).permutation(np.arange(100) / 100)
    found = spread(scores, higher_is_better=True)
    assert found.nine_in_ten.value == pytest.approx(0.1)  # 90 of them are 0.1 or more
    assert found.nine_in_ten.low < 0.1 < found.nine_in_ten.high < found.median.low
    assert (found.worst, found.failures, found.geometric_mean) == (0, 50, (0, 0, 0))
    mean = spread(np.array([0.25, 0.5, 1]), higher_is_better=True).geometric_mean
    assert mean.low < mean.value == pytest.approx(0.5) == np.sqrt(mean.low * mean.high)


def test_only_the_reported_suite_goes_outside_the_family():
    for tuning, more in ((True, []), (False, ["outside"])):
        results = run_unseen("out", ["static:9"], servers=2, jobs=100, tuning=tuning, workers=1)
        assert results.kinds == ["fixed", "changing", *more]
        assert len(results.scores(results.policies[0], changing=False)) == 2


@pytest.mark.parametrize("highest", [24, 400])
def test_every_entrant_runs_on_a_server_of_another_highest_level(highest):
    def costs(*names):
        return [scoring.figure_on(name, server, 1, 700).cost for name in names]

    def static(level):
        return pytest.approx(scoring.cold_cost(server, TablePolicy.static(level, highest), 1, 700))

    # It is slow with more than one job, so the line outgrows every level.
    sizes = {"distribution": "weibull", "mean": 1, "scv": 10}
    rates = [1.01] + [0.02] * (highest - 1)
    server = Scenario(server={"rates": rates}, arrivals={"rate": 1}, sizes=sizes)
    assert static(min(50, highest)) != static(min(50, highest) - 1).expected
    write_policy(TablePolicy.static(50, 256), "table.json")
    own = [f"entered:{name}" for name in ("fifty", "function", "called", "held", "compiled")]
    assert costs("static:50", "table.json", *own) == [static(min(50, highest))] * 7
    assert costs("static:256", "entered:highest") == [static(highest)] * 2
    assert static(highest) != static(min(256, highest - 1)).expected
    assert costs("entered:ages") == [None]


def test_version_2_of_overload_is_redrawn(run):
    sample = FORMATS / "overload-v2.json"
    envoy, static, best = run("benchmark", sample, "--out", "out", "--json")["policies"]
    assert (best["policy"], best["newest"]["worst"]) == ("best static level", 1)
    assert (best["oldest"]["worst"], envoy["oldest"]["worst"]) == pytest.approx((0.5, 0.25))
    assert (envoy["oldest"]["failures"], static["none"]["worst"]) == (1, 0)
    page = Path("out/results.md").read_text()
    assert "Higher is better" in page and "static cannot be made for 1" in page
    rows = list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))
    assert (rows[0]["kind"], rows[0]["missed"], rows[0]["best_missed"]) == ("none", "0.4", "0.3")
    assert float(rows[0]["score"]) == pytest.approx(0.6 / 0.8)
    assert read_unseen("out/results.json") == read_unseen(sample)


def test_version_2_of_unseen_is_redrawn(run):
    (envoy,) = run("benchmark", FORMATS / "unseen-v2.json", "--out", "out", "--json")["policies"]
    assert [envoy[kind]["worst"] for kind in ("fixed", "changing", "outside")] == [2, 3, 4]
    assert "Scores on 2 servers outside the family" in Path("out/report.html").read_text()


def test_version_1_is_written_again_as_version_3(run):
    run("benchmark", FORMATS / "unseen-v1.json", "--out", "out")
    old, new = (
        json.loads(Path(p).read_text()) for p in (FORMATS / "unseen-v1.json", "out/results.json")
    )
    assert new["version"] == 3
    for name, server in old["servers"].items():
        added = {"kind": name[:-2], "server_kind": "shared", "missed": None, "most_jobs": None}
        assert new["servers"][name] == server | added
    assert new["policies"] == [
        policy | {"missed": {}, "most_jobs": {}} for policy in old["policies"]
    ]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"kind": "odd"}, "'odd' is unknown"),
        ({"kind": "fixed"}, "2 servers of each kind"),
        ({"server_kind": "tokens"}, "'tokens' is unknown"),
        ({"missed": None}, "lacks its missed"),
        ({"missed": 1.5}, "missed: Input should be less than 1"),
    ],
)
def test_a_damaged_record_is_refused(change, cause):
    content = json.loads((FORMATS / "overload-v2.json").read_text())
    content["servers"]["fixed-0/none"] |= change
    Path("given.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match=cause):
        read_unseen("given.json")


def test_an_unknown_suite_is_refused():
    with pytest.raises(InputError, match=r"suite: 'overlord' is unknown.*overload"):
        run_unseen("out", suite="overlord")
