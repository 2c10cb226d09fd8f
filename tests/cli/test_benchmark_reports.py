"""The reports come from ``results.json`` alone, and users' text stays text in each of them."""

import csv
import io
import json
from html.parser import HTMLParser
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

from sdlps_cli.benchmark import read_results, summarise
from sdlps_cli.main import main
from sdlps_cli.report import formats, render_reports
from sdlps_gym import InputError

SAMPLE = Path(__file__).parents[1] / "formats" / "results-v1.json"  # Never regenerate it.
HOSTILE, FORMULA = "<b>=1+1_%", "=1+1|$\\oops{$"


class Page(HTMLParser):
    """The tags, linked addresses and pieces of text that a browser would find."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.texts = [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    """What the command draws from the sample, with a scenario and an agent renamed."""
    folder = tmp_path_factory.mktemp("reports")
    text = SAMPLE.read_text().replace('"paper-scv4-0.8"', json.dumps(HOSTILE))
    text = text.replace('"policy":"ppo"', f'"policy":{json.dumps(FORMULA)}')
    (folder / "given.json").write_text(text)
    with pytest.raises(SystemExit, match="0"):
        main(["benchmark", str(folder / "given.json"), "--out", str(folder / "out")])
    return {path.name: path.read_bytes() for path in (folder / "out").glob("*.*")}


def test_version_1_opens():
    exact, simulated = summarise(read_results(SAMPLE)).comparisons
    assert exact.reference.policy == "optimal"
    assert exact.baseline("diffusion").mean_jobs == (2.878537650681076, 0)
    assert [row.costs.shape for row in exact.rows if row.role == "agent"] == [(2, 1)]
    assert simulated.baseline("static").costs.shape == (1, 10)
    assert simulated.baseline("static:13").unstable == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "upgrade sdlps-gym"),
        ('"role":"agent"', '"role":"other"', "role"),
        ('"name": "bursty"', '"name": "other"', "scenarios"),
        ('"stable":false', '"stable":true', "mean_jobs"),
    ],
)
def test_newer_or_damaged_results_are_refused(old, new, message, tmp_path):
    (tmp_path / "results.json").write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_results(tmp_path / "results.json")


def test_the_page_shows_names_as_text_and_needs_no_other_file(reports):
    page = Page(reports["report.html"].decode())
    assert {HOSTILE, FORMULA, "Ranking", "Verdicts"} <= set(page.texts)
    assert not {"b", "script", "link"} & set(page.tags)
    assert all(address.startswith(("#", "data:image/png")) for address in page.addresses)
    # The gaps, one scenario's learning curves, and both scenarios' admit regions.
    assert page.tags.count("img") == 4
    assert reports["summary.png"].startswith(b"\x89PNG")


def test_markdown_shows_names_as_text(reports):
    page = Page(MarkdownIt().enable("table").render(reports["results.md"].decode()))
    assert {HOSTILE, FORMULA, "Is a static level enough?"} <= set(page.texts)
    assert "b" not in page.tags


def test_latex_shows_names_as_text(reports):
    text = reports["results.tex"].decode()
    assert r"\caption{\textless{}b\textgreater{}=1+1\_\%}" in text
    assert r"=1+1\textbar{}\$\textbackslash{}oops\{\$ &" in text
    assert "%" not in text.replace(r"\%", "")


def test_csv_has_a_row_for_each_cell_and_no_formula(reports):
    rows = list(csv.DictReader(io.StringIO(reports["results.csv"].decode())))
    assert (rows[0]["scenario"], rows[0]["numpy"]) == (
        HOSTILE,
        read_results(SAMPLE).versions["numpy"],
    )
    assert [row["training_seed"] for row in rows if row["policy"] == f"'{FORMULA}"] == ["0", "1"]
    assert not [text for row in rows for text in row.values() if text.startswith(tuple("=+-@"))]
    assert [float(row["mean_jobs"]) if row["mean_jobs"] else None for row in rows] == [
        cell.evaluation.mean_jobs for cell in read_results(SAMPLE).cells
    ]


def test_results_with_nothing_but_failures_still_have_reports():
    results = read_results(SAMPLE)
    results.scenarios, results.cells = results.scenarios[:1], results.cells[:1]
    results.cells[0].evaluation, results.cells[0].error = None, "broken"
    assert "Failed: broken" in render_reports(results)["report.html"]
    assert "broken" in formats.tidy_csv(results)


def test_the_optimum_alone_decides_whether_a_static_level_is_enough():
    published = read_results(Path(__file__).parents[2] / "docs" / "results" / "results.json")
    verdicts = {each.scenario: each.static_is_enough for each in summarise(published).comparisons}
    # The best static level is 0.6% and 1.8% above the optimum, beside agents with wide intervals.
    assert (verdicts["paper-scv4-0.7"], verdicts["paper-scv4-0.8"]) == (True, False)
