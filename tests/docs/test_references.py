"""The links, files and commands that the manual names exist."""

import re
import shlex
from functools import cache
from urllib.parse import unquote

import pytest
import typer.main
from manual import FENCE, PAGES, ROOT, name

from sdlps_cli.main import build_app

COMMANDS = typer.main.get_command(build_app()).commands
FOLDERS = "sdlps_gym", "baselines", "agents", "scripts", "docs", "tests"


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


def parse_commands(page):
    """Raise if a block has an ``sdlps`` command with an unknown, a missing or a mistyped option."""
    blocks = FENCE.findall(page.read_text(encoding="utf-8"))
    code = "".join(text for _, language, text in blocks if language in ("bash", "console"))
    for line in re.findall(r"(?m)^ *sdlps ([^|>\n]*)", code.replace("\\\n", "")):
        command, *arguments = shlex.split(line, comments=True)
        COMMANDS[command].make_context(command, arguments)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    assert broken_links(page) == []


def test_a_broken_link_is_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# The `top`\n[a](#the-top) [b](page.md#end) [c](gone.md) [d](https://a.test)")
    assert broken_links(page) == ["page.md#end", "gone.md"]


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_files_that_a_page_names_exist(page):
    assert missing_paths(page) == []


def test_a_stale_path_is_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("`pytest tests/gone.py`, `engine/batch.py`, `engine/gone.py`, `runs/first`")
    assert missing_paths(page) == ["tests/gone.py", "engine/gone.py"]


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_commands_parse(page):
    parse_commands(page)


def test_a_stale_option_is_caught(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```console\nsdlps scenarios  # --all\nsdlps solve bursty \\\n  --gone\n```")
    with pytest.raises(Exception, match=r"No such option.*--gone"):
        parse_commands(page)
