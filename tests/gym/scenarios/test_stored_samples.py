"""Files of version 1 must open in every later release. Never regenerate these samples."""

from pathlib import Path

import pytest

from sdlps_gym import Scenario, Trace, load_scenario
from sdlps_gym.policies.policy_file import read_policy

SAMPLES = Path(__file__).parents[2] / "formats"


def test_scenario_version_1():
    assert load_scenario(SAMPLES / "scenario-v1.toml") == Scenario(
        name="sample",
        time_unit="s",
        server={"rates": [1.0, 1.5, 1.25], "measured_levels": 2},
        arrivals={"distribution": "trace", "rate": 0.5},
        sizes={"distribution": "trace"},
        trace=Trace(times=[10, 10.5, 12, 16], sizes=[1, 0.25, 2, 0], holdout=0.5),
    )


@pytest.mark.parametrize("name", ["policy-v1.json", "policy-v1.csv"])
def test_policy_version_1(name):
    policy = read_policy(SAMPLES / name)
    assert policy.levels.tolist() == [[1, 1, 2], [2, 2, 2], [2, 1, 1]]
    assert policy.note == "sample"


def test_version_4_has_a_line_and_a_deadline():
    scenario = load_scenario(SAMPLES / "scenario-v4.toml")
    assert scenario.line.model_dump() == {"max_waiting": 200, "timeout": 0.5, "order": "newest"}
    assert (scenario.clients.deadline, scenario.objective) == (1.0, "missed")


def test_version_5_has_a_cost_prompts_and_a_kind_of_server():
    scenario = load_scenario(SAMPLES / "scenario-v5.toml")
    assert (scenario.server.kind, scenario.server.memory) == ("tokens", 24_000)
    assert scenario.trace_prompts().tolist() == [700, 90, 1500]
    assert scenario.cost.rate(2, [0, 10]).tolist() == [2, 32]
