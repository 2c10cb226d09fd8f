"""The family of random servers, by seed and as an environment's scenario."""

import gymnasium
import numpy as np
import pytest
from scipy.stats import binomtest, kstest

from sdlps_gym import InputError, RandomServers, SdLPSEnv, random_server, seeds, surging_server
from sdlps_gym.scenarios.outside_servers import outside_server

SEEDS = [seeds.derive("tuning", number) for number in range(200)]


def test_a_seed_gives_the_same_server_in_every_release():
    found = [random_server(SEEDS[0], changing).description for changing in (False, True)]
    assert found == [
        "hump with its knee at 12.3; Poisson arrivals at load 0.63; lognormal sizes of SCV 4",
        "cores with its knee at 26.2, in turn with cliff with its knee at 100.7; "
        "Poisson arrivals at load 0.56; hyperexponential sizes of SCV 4",
    ]


def test_fixed_servers_span_the_family():
    servers = list(map(random_server, SEEDS))
    assert {(server.max_level, server.capacity) for server in servers} == {(256, 1)}
    steady = [server.load for server in servers if server.is_poisson]
    bursty = [server for server in servers if not server.is_poisson]
    assert 0.2 < len(bursty) / len(servers) < 0.4
    assert kstest(steady, "uniform", (0.5, 0.4)).pvalue > 0.001
    assert kstest(np.log10([s.mean_size for s in servers]), "uniform", (-3, 5)).pvalue > 0.001
    assert len({(server.sizes.distribution, server.size_scv) for server in servers}) == 7
    for server in bursty:
        schedule = server.arrivals.schedule
        assert server.load <= 0.8
        assert np.average(schedule.rates, weights=schedule.durations) == pytest.approx(
            schedule.rates[1] / 1.5
        )
    for server in servers:
        shape, *_, knee = server.description.partition(";")[0].split()
        assert shape == "cliff" or abs(server.rates.argmax() - float(knee)) <= 1


def test_changing_servers_have_two_curves_and_long_phases():
    for server in (random_server(seed, changing=True) for seed in SEEDS[:30]):
        first, second = server.phase_rates.max(axis=1)
        assert first == 1 <= second <= 1.3
        assert 20_000 <= server.cycle * server.arrival_rate <= 80_000


@pytest.mark.parametrize("changing", [False, True])
def test_each_reset_runs_the_server_that_it_drew_whatever_came_before(changing):
    env = gymnasium.make("SdLPS-v0", scenario=RandomServers(changing), features=["speed"])
    drawn = []
    for seed in (*range(12), 0):
        env.reset(seed=seed)
        drawn.append(server := env.unwrapped.scenario)
        plain = SdLPSEnv(server, ["speed"])
        plain.reset(seed=seed)
        for _ in range(400):
            assert env.step(6)[0].tolist() == plain.step(6)[0].tolist()
    assert drawn[0] == drawn[-1]
    assert len({server.fingerprint() for server in drawn}) == 12
    assert {server.is_poisson for server in drawn} == {False, True}


def test_a_batch_can_mix_fixed_and_changing_servers():
    envs = gymnasium.make_vec("SdLPS-v0", 4, scenario=[RandomServers(), RandomServers(True)] * 2)
    envs.reset(seed=0)
    servers = envs.unwrapped.batch.scenarios
    assert [len(server.phase_rates) for server in servers] == [1, 2, 1, 2]
    assert len({server.fingerprint() for server in servers}) == 4


@pytest.mark.parametrize(("arguments", "cause"), [((-1,), "seed"), ((1, "yes"), "changing")])
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        random_server(*arguments)


def test_the_servers_outside_share_no_part_with_the_family():
    def parts(servers):
        return [
            {server.description.partition(" with")[0] for server in servers},
            {server.max_level for server in servers},
            {server.sizes.distribution for server in servers},
            {server.arrivals.distribution for server in servers},
        ]

    servers = list(map(outside_server, SEEDS))
    inside, outside = parts(list(map(random_server, SEEDS))), parts(servers)
    assert [len(own) for own in outside] == [5, 5, 2, 4]
    assert not any(own & other for own, other in zip(outside, inside, strict=True))
    swings = [getattr(server.arrivals.schedule, "amplitude", 0) for server in servers]
    assert 0.35 < np.mean(np.array(swings) > 0) < 0.65
    peaks = [server.load * (1 + swing) for server, swing in zip(servers, swings, strict=True)]
    assert kstest(peaks, "uniform", (0.5, 0.4)).pvalue > 0.001
    assert {server.capacity for server in servers} == {1}


def test_a_seed_gives_the_same_server_outside_in_every_release():
    assert outside_server(SEEDS[0]).description == (
        "ridge with its knee at 8.2 of 64 levels; "
        "gamma gaps of SCV 0.25 at load 0.58; bounded-pareto sizes of SCV 2"
    )


@pytest.mark.parametrize("draw", [random_server, surging_server, outside_server])
def test_the_kind_of_server_changes_nothing_else(draw):
    shared, on_entry = draw(SEEDS[0]), draw(SEEDS[0], kind="on-entry")
    assert on_entry == shared.replace({"server.kind": "on-entry", "name": on_entry.name})
    assert on_entry.name == f"{shared.name}/on-entry" and not on_entry.shares_service
    with pytest.raises(InputError, match="kind: 'tokens' is unknown"):
        draw(0, kind="tokens")


def test_a_share_of_the_training_servers_are_on_entry():
    env = gymnasium.make("SdLPSUnseen-v0", on_entry=0.25).unwrapped
    kinds = []
    for seed in range(200):
        env.reset(seed=seed)
        kinds.append(env.scenario.server.kind)
    assert binomtest(kinds.count("on-entry"), len(kinds), 0.25).pvalue > 0.001
    for arguments in ({"on_entry": 2}, {"on_entry": "half"}, {"on_entry": 1, "scenario": "bursty"}):
        with pytest.raises(InputError, match="on_entry: "):
            gymnasium.make("SdLPSUnseen-v0", **arguments)
