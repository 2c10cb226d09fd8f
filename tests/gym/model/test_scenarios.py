"""Scenarios: what follows from a description, and what is refused."""

import pickle

import numpy as np
import pytest
from queue_cases import queue, replay
from scipy import stats

from sdlps_gym import InputError, Scenario, Server, load_scenario, scenario_names, seeds


@pytest.mark.parametrize(
    ("server", "rates"),
    [
        ({"curve": "quadratic", "rate": 2, "curvature": 0.1}, [1.9, 1.6, 1.1]),
        ({"curve": "usl", "rate": 2, "contention": 0.1, "coherency": 0.2}, [2, 4 / 1.5, 6 / 2.4]),
        ({"curve": "multiserver", "rate": 2, "servers": 2}, [2, 4, 4]),
        ({"curve": "constant", "rate": 2}, [2, 2, 2]),
    ],
)
def test_rate_curves(server, rates):
    curve = Server(**server, levels=3)
    assert curve.table() == pytest.approx([0, *rates])
    assert curve.extension([1, 2, 3]) == pytest.approx(rates)


def test_a_table_extends_without_a_new_peak():
    values = Server(rates=[1, 3, 3, 0.5]).extension(np.linspace(0, 4, 401))
    assert values.max() == pytest.approx(3) and np.all(values[:101] == 1)


def test_derived_quantities():
    scenario = load_scenario("paper-scv19-0.8")
    assert scenario.mean_residual_size == 10
    assert scenario.stable_levels == tuple(range(1, 9))
    assert scenario.load == pytest.approx(0.8 / (1.25 - 1 / 150))
    assert scenario.with_load(0.5).load == pytest.approx(0.5)
    assert scenario.is_markov and not load_scenario("bursty").is_stationary


@pytest.mark.parametrize("source", [*scenario_names(), replay([0, 2, 3, 7], [1, 0, 1, 2])])
def test_a_scenario_survives_storage_and_is_frozen(source):
    scenario = load_scenario(source)
    assert (
        Scenario.from_dict(scenario.to_dict()) == pickle.loads(pickle.dumps(scenario)) == scenario
    )
    assert scenario.replace({"name": "other"}).fingerprint() == scenario.fingerprint()
    assert scenario.with_load(0.123).fingerprint() != scenario.fingerprint()
    with pytest.raises(ValueError, match="frozen"):
        scenario.name = "other"


def phases(rates, durations):
    return {"arrivals.schedule": {"kind": "piecewise", "rates": rates, "durations": durations}}


def sizes(distribution, **fields):
    return {"sizes": {"distribution": distribution, "mean": 1} | fields}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"arrivals.rate": -1}, r"arrivals.rate: must be greater than 0"),
        ({"arrivals.rate": np.nan}, r"arrivals.rate: must be a finite number"),
        ({"arrivals.rate": True}, r"arrivals.rate: must be a number"),
        ({"arrivals.rate": 1.5}, r"arrivals.rate: no level can carry"),
        ({"arrivals.rate": 1e-300}, r"arrivals.rate: must be at least 1e-20"),
        ({"arrivals.rat": 1}, r"arrivals.rat: unknown key; did you mean 'rate'"),
        ({"server.rates": [1, 1e300]}, r"server.rates\[1\]: must be at most 1e\+20"),
        ({"server.rates": [1, 0]}, r"server.rates\[1\]: must be greater than 0"),
        ({"server.rates": [1] * 5000}, r"server.rates: needs 1 to 4096"),
        (
            {"server": {"curve": "quadratic", "rate": 1, "curvature": 0.1, "levels": 9}},
            r"server.levels: the curve is not positive from 4",
        ),
        (sizes("exponential", scv=2), r"sizes.scv: must be 1"),
        (sizes("hyperexponential", scv=0.5), r"sizes.scv: must be at least 1"),
        (sizes("erlang", scv=0.4), r"sizes.scv: must be 1/k"),
        (sizes("lognormal"), r"sizes.scv: is required"),
        (sizes("lognorm"), r"did you mean 'lognormal'"),
        (sizes("bounded-pareto", scv=500, tail_index=1.99), r"sizes.scv: can be at most"),
        (sizes("discrete", values=[0, 1], weights=[1, 1e-15]), r"sizes.values: .* SCV of at most"),
        (sizes("discrete", values=[1, 2], weights=[0, 0]), r"sizes.values: .* positive mean"),
        (sizes("quantiles", values=[0, 0, 1], scv=1), r"sizes.values: .* mean 1"),
        (sizes("resampled"), r"trace: is required"),
        ({"sizes": stats.norm()}, r"sizes: .* values >= 0"),
        ({"sizes": stats.pareto(1.5)}, r"sizes: .* finite variance"),
        ({"sizes": stats.gamma}, r"sizes: .* its parameters"),
        (phases([1, 2], [1e-9, 1e-9]), r"arrivals.schedule.durations: are too short"),
        (phases([0, 1e12], [1, 1e-12]), r"arrivals.schedule.durations: must each be at least"),
        (phases([0, 0], [1, 1]), r"arrivals.schedule.rates: cannot all be zero"),
        (phases([1, 2], [1]), r"arrivals.schedule.durations: needs one entry"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_bad_input_gets_one_line_that_names_the_field(changes, message):
    with pytest.raises(InputError, match=message) as caught:
        queue().replace(changes)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [1, 1], "sizes": [1, 1]}, "all equal"),
        ({"times": [0, 1e300], "sizes": [1, 1]}, r"times\[1\]"),
        ({"times": [0, 9], "sizes": [1, -1]}, r"sizes\[1\]"),
        ({"times": [0, 9], "sizes": [0, 0]}, "all zero"),
        ({"times": [0, 5, 9], "sizes": [1, 1, 1], "holdout": 0.5}, "holdout"),
    ],
)
def test_a_bad_trace_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        replay(**arguments)


def test_an_unknown_name_gets_the_nearest():
    with pytest.raises(InputError, match="did you mean 'bursty'"):
        load_scenario("bursti")


def test_purposes_and_replications_never_share_a_seed():
    users = [0, 1, 2**32 - 1]
    purposes = ("training", "tuning", "validation")
    firsts = users + [seeds.derive(purpose, seed) for purpose in purposes for seed in users]
    used = {seeds.replication_seed(seed, i) for seed in firsts for i in range(1024)}
    assert len(used) == len(firsts) * 1024
