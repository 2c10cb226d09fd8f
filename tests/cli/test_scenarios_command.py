"""``sdlps scenarios`` lists the built-in scenarios, and prints files that load."""

import json

import pytest
from typer.testing import CliRunner

from sdlps_cli.main import build_app
from sdlps_gym import InputError, Scenario, load_scenario, scenario_names


def run(*arguments):
    return (
        CliRunner()
        .invoke(build_app(), ["scenarios", *map(str, arguments)], catch_exceptions=False)
        .stdout
    )


def test_the_list_has_every_built_in_scenario():
    assert set(scenario_names()) <= set(run().split())
    listed = json.loads(run("--json"))["scenarios"]
    assert {each["name"]: each["load"] for each in listed} == {
        name: load_scenario(name).load for name in scenario_names()
    }


def test_what_is_shown_loads_back(tmp_path):
    bursty = load_scenario("bursty")
    (tmp_path / "shown.toml").write_text(run("bursty"))
    assert load_scenario(tmp_path / "shown.toml") == bursty
    assert Scenario.from_dict(json.loads(run("bursty", "--json"))) == bursty


def test_a_written_copy_takes_its_own_name(tmp_path):
    run("bursty", "--out", tmp_path / "mine.toml")
    assert load_scenario(tmp_path / "mine.toml") == load_scenario("bursty").replace(
        {"name": "mine"}
    )
    with pytest.raises(InputError, match="already exists"):
        run("database", "--out", tmp_path / "mine.toml")
    with pytest.raises(InputError, match="did you mean 'bursty'"):
        run("bursti")
