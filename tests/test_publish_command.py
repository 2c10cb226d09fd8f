"""Any kind of folder is published by one command, and gives its figures and its plot."""

import shutil

import numpy as np
import pytest
from scipy.stats import binom, gmean

import publish
from publishing import evidence, storing
from publishing.dots import image
from publishing.evidence import ROOT, Benchmark, Evidence, stored_file
from publishing.figures.benchmarks import Goodput
from publishing.figures.live import Run
from publishing.figures.servers import Servers
from publishing.filling import fill
from publishing.plots import plots
from sdlps_cli.benchmark import Results, Suite, read_results
from sdlps_cli.kinds import read_any
from sdlps_gym import Evaluation, InputError, load_scenario

SAMPLES = ROOT / "tests" / "formats"
OPTIONAL = "goodput", "tail", "llm", "overload", "surge"
SURGE = load_scenario("surge")


def goodput_results(**missed):
    """The suite goodput on one scenario, with each policy's share missed in each replication."""

    def cell(policy, shares):
        found = {"mean_jobs": 1.0, "half_width": 0.0, "missed_half_width": 0.0}
        found |= {"missed": np.mean(shares), "replicates": shares}
        evaluation = Evaluation(method="simulate", stable=True, **found)
        role = "agent" if policy == "generalist" else "baseline"
        return {"scenario": "surge", "policy": policy, "role": role, "evaluation": evaluation}

    record = {"name": "surge", "fingerprint": SURGE.fingerprint(), "definition": SURGE.to_dict()}
    cells = [cell(*pair) for pair in missed.items()]
    return Results(suite="goodput", versions={}, scenarios=[record], cells=cells)


GOODPUT = goodput_results(static=(0.2, 0.6), envoy=(0.6, 0.8), generalist=(0.12, 0.56))


@pytest.fixture
def written(tmp_path, monkeypatch):
    """Publishes into a copy of the results without the optional ones. Holds images and pages."""
    shutil.copytree(ROOT / "docs" / "results", tmp_path / "docs" / "results")
    monkeypatch.setattr(evidence, "ROOT", tmp_path)
    for name in OPTIONAL:
        stored_file(name).unlink(missing_ok=True)
    files = {}
    monkeypatch.setattr(publish, "write_atomic", lambda p, text, **_: files.update({p.name: text}))
    monkeypatch.setattr(publish, "image", lambda _: b"")
    monkeypatch.setattr(publish, "pictures", lambda _: {})
    monkeypatch.chdir(tmp_path)
    return files


def folder(path, results):
    path.mkdir()
    (path / "results.json").write_text(results.to_json(), encoding="utf-8")
    return path


def overload():
    return read_any(SAMPLES / "overload-v2.json").model_copy(update={"suite": "overload"})


def test_what_is_not_published_is_skipped(written):
    publish.main(["--quick"])
    assert {"README.md", "diffusion.png", "unknown-servers.png"} <= written.keys()
    assert not {f"{name}.png" for name in OPTIONAL} & written.keys()
    assert "No run is published. `make overload`" in written["suites-of-servers.md"]
    assert "No run is published. `make live`" in written["measure-a-server.md"]


def test_each_kind_of_folder_is_stored_and_drawn(written, tmp_path):
    given = {
        "goodput": GOODPUT,
        "overload": overload(),
        "surge": read_any(SAMPLES / "live-v2.json"),
    }
    storing.store(folder(tmp_path / name, results) for name, results in given.items())
    assert {name: read_any(stored_file(name)) for name in given} == given
    found = Evidence.read()
    assert fill("overload-tables", found).count("| `envoy` |") == 1
    assert "| Measured, /s |" in fill("live-surge", found)
    drawn = plots(found)
    assert all(image(drawn[f"docs/results/{name}.png"]).startswith(b"\x89PNG") for name in given)


@pytest.mark.parametrize(
    ("sample", "cause"),
    [("results-v1", "none of full, goodput"), ("live-v1", "holds other, which is none of confl")],
)
def test_one_folder_that_has_no_place_stops_them_all(written, tmp_path, sample, cause):
    other = folder(tmp_path / "other", read_any(SAMPLES / f"{sample}.json"))
    with pytest.raises(InputError, match=cause):
        storing.store([folder(tmp_path / "new", GOODPUT), other])
    assert not stored_file("goodput").exists()


def test_results_that_overturn_a_finding_are_kept_and_change_no_page(written, tmp_path):
    results = read_results(stored_file("full"))
    results.cells = [cell for cell in results.cells if cell.policy != "ars"]
    with pytest.raises(InputError, match=r"diffusion\.md: ars did not run"):
        publish.main([str(folder(tmp_path / "new", results))])
    assert read_results(stored_file("full")) == results
    assert "diffusion.png" in written and not [name for name in written if name.endswith(".md")]


@pytest.mark.long
def test_a_new_label_joins_the_published_goodput(written, tmp_path, monkeypatch):
    def run(*policies):
        plan = {"name": "goodput", "scenarios": ["surge"], "policies": policies, "jobs": 2000}
        monkeypatch.setattr(storing, "load_suite", {"goodput": Suite.from_dict(plan)}.get)
        storing.store_labels(tmp_path / "goodput", policies[-1:], tmp_path / "agents", 1)
        return read_results(stored_file("goodput")).cells

    with pytest.raises(InputError, match="goodput is not published yet"):
        run("static:4")
    storing.store([folder(tmp_path / "first", GOODPUT)])
    earlier, (old, new) = run("static:4"), run("static:4", "static:8")
    assert [old] == earlier and new.policy == "static:8" and 0 < new.evaluation.missed < 1
    with pytest.raises(InputError, match="full, goodput, tail, llm, not overload"):
        storing.store_labels(tmp_path / "overload", ["envoy"], tmp_path, 1)


def test_goodput_is_relative_to_the_best_static_level_and_paired():
    figures = Goodput(Benchmark(GOODPUT))
    # Each answers a fixed multiple of the static level's jobs, so pairing leaves no noise.
    assert figures.gain("envoy", "surge") == pytest.approx((-0.5, 0, 0))
    assert figures.gain("generalist", "surge") == pytest.approx((0.1, 0, 0))
    assert figures.gain("generalist", "surge", "envoy").value == pytest.approx(1.2)
    assert figures.change("envoy", "static", "surge").value == pytest.approx(0.3)
    assert figures.in_time("envoy", "surge").value == pytest.approx(0.3)
    close = goodput_results(static=(0.2, 0.6), generalist=(0.1, 0.5))
    assert Goodput(Benchmark(close)).tally("generalist", "static", ["surge"]) == (1, 0, 0)


def test_two_policies_are_paired_server_by_server():
    results = read_any(stored_file("unseen"))
    results.servers = {name: results.servers[name] for name in results.names_in("fixed")}
    for server in results.servers.values():
        server.most_jobs = 1
    rival = results.policies[0].model_copy(update={"most_jobs": {}})
    results.policies = [rival]
    costs, factors = list(rival.mean_jobs.items())[:100], [0.5] * 70 + [1.0] * 10 + [3.0] * 19
    own = {name: cost * factor for (name, cost), factor in zip(costs, factors, strict=False)}
    results.policies.append(rival.model_copy(update={"name": "own", "mean_jobs": own}))
    found = Servers(results).paired("own", rival.name)
    assert (found.wins, found.ties, found.losses, found.left_out) == (70, 10, 20, 1)
    assert (found.median.value, found.ratio.value) == pytest.approx((0.5, gmean(factors)))
    assert found.p_value == pytest.approx(2 * binom.cdf(20, 90, 0.5))


def test_under_overload_the_higher_score_wins():
    results = overload()
    rival = results.policies[0]
    results.policies.append(
        rival.model_copy(
            update={"name": "half", "missed": {k: (1 + v) / 2 for k, v in rival.missed.items()}}
        )
    )
    figures = Servers(results)
    found = figures.paired("half", rival.name, "newest")
    assert (found.wins, found.ties, found.ratio.value) == (0, 0, pytest.approx(0.5))
    assert figures.best_production("newest") == rival.name
    assert figures.near("half", "newest").servers == 0


def test_a_live_policy_goes_by_its_remark():
    results = read_any(SAMPLES / "live-v2.json")
    first = results.trials[0]
    first.name = "static:4 (best)"
    answers = np.mean([block.finished - block.late for block in first.blocks])
    assert Run(results).measured("best").value == pytest.approx(answers / results.block_seconds)
    assert Run(results).predicted("best") == first.predicted_goodput
    with pytest.raises(InputError, match="worst did not run"):
        Run(results).over("best", "worst")
