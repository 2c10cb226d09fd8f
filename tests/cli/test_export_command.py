"""``sdlps export`` writes tables that act as the policies they came from."""

import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from sdlps_cli.main import build_app
from sdlps_cli.policies import resolve_policy
from sdlps_gym import InputError, load_scenario

SCENARIO = load_scenario("paper-scv4-0.8")
POLICIES = """
import numpy as np

class Threshold:
    def __init__(self, scenario):
        pass

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.where(np.asarray(observation)[..., 1] < 30, 6, 2), None

class Watchful(Threshold):
    features = ("ages",)
"""


def run(policy, out, *options):
    arguments = ["export", SCENARIO.name, "--policy", policy, "--out", out, *options]
    return CliRunner().invoke(build_app(), arguments, catch_exceptions=False)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("exported_policies.py").write_text(POLICIES)


@pytest.mark.parametrize("out", ["levels.json", "levels.csv"])
@pytest.mark.parametrize("policy", ["static:3", "diffusion", "exported_policies:Threshold"])
def test_the_file_loads_back_as_the_same_policy(policy, out):
    assert json.loads(run(policy, out, "--json").stdout)["stable"]
    states = np.indices((SCENARIO.max_level + 1, 5000)).reshape(2, -1).T
    original, loaded = (resolve_policy(name, SCENARIO).predict(states)[0] for name in (policy, out))
    np.testing.assert_array_equal(loaded, original)
    assert Path(out).stat().st_size < 10_000


def test_doubtful_tables_come_with_a_warning():
    assert "unstable" in run("static:13", "a.csv").stderr
    assert "--max-waiting" in run("exported_policies:Threshold", "b.csv", "--max-waiting=40").stderr


def test_a_policy_that_sees_more_is_refused():
    with pytest.raises(InputError, match="no table can hold it"):
        run("exported_policies:Watchful", "a.csv")
    assert not Path("a.csv").exists()
