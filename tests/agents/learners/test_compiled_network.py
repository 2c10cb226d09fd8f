"""Networks in the compiled loop admit what ``predict`` admits."""

from pathlib import Path

import numpy as np
import pytest
import torch

from sdlps_agents import (
    AdmitOrHold,
    Aid,
    AidedPolicy,
    ObservationScaling,
    StableLevels,
    load_agent,
    resolve_settings,
)
from sdlps_agents.aids.basic import Step
from sdlps_agents.learners.networks import QuickNetwork, build_network
from sdlps_gym import SdLPSVectorEnv, load_scenario, simulate

BURSTY = load_scenario("bursty")
FEATURES = ("last_event", "ages", "arrival_rate")


def observations(features):
    env, generator = SdLPSVectorEnv(50, BURSTY, features), np.random.default_rng(0)
    env.reset(seed=0, options={"waiting": 30})
    return np.concatenate([env.step(generator.integers(1, 12, 50))[0] for _ in range(100)])


def admitted(policy, seen):
    return Step(seen, policy.predict(seen)[0], None).admitted


def random_policy(algo, activation, aids, arch=(13, 6)):
    shape = {"policy_kwargs": {"net_arch": arch, "activation_fn": activation}}
    actions = 2 if any(isinstance(aid, AdmitOrHold) for aid in aids) else 14
    network = build_network(resolve_settings(BURSTY, algo, "plain", shape), 20, actions)
    generator = torch.Generator().manual_seed(1)
    for parameter in network.parameters():
        parameter.data = torch.randn(parameter.shape, generator=generator)
    return AidedPolicy(QuickNetwork(network), *aids, features=FEATURES)


ALL = ObservationScaling.around(BURSTY, 3, FEATURES), AdmitOrHold(13), StableLevels(2, 9)
KINDS = ("ReLU", "Tanh", "LeakyReLU", "ELU", "SiLU", "Sigmoid", "GELU")


@pytest.mark.parametrize(
    ("algo", "activation", "aids", "arch"),
    [("ppo", kind, ALL[:1], (13, 6)) for kind in KINDS]
    + [("dqn", "ReLU", ALL, (8,)), ("a2c", "Tanh", (), (64, 64)), ("ppo", "ReLU", ALL[::2], ())],
)
def test_admissions_equal_those_of_predict(algo, activation, aids, arch):
    policy, seen = random_policy(algo, activation, aids, arch), observations(FEATURES)
    expected = admitted(policy, seen)
    assert len(np.unique(expected)) > 1
    np.testing.assert_array_equal(admitted(policy.compiled(), seen), expected)


def test_a_stored_agent_compiles():
    agent, seen = load_agent(Path(__file__).parents[2] / "formats" / "run-v1"), observations(())
    np.testing.assert_array_equal(admitted(agent.compiled(), seen), admitted(agent, seen))


def test_simulation_takes_the_compiled_route_to_the_same_figures(monkeypatch):
    policy = random_policy("ppo", "ReLU", ALL)
    general = random_policy("ppo", "ReLU", (*ALL, Aid()))
    assert general.compiled() is None and random_policy("ppo", "Mish", ALL).compiled() is None
    expected = simulate(BURSTY, general, jobs=4000)
    monkeypatch.setattr(QuickNetwork, "predict", None)
    assert simulate(BURSTY, policy, jobs=4000) == expected
