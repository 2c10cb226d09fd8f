"""The frozen test suites: their servers, their two kinds of server, and runs that diverge."""

import csv
import hashlib
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom

from sdlps_cli.plotting import Picture
from sdlps_cli.unseen import read_unseen, run_unseen, scoring
from sdlps_cli.unseen.records import RUNAWAY
from sdlps_cli.unseen.servers import SERVER_KINDS
from sdlps_cli.unseen.statistics import share_of
from sdlps_cli.unseen.suites import SUITES, TESTS
from sdlps_gym import Scenario, TablePolicy, surging_server

SAMPLE = Path(__file__).parents[1] / "formats" / "unseen-v3.json"


@pytest.mark.parametrize(
    ("name", "jobs", "digest"),
    [("unseen-test-v1", 200_000, "b12b982ce33b"), ("overload-test-v1", 100_000, "20a1355da3b5")],
)
def test_a_test_suite_is_frozen(name, jobs, digest):
    suite = SUITES[name]
    servers = [
        SERVER_KINDS[kind].draw(seed, kind=server_kind)
        for kind in suite.kinds
        for seed, server_kind in suite.servers(100)[::9]
    ]
    text = str([(s.name, s.server.kind, s.description, f"{s.rates.sum():.6g}") for s in servers])
    assert (suite.jobs, hashlib.sha256(text.encode()).hexdigest()[:12]) == (jobs, digest)


@pytest.mark.parametrize("name", sorted(SUITES.keys() - TESTS.values()))
def test_no_other_suite_has_a_test_suite_s_seeds(name):
    for test in TESTS.values():
        assert not set(SUITES[name].seeds(10_000)) & set(SUITES[test].seeds(10_000))


def test_every_other_server_is_on_entry(tmp_path, ran, monkeypatch):
    monkeypatch.setattr("sdlps_cli.unseen.report.scores_picture", lambda _: Picture(b"", b"", ""))
    size = {"servers": 2, "jobs": 3000, "workers": 1}
    results = run_unseen(tmp_path, ["static:40"], suite="overload-test-v1", tuning=True, **size)
    assert results.suite == "overload-tuning-v1"
    names = results.names_in("newest")
    for name, kind in zip(names, ("shared", "on-entry"), strict=True):
        record = results.servers[name]
        server = surging_server(record.seed, kind=kind)
        cost = scoring.cold_cost(server, TablePolicy.static(40, 256), record.seed, 3000)
        assert (record.server_kind, results.policies[0].missed[name]) == (kind, cost)
    page = (tmp_path / "results.md").read_text()
    assert "The same, on-entry" in page and "figures of the suite overload-test-v1" in page


def test_a_queue_that_grows_passes_the_mark_of_divergence():
    # Level 2 serves half of the jobs that arrive, and level 1 is an M/M/1 queue at load 0.5.
    server = Scenario(server={"rates": [2, 0.5]}, arrivals={"rate": 1}, sizes={"mean": 1})
    stable, growing = (
        scoring.cold_run(server, TablePolicy.static(level, 2), 0, 20_000)[1] for level in (1, 2)
    )
    assert stable < 40 < RUNAWAY < growing == pytest.approx(10_000, rel=0.1)


def test_no_ratio_is_taken_of_a_run_that_diverged(run):
    envoy, best = run("benchmark", SAMPLE, "--out", "out", "--json")["policies"]
    results = read_unseen("out/results.json")
    assert results == read_unseen(SAMPLE)
    assert results.scores_on(results.policies[0], "").tolist() == [1.05, np.inf, 1, np.inf]
    counts = {key: each["servers"] for key, each in envoy["all"].items() if key.startswith("near")}
    assert counts == {"near": 2, "near_shared": 2, "near_on_entry": 0}
    diverged = [policy[kind]["diverged"] for policy in (envoy, best) for kind in results.kinds]
    assert [share["servers"] for share in diverged] == [1, 1, 0, 2]
    rows = csv.DictReader(Path("out/results.csv").read_text().splitlines())
    assert [row["score"] for row in rows] == ["1.05", "inf", "1.0", "inf"]
    page = Path("out/results.md").read_text()
    assert "750" not in page and "This is not unseen-test-v1 itself" in page


def test_a_share_s_interval_leaves_out_what_is_too_unlikely():
    share = share_of(np.arange(100) < 90)
    assert share.value == 0.9
    tails = binom.sf(89, 100, share.low), binom.cdf(90, 100, share.high)
    assert tails == pytest.approx((0.025, 0.025))
