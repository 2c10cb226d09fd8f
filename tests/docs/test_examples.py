"""The manual's examples run.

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
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
from manual import FENCE, PAGES, ROOT, name

from sdlps_baselines import job_records
from sdlps_gym import SdLPSEnv

# Each has a command that takes five seconds or more.
SLOW = "add-a-policy", "benchmark", "bring-your-own-model", "limiters", "suites-of-servers"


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


@pytest.fixture
def empty_folder(tmp_path, monkeypatch):
    """A user's shell: a new folder, with the virtual environment active."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    return tmp_path


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=pytest.mark.long) if page.stem in SLOW else page
        for page in PAGES
        if examples(page)
    ],
    ids=name,
)
def test_examples_run(page, empty_folder):
    run_examples(page)


@pytest.mark.parametrize("scenario", ["paper-scv19-0.9", "database"])
def test_the_plain_queue_is_the_environment_under_any_levels(scenario, empty_folder):
    departure_times = run_examples(ROOT / "docs" / "model.md")["departure_times"]
    env, rng = SdLPSEnv(scenario), np.random.default_rng(0)
    jobs = job_records(scenario, "static", jobs=500, seed=1)
    observation, _ = env.reset(seed=1)
    expected = {}

    def choose_level(z, q):
        nonlocal observation
        level = rng.integers(7)
        if len(expected) < 300:  # Later on, the environment has arrivals that the list lacks.
            assert (z, q) == tuple(observation[:2])
            observation, reward, _, _, info = env.step(level)
            assert reward == pytest.approx(-(z + q) * info["duration"])
            if job := env.departed_job:
                expected[job.number] = info["clock"]
        return level

    left = departure_times(jobs["arrived"], jobs["size"], env.scenario.rates, choose_level)
    assert len(expected) == 300
    assert {number: left[number] for number in expected} == pytest.approx(expected, rel=1e-9)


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
