"""The README, the results page and its plots are what the published results give."""

import io
from dataclasses import replace

import pytest
from PIL import Image

import publish_live
import publish_unseen
from publishing import pages
from publishing.dots import STAMP, image
from publishing.evidence import ROOT, Evidence
from publishing.phrases import Phrases
from publishing.plots import plots

STOCK = "docs/results/stock-learners.png"


@pytest.fixture(scope="module")
def published():
    return Evidence.read()


def stale(evidence):
    """The files of the checkout that do not show this evidence."""
    texts, drawn = pages.texts(evidence), plots(evidence)
    names = {name for name in texts if (ROOT / name).read_text(encoding="utf-8") != texts[name]}
    for name, plot in drawn.items():
        with Image.open(ROOT / name) as picture:
            names |= {name} if picture.info[STAMP] != plot.digest() else set()
    return names


def with_cells(evidence, keep):
    cells = [cell for cell in evidence.full.cells if keep(cell)]
    return replace(evidence, full=evidence.full.model_copy(update={"cells": cells}))


def test_nothing_is_stale(published):
    assert stale(published) == set(), "run: python scripts/publish_results.py docs/results"


def test_a_change_in_any_experiment_makes_the_pages_stale(published):
    both = {"README.md", "docs/results.md"}
    assert stale(with_cells(published, lambda cell: cell.policy != "ppo-interval")) > both | {STOCK}

    unseen = published.unseen.model_copy(deep=True)
    for server in unseen.servers.values():
        server.mean_jobs /= 2
    assert stale(replace(published, unseen=unseen)) == both | {"docs/results/told-nothing.png"}

    workloads = [each.model_copy(deep=True) for each in published.workloads]
    for block in workloads[0].trials[0].blocks:
        block.seconds *= 10
    assert stale(replace(published, workloads=workloads)) == both


@pytest.mark.parametrize(
    ("script", "picture", "nothing_new"),
    [(publish_unseen, "scores_picture", None), (publish_live, "comparison_picture", [])],
)
def test_each_experiment_publishes_the_pages_too(script, picture, nothing_new, monkeypatch):
    written = []
    for module, draws in ((script, picture), (pages, "image")):
        monkeypatch.setattr(module, "write_atomic", lambda path, *_, **__: written.append(path))
        monkeypatch.setattr(module, draws, lambda _: b"")
    script.publish(nothing_new)
    assert {ROOT / "README.md", ROOT / "docs" / "results.md", ROOT / STOCK} <= set(written)


def test_a_missing_agent_is_said_to_be_missing(published):
    evidence = with_cells(published, lambda cell: cell.role != "agent")
    assert "PPO was not run" in pages.texts(evidence)["README.md"]
    plot = plots(evidence)[STOCK]
    assert {dot.row for panel in plot.panels for dot in panel.dots} == {"Optimum"}
    assert Image.open(io.BytesIO(image(plot))).info[STAMP] == plot.digest()


def test_one_seed_gets_no_verdict_and_no_interval(published):
    seeds = {}
    evidence = with_cells(
        published,
        lambda c: seeds.setdefault((c.scenario, c.policy), c.training_seed) == c.training_seed,
    )
    assert Phrases(evidence).tally("ppo-interval", evidence.paper) == "has too few seeds on 6 of 6"
    dots = [dot for panel in plots(evidence)[STOCK].panels for dot in panel.dots]
    assert {dot.row for dot in dots if dot.interval} == {"Optimum"}
