"""The cost of a scenario, and the rewards that follow from it."""

import math
import pickle

import gymnasium
import numpy as np
import pytest
from queue_cases import queue

from sdlps_gym import Cost, InputError, Scenario, SdLPSEnv, SdLPSVectorEnv, load_scenario
from sdlps_gym.scenarios.scenario_file import write_scenario

COSTS = {
    "weighted": ({"kind": "weighted", "in_service": 1, "waiting": 3}, lambda z, q: z + 3 * q),
    "power": ({"kind": "power", "power": 1.5}, lambda z, q: (z + q) ** 1.5),
    "tail": ({"kind": "tail", "above": 4}, lambda z, q: z + q > 4),
    "function": (lambda z, q: z * math.sqrt(q),) * 2,
}


def step_costs(scenario, rate, waiting=0, steps=400):
    """Each step's reward, and the integral of the rate with the jobs that it held."""
    env, levels = SdLPSEnv(scenario), np.random.default_rng(0).integers(1, 4, steps)
    seen, _ = env.reset(seed=1, options={"waiting": waiting})
    for level in levels:
        jobs = int(seen[0] + seen[1])
        serving = max(int(seen[0]), min(level, jobs))
        seen, reward, _, _, info = env.step(level)
        yield -reward, rate(serving, jobs - serving) * info["duration"]


@pytest.mark.parametrize("name", COSTS)
@pytest.mark.parametrize(("waiting", "tolerance"), [(0, 1e-12), (1040, 1e-4), (300_000, 1e-4)])
def test_the_reward_is_the_integral_of_the_cost(name, waiting, tolerance):
    cost, rate = COSTS[name]
    found, right = np.transpose([*step_costs(queue(cost=cost), rate, waiting)])
    assert right.any()
    np.testing.assert_allclose(found, right, rtol=tolerance)


def test_a_jump_far_out_is_kept_exactly():
    cost = queue(cost=lambda z, q: z + q > 5000).cost
    assert cost.rate(2, [4997, 4998, 4999, 10**9]).tolist() == [0, 0, 1, 1]
    assert len(cost.lengths) < 10


@pytest.mark.parametrize("name", ["SdLPSInterval-v0", "SdLPSUnseen-v0"])
def test_the_other_environments_charge_it_too(name):
    def costs(cost):
        env = gymnasium.make(name, scenario=queue(cost=cost), **plain)
        env.reset(seed=0)
        steps = [env.step([0.3]) for _ in range(20)]
        return np.array([(info.get("cost", -reward), reward) for _, reward, *_, info in steps]).T

    plain = {"reward": "plain"} if "Unseen" in name else {}
    tripled, mean = costs(lambda z, q: 3 * (z + q)), costs(None)
    assert tripled[0] == pytest.approx(3 * mean[0])
    assert (tripled[1] < mean[1]).all()


def test_a_twin_steadies_a_cost_that_is_mostly_zero():
    env = gymnasium.make("SdLPSUnseen-v0", scenario="tail-scv4")
    env.reset(seed=0)
    steps = [env.step([-1.0]) for _ in range(150)]
    rewards, costs, twins = np.transpose([(s[1], s[4]["cost"], s[4]["twin_cost"]) for s in steps])
    assert (costs != twins).any() and (np.sign(rewards) == np.sign(twins - costs)).all()


def test_each_queue_of_a_batch_has_its_own():
    scenarios = [queue(), queue(cost=COSTS["tail"][0]), queue(line={"max_waiting": 1})]
    envs = SdLPSVectorEnv(3, scenarios)
    envs.reset(seed=[1] * 3)
    together = sum(envs.step([1] * 3)[1] for _ in range(200))
    for env, total in zip(map(SdLPSEnv, scenarios), together, strict=True):
        env.reset(seed=1)
        assert sum(env.step(1)[1] for _ in range(200)) == total < 0


def test_a_cost_that_was_given_outlasts_a_new_line():
    line = {"line": {"max_waiting": 100_000}}
    assert queue().replace(line).cost.counts_misses
    assert queue().replace(line).without_losses() == queue()
    kept = queue(cost="jobs").replace(line)
    assert kept.cost.is_mean and kept.can_miss and Scenario.from_dict(kept.to_dict()) == kept
    found, right = np.transpose([*step_costs(kept, lambda z, q: z + q)])
    np.testing.assert_allclose(found, right)


def test_naming_the_default_keeps_the_fingerprint():
    assert queue(cost="jobs").fingerprint() == queue().fingerprint()
    assert queue(line={}, cost="missed").fingerprint() == queue(line={}).fingerprint()
    assert queue(line={}, cost="jobs").fingerprint() != queue(line={}).fingerprint()
    assert len({queue(cost=cost).fingerprint() for cost, _ in COSTS.values()}) == len(COSTS)


def test_a_pickle_from_before_costs_gets_its_default():
    state = queue(line={}).__getstate__()
    del state["__dict__"]["cost"]
    restored = Scenario.__new__(Scenario)
    restored.__setstate__(state)
    assert restored.cost.counts_misses


def test_a_function_is_stored_without_its_code(tmp_path):
    scenario = queue(name="own", cost=COSTS["function"][0])
    write_scenario(scenario, tmp_path / "own.toml")
    assert load_scenario(tmp_path / "own.toml") == pickle.loads(pickle.dumps(scenario)) == scenario
    assert "version = 5" in (tmp_path / "own.toml").read_text()
    with pytest.raises(InputError, match="tabulated for 3 levels, not 4; give the function again"):
        scenario.replace({"server.rates": [1, 1, 1, 1]})


@pytest.mark.parametrize(
    ("function", "threshold"),
    [
        (lambda z, q: z + q > 20, 20),
        (lambda z, q: max(z + q - 30, 0), 30),
        (lambda z, q: (z + q) ** 2, None),
        (lambda z, q: z + 0.1 * q, None),
    ],
)
def test_a_function_shows_its_threshold(function, threshold):
    assert Cost.from_function(function, 3).threshold == threshold


@pytest.mark.parametrize(
    ("cost", "cause"),
    [
        (lambda z, q: math.exp(0.2 * (z + q)), r"no finite mean.*exp\(0.2 Q\).*exp\(-0.0539 Q\)"),
        (lambda z, q: math.inf if q > 30 else 1, "with 1 in service and 31 waiting, it gave inf"),
        (lambda z, q: np.log(q), "gave -inf"),
        (lambda z, q: q / z, "0 in service and 0 waiting, it raised ZeroDivisionError"),
        (lambda z, q: -q, "at least 0"),
        (lambda z, q: "high", "gave 'high'"),
        (lambda jobs: jobs, "raised TypeError"),
        (lambda z, q: 0, "always zero"),
        ("missed", r"needs a \[line\] or \[clients\]"),
        ("tails", "did you mean 'tail'"),
        ({"kind": "tail"}, "cost.above: is required"),
        ({"kind": "tail", "above": 3, "power": 2}, "cost.power: does not apply"),
        ({"kind": "table", "lengths": [0, 1], "values": [[0, 1]]}, "a row for each length"),
        ({"kind": "table", "lengths": [0, 1], "values": []}, "a row for each length"),
    ],
)
def test_a_bad_cost_is_refused_with_the_cause(cost, cause):
    with pytest.raises(InputError, match=cause):
        load_scenario("paper-scv19-0.8").replace({"cost": cost})


def test_whether_an_exponential_cost_has_a_mean_depends_on_the_queue():
    def cost(z, q):
        return 1.4 ** (z + q)

    assert queue([1.0], cost=cost).cost.growth == pytest.approx(math.log(1.4))  # 1.4 * 0.7 < 1
    lognormal = {"distribution": "lognormal", "mean": 1, "scv": 0.5}
    for changes in ({"arrivals": {"rate": 0.72}}, {"sizes": lognormal}):
        with pytest.raises(InputError, match="no finite mean"):
            queue([1.0], cost=cost, **changes)
        assert queue([1.0], cost=cost, line={"max_waiting": 50}, **changes).can_miss
