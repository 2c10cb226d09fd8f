"""A saved cell or a trained agent is reused only while the code that decides it is unchanged."""

from dataclasses import replace
from pathlib import Path

import pytest
from benchmark_cases import GENERAL, MARKOV, suite

from sdlps_cli.benchmark import cache, planning, sources
from sdlps_cli.benchmark.work import run_cell
from sdlps_cli.results.records import Outcome
from sdlps_gym.packages import OUR_PACKAGES

SOURCES = sources.read_sources(*OUR_PACKAGES)
AGENTS = [{"label": "aided"}, {"label": "plain", "regime": "plain"}]
CELLS = {"static:3", "aided", "plain"}
STATEMENT = b"\nEDITED = 1\n"


def plan(monkeypatch, edited=SOURCES):
    monkeypatch.setattr(planning, "read_sources", lambda *packages: edited)
    cells = planning.plan_cells(suite(scenarios=[GENERAL], agents=AGENTS), {}, Path())
    return [cell for cell in cells if cell.role != "yardstick"]


def after(change, monkeypatch, folder):
    """The cells that would run again, and the agents that would be trained again."""
    before = plan(monkeypatch)
    for cell in before:
        cache.save_cell(folder, cell, Outcome())
    now = change()
    return (
        {cell.label for cell in now if cache.saved_cell(folder, cell) is None},
        {
            new.label
            for old, new in zip(before, now, strict=True)
            if old.run_folder != new.run_folder
        },
    )


@pytest.mark.parametrize(
    ("module", "cells", "trained"),
    [
        ("sdlps_gym.engine.transition", CELLS, {"aided", "plain"}),
        ("sdlps_gym.model.server", CELLS, {"aided", "plain"}),
        ("sdlps_gym.simulation.estimates", CELLS, {"aided", "plain"}),
        ("sdlps_baselines.static", CELLS, {"aided"}),
        ("sdlps_agents.learners.networks", {"aided", "plain"}, {"aided", "plain"}),
        ("sdlps_cli.benchmark.measuring", CELLS, set()),
        ("sdlps_cli.results.summary", set(), set()),
        ("sdlps_cli.report.tables", set(), set()),
        ("sdlps_cli.commands.train", set(), set()),
        ("sdlps_gym.readers.log", set(), set()),
        ("sdlps_gym.fitting.curve", set(), set()),
        ("sdlps_agents.new_and_unused", set(), set()),
    ],
)
def test_an_edit_costs_only_what_it_can_change(module, cells, trained, monkeypatch, tmp_path):
    edited = SOURCES | {module: SOURCES.get(module, b"") + STATEMENT}
    assert after(lambda: plan(monkeypatch, edited), monkeypatch, tmp_path) == (cells, trained)


def test_comments_docstrings_and_new_exports_cost_nothing(monkeypatch, tmp_path):
    edited = {
        name: b"# Note.\n" + text.replace(b'"""A', b'"""Any') for name, text in SOURCES.items()
    }
    edited["sdlps_gym.__init__"] += b"from sdlps_gym.envs.render import draw\n"
    assert after(lambda: plan(monkeypatch, edited), monkeypatch, tmp_path) == (set(), set())


@pytest.mark.parametrize(("library", "cells"), [("numpy", CELLS), ("torch", {"aided", "plain"})])
def test_a_library_s_version_counts_where_it_is_used(library, cells, monkeypatch, tmp_path):
    def upgrade(version=sources.version):
        monkeypatch.setattr(sources, "version", lambda n: "99" if n == library else version(n))
        return plan(monkeypatch)

    assert after(upgrade, monkeypatch, tmp_path) == (cells, {"aided", "plain"})


@pytest.mark.parametrize(
    ("line", "found"),
    [
        ("from p import a", {"a", "c"}),
        ("from p import offered", {"b"}),
        ("from .b import anything", {"b"}),
        ("def later():\n    import p.c", {"c"}),
        ("from p import made_at_run_time", {"a", "b", "c"}),
        ("import p", {"a", "b", "c"}),
    ],
)
def test_every_kind_of_import_is_followed(line, found):
    package = {"p.__init__": b"from p.b import x as offered", "p.a": b"import p.c", "p.b": b""}
    package |= {"p.c": b"", "p.root": line.encode()}
    modules = sources.deciding_code(package, "p.root").modules.keys() - {"p.root", "p.__init__"}
    assert modules == {f"p.{name}" for name in found}


def test_a_worker_refuses_a_cell_that_names_other_code_versions_or_presets(tmp_path):
    *_, cell, agent = planning.plan_cells(
        suite(scenarios=[MARKOV], agents=AGENTS[:1]), {}, tmp_path
    )
    modules, versions = cell.code
    others = {
        "version of sdlps_gym.envs.single": replace(
            cell, code=sources.Code(modules | {"sdlps_gym.envs.single": "0"}, versions)
        ),
        "not 0.1": replace(cell, code=sources.Code(modules, versions | {"numba": "0.1"})),
        "version of json": replace(cell, identity=None, packages={"json": "0"}),
        "cannot import absent": replace(cell, identity=None, packages={"absent": "0"}),
        "presets": replace(agent, settings=agent.settings | {"steps": 1}),
    }
    for words, other in others.items():
        assert words in run_cell(other)[0].error
    assert not agent.run_folder.exists()
