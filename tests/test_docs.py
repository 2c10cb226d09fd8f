"""The manual's examples run, and its links lead somewhere.

A page's fenced blocks run in order in an empty folder. A ``toml`` or ``python`` block whose first
line is ``# NAME.toml`` or ``# NAME.py`` is saved under that name; ``python`` blocks share one
namespace; each line of a ``bash`` block is a command. Other blocks, ``console`` among them, are
only shown. A training that sets ``STEPS`` is cut short, but for the long test of what it learns.
"""

import os
import re
import subprocess
import sys
import textwrap
import tomllib
from functools import cache
from pathlib import Path
from urllib.parse import unquote

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FOLDERS = "sdlps_gym", "baselines", "agents", "scripts", "docs", "tests"
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def name(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    """The language, first line number and code of each block that runs."""
    text = page.read_text(encoding="utf-8")
    return [
        (block[2], text.count("\n", 0, block.start(3)) + 1, textwrap.dedent(block[3]))
        for block in FENCE.finditer(text)
        if block[2] in ("python", "toml", "bash")
    ]


def run_examples(page, short=True):
    namespace = {"__name__": "__main__"}
    for language, line, code in examples(page):
        if saved := re.match(r"# ([\w.-]+\.(?:toml|py))\n", code):
            Path(saved[1]).write_text(code, encoding="utf-8")
        if language == "toml":
            tomllib.loads(code)
        elif language == "python":
            code = re.sub(r"(?m)^(STEPS\b.*= )[\d_]+", r"\g<1>32768", code) if short else code
            # The padding makes a traceback point at the page's own line.
            exec(compile("\n" * (line - 1) + code, str(page), "exec"), namespace)
        else:
            for command in code.replace("\\\n", "").splitlines():
                done = subprocess.run(
                    ["bash", "-o", "pipefail", "-c", command], capture_output=True, text=True
                )
                assert done.returncode == 0, f"{page}, line {line}: {command}\n{done.stderr}"
    return namespace


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    return broken


def missing_paths(page):
    """Files of the project that a page names in code, by their path or the end of it."""
    code = " ".join(re.findall(r"`[^`]*`", page.read_text(encoding="utf-8")))
    sources = r"[\w.-]+/[\w./-]+\.py\b"
    named = re.findall(rf"(?<![\w./-])(?:{sources}|(?:{'|'.join(FOLDERS)})/[\w./-]*\w)", code)
    return [
        path
        for path in named
        if "NAME" not in path and not any(own.endswith(f"/{path}") for own in project_paths())
    ]


@cache
def project_paths():
    return [path.as_posix() for folder in FOLDERS for path in (ROOT / folder).rglob("*")]


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    """A user's shell: a new folder, with the virtual environment active."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    return tmp_path


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name)
def test_examples_run(page, empty_folder):
    run_examples(page)


@pytest.mark.long
def test_the_guide_s_own_scripts_beat_the_best_static_level(empty_folder):
    made = run_examples(ROOT / "docs" / "guides" / "bring-your-own-model.md", short=False)
    for scenario, found in (("paper-scv4-0.8", made["found"]), ("paper-scv4-0.9", made["bare"])):
        assert found.mean_jobs < made["evaluate"](scenario, "static").mean_jobs


@pytest.mark.long
def test_the_notebook_trains_an_agent_and_draws_it(empty_folder):
    notebook = nbformat.read(ROOT / "docs" / "first-agent.ipynb", as_version=4)
    nbclient.execute(notebook, cwd=str(empty_folder))
    *_, cost, picture = (cell.outputs[-1].data for cell in notebook.cells if "outputs" in cell)
    assert 14.222 < float(cost["text/plain"]) < 14.5  # The best static level has 14.85.
    assert "image/png" in picture


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    assert broken_links(page) == []


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_files_that_a_page_names_exist(page):
    assert missing_paths(page) == []


def test_a_stale_path_is_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("`pytest tests/gone.py`, `engine/batch.py`, `engine/gone.py`, `runs/first`")
    assert missing_paths(page) == ["tests/gone.py", "engine/gone.py"]


@pytest.mark.parametrize(
    ("language", "code", "error"),
    [
        ("python", "1 / 0", ZeroDivisionError),
        ("bash", "false | cat\ntrue", AssertionError),
        ("toml", "key =", tomllib.TOMLDecodeError),
    ],
)
def test_a_broken_example_is_caught(language, code, error, empty_folder):
    page = empty_folder / "page.md"
    page.write_text("1. A step:\n\n" + textwrap.indent(f"```{language}\n{code}\n```\n", "   "))
    with pytest.raises(error):
        run_examples(page)


def test_a_broken_link_is_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# The `top`\n[a](#the-top) [b](page.md#end) [c](gone.md) [d](https://a.test)")
    assert broken_links(page) == ["page.md#end", "gone.md"]
