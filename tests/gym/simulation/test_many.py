"""Several policies on shared jobs, and whole episodes."""

import gymnasium
import numpy as np
import pytest

from sdlps_gym import (
    CompiledPolicy,
    InputError,
    Scenario,
    SdLPSEnv,
    TablePolicy,
    compile_rule,
    load_scenario,
    simulate,
    simulate_many,
)
from sdlps_gym.simulation.episodes import CompiledEpisodes, Episodes


@compile_rule
def follow_rate(settings, memory, observation):
    memory[0] += 0.1 * (observation[3] - memory[0])
    return 2 if memory[0] > settings[0] else 4


@compile_rule
def oldest(settings, memory, observation):
    return 5 if observation[3] > 3 else 3


class Alternating:
    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        return np.full(len(observation), 3 + (state or 0) % 2), (state or 0) + 1


def trace():
    generator = np.random.default_rng(0)
    times, sizes = generator.exponential(1, 9000).cumsum(), generator.exponential(0.7, 9000)
    parts = {"arrivals": {"distribution": "trace"}, "sizes": {"distribution": "trace"}}
    server = load_scenario("bursty").server
    return Scenario(server=server, **parts, trace={"times": times, "sizes": sizes})


POLICIES = [
    TablePolicy.static(3, 13),
    CompiledPolicy(follow_rate, [0.8], [0.0], ["arrival_rate"]),
    TablePolicy(np.tile([6, 5, 4, 3, 2], (14, 1))),
    CompiledPolicy(oldest, [], [], ["ages", "arrival_rate"], idle_features=None),
    TablePolicy.static(13, 13),
]


@pytest.mark.parametrize("scenario", ["bursty", "lognormal-scv19-0.8", trace()], ids=range(3))
def test_each_policy_gets_what_it_gets_alone(scenario):
    run = {"jobs": 60_000, "replications": 3, "seed": 4}
    alone = [simulate(scenario, policy, **run) for policy in POLICIES]
    assert simulate_many(scenario, POLICIES, threads=2, **run) == alone
    assert len({found.mean_jobs for found in alone}) == len(POLICIES)


def test_a_line_longer_than_the_tape_is_drawn_again():
    schedule = {"kind": "bursts", "rates": [20.0, 0.1], "durations": [500.0, 20_000.0]}
    scenario = load_scenario("bursty").replace({"arrivals.schedule": schedule})
    run = {"jobs": 100_000, "replications": 2}
    alone = [simulate(scenario, policy, **run) for policy in POLICIES[:3]]
    assert alone[0].mean_jobs > 1000
    assert simulate_many(scenario, POLICIES[:3], **run) == alone


def test_any_number_and_kind_of_policy_keeps_its_place():
    policies = [Alternating(), *(TablePolicy.static(1 + k % 5, 13) for k in range(35))]
    seen = []
    found = simulate_many("bursty", policies, jobs=2000, progress=lambda *both: seen.append(both))
    assert [found[i] for i in (0, 1, 35)] == [
        simulate("bursty", policies[i], jobs=2000) for i in (0, 1, 35)
    ]
    assert seen[-1][0] == seen[-1][1]
    assert simulate_many("bursty", []) == []
    with pytest.raises(InputError, match="must be a list of policies"):
        simulate_many("bursty", policies[1])


def test_a_rule_is_spared_only_what_it_offers_to_go_without():
    eager = CompiledPolicy(oldest, [], [], ["ages", "arrival_rate"])
    assert simulate("bursty", eager, jobs=20_000) == simulate("bursty", POLICIES[3], jobs=20_000)


def test_a_rule_for_another_width_is_refused():
    policy = CompiledPolicy(oldest, [], [], ["ages"], columns=16)
    with pytest.raises(InputError, match="16 columns, not 27"):
        simulate("database", policy, jobs=1000)


def test_compiled_episodes_are_those_of_the_environment():
    policies, seeds = POLICIES[:3], [7, 2**70]
    slow = Episodes(gymnasium.Wrapper(SdLPSEnv("bursty", ["arrival_rate"])))
    fast = CompiledEpisodes("bursty", ["arrival_rate"])
    job_times, times = fast.play(policies, seeds, 500)
    np.testing.assert_allclose(slow.play(policies, seeds, 500), (job_times, times), rtol=1e-12)
    np.testing.assert_allclose(times, np.tile(times[0], (3, 1)), rtol=1e-12)
    assert fast.steps == slow.steps and len(np.unique(job_times)) > 4


@compile_rule
def by_queue(settings, memory, observation):
    return 5 if observation[2] < settings[0] else 2


class Forgetful(CompiledPolicy):
    memoryless = True


@pytest.mark.parametrize(
    ("rate", "jobs", "switch", "waiting"),
    [
        (0.9, 100_000, 100, 0),  # The table is wide enough.
        (0.9, 3000, 100, 0),  # The queue outgrows it.
        (0.9, 40, 100, 300),  # The queue begins far beyond it,
        (1e-4, 200, 3.5, 4),  # or just beyond, and never returns there.
    ],
)
def test_a_table_stands_in_for_a_rule_only_where_it_is_right(rate, jobs, switch, waiting):
    described = load_scenario("hyperexponential-scv19-0.8").to_dict() | {"arrivals": {"rate": rate}}
    scenario, start = Scenario.from_dict(described), {"waiting": waiting}
    table, rule = (CompiledEpisodes(scenario, start=start) for _ in range(2))
    np.testing.assert_array_equal(
        table.play([Forgetful(by_queue, [switch], [])], [1, 2], jobs),
        rule.play([CompiledPolicy(by_queue, [switch], [])], [1, 2], jobs),
    )
    assert table.steps == rule.steps
