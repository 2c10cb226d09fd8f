"""The reports come from ``results.json`` alone, and users' text stays text in each of them."""

import csv
import io
import itertools
import json
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from markdown_it import MarkdownIt

from sdlps_cli.benchmark import read_results, summarise
from sdlps_cli.main import main
from sdlps_cli.report import figures, formats, latex, render_reports, tables
from sdlps_cli.report.cells import cell_rows
from sdlps_gym import InputError
from sdlps_gym.storage.files import write_atomic

SAMPLE = Path(__file__).parents[1] / "formats" / "results-v1.json"  # Never regenerate it.
SAMPLE_2 = SAMPLE.with_name("results-v2.json")  # Nor this.
PUBLISHED = Path(__file__).parents[2] / "docs" / "results" / "results.json"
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
    out = folder / "out"
    return {path.relative_to(out).as_posix(): path.read_bytes() for path in out.rglob("*.*")}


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
        ('"version": 1', '"version": 99', "upgrade sdlps-gym"),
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
    assert {HOSTILE, FORMULA, "Verdicts"} <= set(page.texts)
    assert not {"b", "script", "link"} & set(page.tags)
    assert all(address.startswith(("#", "data:image/png")) for address in page.addresses)
    # The gaps, one scenario's learning curves, and both scenarios' admit regions.
    assert page.tags.count("img") == 4
    assert reports["summary.png"].startswith(b"\x89PNG")


def test_markdown_shows_names_as_text(reports):
    page = Page(MarkdownIt().enable("table").render(reports["results.md"].decode()))
    assert {HOSTILE, FORMULA, "Is a static level enough?"} <= set(page.texts)
    assert "b" not in page.tags


@pytest.mark.parametrize("name", ["report.html", "results.md", "results.tex"])
def test_two_seeds_get_no_verdict_in_any_report(reports, name):
    assert "Too few seeds: " in reports[name].decode()


def test_latex_shows_names_as_text(reports):
    text = reports["results.tex"].decode()
    assert r"\caption{\textless{}b\textgreater{}=1+1\_\%}" in text
    assert r"=1+1\textbar{}\$\textbackslash{}oops\{\$ &" in text
    assert "%" not in text.replace(r"\%", "")


def test_every_picture_is_also_a_pdf_with_a_caption_and_fonts_that_publishers_take(reports):
    pdfs = {name.replace(".png", ".pdf") for name in reports if name.endswith(".png")}
    assert len(pdfs) == Page(reports["report.html"].decode()).tags.count("img")
    assert all(reports[name][:4] == b"%PDF" and b"/Type3" not in reports[name] for name in pdfs)
    shown = re.findall(r"\{([^{}]+\.pdf)\}\n\\caption\{\w", reports["figures.tex"].decode("ascii"))
    assert set(shown) == pdfs


def test_latex_has_labels_plain_cells_and_no_note_in_a_float():
    names = "surprisingly-long-name", "logs/a_long_folder/and_another/seed_1/best_model.zip"
    table = formats.Table("A & B", ["Policy", "Cost"], [[names[0], "1"]], ["A note."])
    text = latex.latex([table, table._replace(rows=[[names[1], "1"]])])
    assert re.findall(r"\\(label|ref)\{(.*?)\}", text) == [
        (command, label) for label in ("tab:a-b", "tab:a-b-2") for command in ("label", "ref")
    ]
    assert "{lr}" in text and f"  {names[0]} & 1    \\\\\n" in text
    assert all(part in text for part in names[1].replace("_", "/").split("/"))
    floats = re.findall(r"(?s)\\begin\{table\}.*?\\end\{table\}", text)
    assert len(floats) == text.count("A note.") == 2 and "A note." not in "".join(floats)


def test_a_reference_that_is_also_a_rival_has_one_column_however_many_seeds_there_are():
    bursty = summarise(read_results(SAMPLE_2)).comparisons[0]
    headings = tables.scenario_tables(bursty)[0].headings
    assert bursty.reference.policy == "diffusion-tuned"
    assert "vs diffusion-tuned" in headings and "Gap to diffusion-tuned" not in headings


def awkward_tables():
    """Names in other scripts, long names, many rows and columns, long notes and many tables."""
    name = "api \u03c1=0.8 \u03a9\u0391 caf\u00e9 \u5e97 \U0001f600 --x !` " + HOSTILE + FORMULA
    wide = "W" * 90
    rows = [[f"{wide}{n}" if n % 20 == 0 else name, "+1234.56 ± 1234.56%", wide] for n in range(45)]
    many = formats.Table(wide, ["Policy", *"0123456789" * 2], [["a", *["-10.00 ± 0.10%"] * 20]])
    notes = ["word " * 2000, "m" * 400]
    small = formats.Table(name, ["Policy"], [["a"]] * 20)
    return [formats.Table(name, ["Policy", name, wide], rows, notes, (0, 2)), many, *[small] * 60]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_an_article_page(reports, tmp_path):
    for name, content in reports.items():
        write_atomic(tmp_path / name, content)
    real = [t for p in (PUBLISHED, SAMPLE_2) for t in tables.all_tables(summarise(read_results(p)))]
    (tmp_path / "results.tex").write_text(latex.latex(real + awkward_tables()), encoding="ascii")
    article = r"\documentclass{article}\usepackage{graphicx}\begin{document}"
    article += r"\input{results}\clearpage\input{figures}\end{document}"
    (tmp_path / "paper.tex").write_text(article)
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-2000:]
    log = (tmp_path / "paper.log").read_text(encoding="latin-1")
    assert re.findall("(?:Overfull|Float too large|Missing character).*", log) == []


def test_latex_keeps_every_figure_of_a_table_that_it_splits():
    numbers = [[str(1000 + 20 * row + column) for column in range(20)] for row in range(70)]
    table = formats.Table(
        "\u03c1 \u00e9 \u5e97", ["Policy", *"x" * 20], [["a", *n] for n in numbers]
    )
    text = latex.latex([table])
    assert sorted(re.findall(r" (\d{4}) ", text)) == [number for row in numbers for number in row]
    assert r"\caption{$\rho$ \'{e} {[}U+5E97]}" in text


def test_version_1_has_the_labels_that_its_settings_imply(reports):
    summary = summarise(read_results(SAMPLE))
    training = tables.scenario_tables(summary.comparisons[0])[-1]
    assert training.rows == [["ppo", "ppo, scratch", "yes", "Z, Q", "20,480", "20"]]
    assert "Used the model" in Page(reports["report.html"].decode()).texts
    last = list(csv.DictReader(io.StringIO(reports["results.csv"].decode())))
    labels = {(row["uses_model"], row["observes"]) for row in last if row["role"] == "agent"}
    assert labels == {("True", "Z, Q")}


def test_version_3_has_held_rows_and_counts_events():
    (comparison,) = summarise(read_results(SAMPLE.with_name("results-v3.json"))).comparisons
    asked, held = comparison.row("ppo-interval"), comparison.row("ppo-interval-held")
    assert (asked.method, held.method) == ("exact", "anchored")
    assert asked.training.events == pytest.approx(50 * asked.training.steps, rel=0.01)


def test_version_2_shows_its_labels_room_and_sweep_in_every_form(run):
    bursty, *_ = run("benchmark", str(SAMPLE_2), "--out=out", "--json")["scenarios"]
    assert read_results("out/results.json") == read_results(SAMPLE_2)
    # From a solver that shares no code with ours.
    jobs = pytest.approx(6.61233, rel=2e-4)
    assert bursty["best_static"] == {"level": 3, "cost": jobs, "mean_jobs": jobs}
    assert bursty["bound"]["mean_jobs"] == pytest.approx(6.08998, rel=2e-4)
    (ars,) = (row for row in bursty["policies"] if row["policy"] == "ars")
    assert (ars["training"]["uses_model"], ars["privileged"]) == (False, ["workload"])
    assert ars["against_diffusion_tuned"]["value"] < 0 < ars["share_of_room"]["value"] < 1

    observes = "Z, Q, arrival_rate, workload (privileged)"
    page = Page(Path("out/report.html").read_text(encoding="utf-8"))
    assert {observes, f"{ars['training']['steps']:,}", "Share of room"} <= set(page.texts)
    assert {"Ranking", "paper-scv4-0.8: sweep of load"} <= set(page.texts)
    assert any("reset to a seed" in text for text in page.texts)
    with Path("out/results.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["policy"] == "ars"]
    assert {(row["uses_model"], row["observes"]) for row in rows} == {("False", observes)}
    anchored = [float(row["anchored_mean_jobs"]) for row in rows]
    assert sum(anchored) / 2 == pytest.approx(ars["mean_jobs"])


def test_a_narrow_terminal_breaks_no_figure(run, monkeypatch):
    monkeypatch.setattr("sdlps_cli.report.folder.write_folder", lambda *arguments: None)
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    monkeypatch.setenv("COLUMNS", "80")
    shown = run("benchmark", str(SAMPLE_2), "--out=out")
    for table in tables.all_tables(summarise(read_results(SAMPLE_2))):
        for row in table.rows:
            assert all(text in shown for place, text in enumerate(row) if place not in table.words)


@pytest.fixture
def drawn(monkeypatch):
    """Makes the figures come back laid out, rather than as images."""
    monkeypatch.setattr(figures, "picture", lambda f, *_: (f.draw_without_rendering(), f)[1])


def test_no_tick_labels_overlap_among_the_gaps(drawn):
    comparisons = summarise(read_results(PUBLISHED)).comparisons
    for axes in figures.gaps(comparisons[::3]).axes:
        low, high = axes.get_xlim()
        shown = [
            label for label in axes.get_xticklabels() if low <= label.get_position()[0] <= high
        ]
        boxes = [label.get_window_extent() for label in shown]
        assert len(boxes) > 1
        assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))


def test_a_policy_that_is_all_but_unstable_has_figures_and_no_dot(drawn):
    (each,) = (
        c for c in summarise(read_results(PUBLISHED)).comparisons if c.scenario == "shifting-mix"
    )
    (axes,) = figures.gaps([each]).axes
    assert each.row("diffusion").beside(each.reference) in [text.get_text() for text in axes.texts]
    assert axes.get_xlim()[1] < 1000


def test_evaluate_gives_both_figures_against_a_policy_that_is_all_but_unstable(run):
    # Birth and death: level 1 has one job, and level 2, with 2% of its speed to spare, has 49.1.
    Path("cliff.toml").write_text(
        'name = "cliff"\nserver = { rates = [1, 0.51] }\narrivals = { rate = 0.5 }\n'
        'sizes = { distribution = "exponential", mean = 1 }\n'
    )
    shown = run("evaluate", "cliff.toml", "--policy=static:1", "--against=static:2")
    assert "static:1 has 1 jobs against about 49 for static:2." in shown
    assert "minus" not in shown


def test_curves_of_very_different_lengths_are_all_readable_and_regions_are_cropped(drawn):
    bursty = summarise(read_results(SAMPLE_2)).comparisons[0]
    for axes, agent in zip(figures.learning_curves(bursty).axes, ("ppo", "ars"), strict=True):
        row = bursty.row(agent)
        for line, cell, gap in zip(axes.lines, row.cells, bursty.seed_gaps(row), strict=False):
            assert np.ptp(line.get_xdata()) > 0.8 * np.ptp(axes.get_xlim())
            assert dict(line.get_xydata())[cell.chosen_steps] == pytest.approx(100 * gap)
    low, high = figures.admit_regions(bursty).axes[0].get_ylim()
    assert low < 2.5 < high < 10  # It shows the edge of level 3, and not all 13 levels.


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
    assert "broken" in formats.csv_text(cell_rows(results, summarise(results)))


def test_the_optimum_alone_decides_whether_a_static_level_is_enough():
    published = read_results(PUBLISHED)
    verdicts = {each.scenario: each.static_is_enough for each in summarise(published).comparisons}
    # The best static level is 0.6% and 1.8% above the optimum, beside agents with wide intervals.
    assert (verdicts["paper-scv4-0.7"], verdicts["paper-scv4-0.8"]) == (True, False)
