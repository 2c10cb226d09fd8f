"""The findings hold, and the pages and plots are what the published results give."""

import io
import json
import re
import shlex
from dataclasses import replace
from statistics import median

import jinja2
import pytest
from PIL import Image

from publishing import filling, pages
from publishing.dots import STAMP, image
from publishing.evidence import ROOT, Benchmark, Evidence, stored_file
from publishing.figures.benchmarks import Full
from publishing.figures.live import Live
from publishing.filling import FINDINGS, fill
from publishing.plots import plots
from sdlps_cli.benchmark import load_suite
from sdlps_cli.live.results import Block, Trial
from sdlps_gym import Estimate, InputError

README, PAGE = ROOT / "README.md", ROOT / "docs" / "results.md"
DIFFUSION = "docs/results/diffusion.png"
CASE = "paper-scv4-0.8"


@pytest.fixture(scope="module")
def published():
    return Evidence.read()


def stale(evidence):
    """The files of the checkout that do not show this evidence."""
    texts = pages.filled(pages.marked_pages(), evidence)
    found = {page for page, text in texts.items() if page.read_text(encoding="utf-8") != text}
    for name, plot in plots(evidence).items():
        with Image.open(ROOT / name) as picture:
            found |= {name} if picture.info[STAMP] != plot.digest() else set()
    return found


def with_cells(evidence, cells):
    return replace(
        evidence, full=Benchmark(evidence.full.results.model_copy(update={"cells": list(cells)}))
    )


def scaled(evidence, label, factor):
    """The evidence, had this policy of the full suite had so many times its jobs."""

    def changed(cell):
        found = cell.evaluation
        runs = tuple(factor * each for each in found.replicates)
        found = replace(found, mean_jobs=factor * found.mean_jobs, replicates=runs)
        found = replace(found, cost=found.mean_jobs)
        return cell.model_copy(update={"evaluation": found})

    return with_cells(
        evidence, (changed(c) if c.policy == label else c for c in evidence.full.results.cells)
    )


def test_every_finding_holds_and_nothing_is_stale(published):
    assert stale(published) == set(), "run: python scripts/publish.py"


def test_every_finding_has_a_place():
    texts = (page.read_text(encoding="utf-8") for page in pages.marked_pages())
    placed = {place[1] for text in texts for place in pages.PLACE.finditer(text)}
    assert placed == {path.stem for path in FINDINGS.iterdir()}


@pytest.mark.parametrize("path", sorted(FINDINGS.iterdir()), ids=lambda path: path.stem)
def test_no_figure_is_typed_into_a_finding(path):
    tokens = jinja2.Environment().lex(path.read_text(encoding="utf-8"))
    words = "".join(text for _, kind, text in tokens if kind == "data")
    assert not re.findall(r"\d+", re.sub(r"`[^`]*`", "", words))


def test_a_figure_that_moves_makes_its_pages_stale(published):
    assert stale(scaled(published, "thresholds-tuned", 1.0003)) >= {README, PAGE}
    assert stale(scaled(published, "ppo", 1.0003)) >= {PAGE, DIFFUSION}


@pytest.mark.parametrize(
    ("finding", "label", "factor"),
    [
        ("diffusion", "ars", 1.01),
        ("diffusion", "diffusion-tuned", 1.002),
        ("stock-ppo", "ppo-interval", 1.01),
        ("stock-ppo", "ppo-interval", 0.995),
        ("stock-learners", "ppo-interval-held", 0.98),
        ("other-traffic", "diffusion", 0.8),
        ("seeing-more", "ars", 0.98),
        ("changing-server", "ars-speed", 0.9),
    ],
)
def test_a_finding_fails_when_the_results_say_otherwise(published, finding, label, factor):
    with pytest.raises(InputError, match=rf"{finding}\.md: the claim on line \d+ no longer holds"):
        fill(finding, scaled(published, label, factor))


def test_the_random_servers_finding_fails_when_a_rival_catches_up(published):
    unseen = published.unseen.model_copy(deep=True)
    records = {each.name: each for each in unseen.policies}
    records["envoy"].mean_jobs = records["self-tuning"].mean_jobs
    records["envoy"].most_jobs = records["self-tuning"].most_jobs
    with pytest.raises(InputError, match="no longer holds"):
        fill("unknown-servers", replace(published, unseen=unseen))


def test_the_real_server_s_finding_fails_when_the_pick_is_beaten(published):
    workloads = {name: each.model_copy(deep=True) for name, each in published.live.items()}
    for block in workloads["conflicts"].trials[0].blocks:
        block.seconds *= 10
    with pytest.raises(InputError, match="no longer holds"):
        fill("real-server", replace(published, live=workloads))


def test_an_agent_that_did_not_run_is_named_and_not_drawn(published):
    evidence = with_cells(published, (c for c in published.full.results.cells if c.role != "agent"))
    with pytest.raises(InputError, match=f"ars did not run on {CASE}"):
        fill("diffusion", evidence)
    plot = plots(evidence)[DIFFUSION]
    assert {dot.series.name for panel in plot.panels for dot in panel.dots} == {"classical"}
    assert Image.open(io.BytesIO(image(plot))).info[STAMP] == plot.digest()


def test_one_seed_gets_no_finding_and_no_interval(published):
    first = {(c.scenario, c.policy): c for c in reversed(published.full.results.cells)}
    evidence = with_cells(published, first.values())
    with pytest.raises(InputError, match="ppo-interval has too few seeds"):
        fill("stock-ppo", evidence)
    dots = [dot for panel in plots(evidence)[DIFFUSION].panels for dot in panel.dots]
    assert {dot.series.name for dot in dots if dot.interval} == {"classical"}


def test_an_agent_s_figures_are_those_of_its_raw_cells(published):
    cells = json.loads(stored_file("full").read_text(encoding="utf-8"))["cells"]
    (best,) = (c for c in cells if (c["scenario"], c["policy"]) == (CASE, "optimal"))
    runs = [c for c in cells if (c["scenario"], c["policy"]) == (CASE, "ppo-interval")]
    gaps = [c["evaluation"]["mean_jobs"] / best["evaluation"]["mean_jobs"] - 1 for c in runs]
    curves = [[point["mean_jobs"] for point in c["curve"][1:]] for c in runs]
    full = Full(published.full)
    assert full.gap("ppo-interval", CASE) == pytest.approx(median(gaps))
    assert full.worst_gap("ppo-interval", [CASE]) == pytest.approx(max(gaps))
    last = [curve[-1] / min(curve) - 1 for curve in curves]
    assert full.last_network("ppo-interval", [CASE]) == pytest.approx(last)
    assert {len(curve) for curve in curves} == {full.effort("ppo-interval", [CASE]).checkpoints}


def test_predictions_are_set_against_a_constant_guess(published):
    def trial(name, measured, predicted):
        rest = {"failed": 0, "unfinished": 0, "mean_level": 1, "lateness": 0, "busy": 0}
        blocks = [Block(finished=1, seconds=measured, **rest)] * 2
        return Trial(name=name, predicted=Estimate(predicted, 0), blocks=blocks)

    trials = [trial("pick", 4, 5), trial("quick", 1, 30), trial("slow", 16, 20)]
    live = Live([published.live["scans"].model_copy(update={"trials": trials})])
    assert live.constant_guess == pytest.approx(4)
    assert (live.within(2), live.within(2, live.constant_guess)) == (2, 1)
    assert live.rivals == (1, 0, 1)
    assert (live.slowest(predicted=True), live.slowest(predicted=False)) == (["quick"], ["slow"])


def test_make_run_runs_the_published_cells_of_the_first_finding(published):
    assert pages.PLACE.search(README.read_text(encoding="utf-8"))[1] == "front-page"
    makefile = (ROOT / "Makefile").read_text(encoding="utf-8").replace("\\\n", "")
    _, _, scenario, *words = shlex.split(re.search(r"(?m)^run:.*\n(.*)", makefile)[1])
    options = list(zip(words[::2], words[1::2], strict=True))
    labels = {value for flag, value in options if flag == "--policy"}
    assert f"`{scenario}`" in fill("diffusion", published)
    assert labels >= {"static", "diffusion", "diffusion-tuned", "thresholds-tuned", "ppo", "ars"}
    for agent in ("ppo", "ars"):
        seeds = [cell.training_seed for cell in published.full.row(agent, scenario).cells]
        assert seeds == list(range(int(dict(options)["--seeds"])))


def test_the_command_for_stock_ppo_has_the_published_recipe_and_seeds(published):
    suite = load_suite(ROOT / re.search(r"sdlps benchmark (\S+)`", fill("stock-ppo", published))[1])
    (agent,), full = suite.agents, load_suite("full")
    assert [entry.scenario.name for entry in suite.scenarios] == published.full.paper
    assert agent.model_copy(update={"scenarios": tuple(published.full.paper)}) in full.agents
    assert (suite.jobs, suite.seed) == (full.jobs, full.seed)


@pytest.fixture
def fill_page(tmp_path, monkeypatch, published):
    """Fills a page's text from three findings, of which the last two are false."""
    monkeypatch.setattr(filling, "FINDINGS", tmp_path)
    (tmp_path / "sum.md").write_text("{% claim true %}\nIt is\n{{ 1 + 1 }}.\n")
    (tmp_path / "wrong.md").write_text("{% claim true %}\n{% claim false %}\n")
    (tmp_path / "worse.md").write_text("{% claim [] %}\n")

    def filled(text):
        (page := tmp_path / "page.md").write_text(text)
        return pages.filled([page], published)[page]

    return filled


def test_a_place_holds_paragraphs_or_part_of_one(fill_page):
    page = "A\n<!-- finding: sum -->{}<!-- end -->\n- B <!-- finding: sum -->{}<!-- end --> C\n"
    expected = page.format("\n\nIt is\n2.\n\n", "It is\n  2.")
    assert fill_page(page.format("\nold\n", "old")) == fill_page(expected) == expected


def test_every_fault_of_a_page_is_named(fill_page):
    text = "".join(f"<!-- finding: {name} --><!-- end -->" for name in ("wrong", "worse", "gone"))
    faults = (
        r"(?s)wrong.md: the claim on line 2 .*worse.md: the claim on line 1 "
        r".*gone.md: there is no such finding.*sum lacks its <!-- end -->"
    )
    with pytest.raises(InputError, match=faults):
        fill_page(text + "<!-- finding: sum -->Mine.<!-- other -->Theirs.<!-- end -->")
