"""The agents that ship with the package."""

import pytest

from sdlps_agents import load_pretrained, resolve_settings
from sdlps_agents.stored.pretrained import SHIPPED
from sdlps_baselines import evaluate, solve_optimal
from sdlps_gym import InputError, load_scenario, scenario_names


@pytest.mark.parametrize("name", scenario_names())
def test_each_built_in_scenario_has_a_model_free_agent_from_todays_preset(name):
    agent, scenario = load_pretrained(name), load_scenario(name)
    assert agent.finished and not agent.uses_model
    assert agent.scenario.fingerprint() == scenario.fingerprint()
    features = {"features": agent.settings.features}
    assert agent.settings == resolve_settings(name, agent.settings.algo, overrides=features)
    if scenario.is_markov:
        most = 1.003 if scenario.cost.is_mean else 1.05
        assert evaluate(name, agent).cost < most * solve_optimal(name).cost


def test_they_are_small():
    assert 0 < sum(path.stat().st_size for path in SHIPPED.rglob("*.*")) < 1_000_000


def test_a_renamed_copy_has_one_and_a_changed_scenario_has_none():
    copy = load_scenario("bursty").replace({"name": "mine"})
    assert load_pretrained(copy).folder == SHIPPED / "bursty"
    with pytest.raises(InputError, match=r"sdlps train \S+ --algo ars"):
        load_pretrained(copy.replace({"sizes.scv": 5}))
