"""When the formulas are doubted, the variability that they are given, and the level advised."""

import numpy as np
import pytest

from sdlps_baselines import DiffusionProblem, best_static_level, evaluate, tuning
from sdlps_baselines.advice import advise_level, formula_doubts
from sdlps_gym import Scenario, TablePolicy, Trace, load_scenario

PAPER = load_scenario("paper-scv19-0.8")


def replayed(gaps, sizes=None, rate=0.7):
    return Scenario(
        server=PAPER.server,
        arrivals={"distribution": "trace", "rate": rate},
        sizes=PAPER.sizes if sizes is None else {"distribution": "trace", "mean": 1.0},
        trace=Trace(times=np.cumsum(gaps), sizes=sizes),
    )


def test_bursts_add_the_index_of_dispersion_of_their_generator():
    rates, durations = np.array([0.0, 2.0, 0.7]), np.array([30.0, 5.0, 11.0])
    schedule = {"kind": "bursts", "rates": rates.tolist(), "durations": durations.tolist()}
    scenario = PAPER.replace({"arrivals": {"rate": 0.5, "schedule": schedule}})
    shares = durations / durations.sum()
    excess = 0.5 * rates / (shares @ rates) - 0.5
    generator = (np.roll(np.eye(3), 1, axis=1) - np.eye(3)) / durations[:, None]
    expected = 1 + 2 * (shares * excess) @ np.linalg.solve(shares - generator, excess) / 0.5
    assert DiffusionProblem.from_scenario(scenario).arrival_scv == pytest.approx(expected)
    assert DiffusionProblem.from_scenario("bursty").arrival_scv == pytest.approx(36.75, abs=0.01)
    assert DiffusionProblem.from_scenario("load-steps").arrival_scv == 1
    assert best_static_level("bursty") == 5


@pytest.mark.parametrize("rows", [20, 300, 20_000])
def test_steady_traces_are_not_doubted(rows):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        assert not formula_doubts(replayed(rng.exponential(1, rows), rng.gamma(2, 1, rows), 1.2))
    assert not formula_doubts(replayed(np.full(rows, 0.1)))


@pytest.mark.parametrize(
    ("pace", "rate", "causes"),
    [((1, 2), 0.3, ["bursty"]), ((1, 2), 1.1, ["bursty", "overloads"]), ((1, 1), 0.5, ["large"])],
)
def test_a_trace_is_doubted_for_what_it_does(pace, rate, causes):
    rng = np.random.default_rng(0)
    gaps = rng.exponential(1, 20_000) * np.resize(np.repeat(pace, 1000), 20_000)
    sizes = np.sort(rng.exponential(1, 20_000)) if "large" in causes else None
    doubts = formula_doubts(replayed(gaps, sizes, rate))
    assert len(doubts) == len(causes) and all(map(str.__contains__, doubts, causes))


def test_on_an_overloaded_trace_the_advice_is_the_best_replayed_level():
    rng = np.random.default_rng(0)
    gaps = rng.exponential(1, 10_000) * np.repeat([4, 1, 4, 1], 2500)
    scenario = replayed(gaps, rng.lognormal(0, 1.3, 10_000))
    costs = {
        level: evaluate(scenario, f"static:{level}", replications=2, threads=1).mean_jobs
        for level in scenario.stable_levels
    }
    advice = advise_level(scenario)
    assert advice.level == min(costs, key=costs.get) != best_static_level(scenario)
    assert advice.found.mean_jobs == pytest.approx(costs[advice.level])


def test_a_short_trace_is_tuned_over_many_draws_of_its_sizes():
    scenario = replayed(np.random.default_rng(0).exponential(1, 1500), rate=0.8)
    levels = [TablePolicy.static(level, 13) for level in scenario.stable_levels]
    fresh = tuning.tuning_costs(scenario, levels, 3_000_000, stage=1)
    regrets = fresh.mean(1) / fresh.mean(1).min() - 1
    chosen = scenario.stable_levels.index(tuning.simulated_static_level(scenario))
    # Against the level that the best of one draw would be, on average over draws.
    assert regrets[chosen] < regrets[fresh.argmin(0)].mean() / 4
