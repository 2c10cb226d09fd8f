"""Baselines on servers that do not share their service: the watermark, and what the rest assume."""

import pickle

import numpy as np
import pytest

from sdlps_baselines import (
    NoExactMethodError,
    WatermarkPolicy,
    baseline_names,
    evaluate,
    evaluate_exact,
    exact_static_level,
    lower_bound,
    make_baseline,
    scaled_scenario,
)
from sdlps_baselines.tuning import tuning_costs
from sdlps_gym import (
    InputError,
    Scenario,
    SdLPSEnv,
    TablePolicy,
    Trace,
    load_scenario,
    paired_difference,
    simulate_many,
)
from sdlps_gym.engine.records import Event
from sdlps_gym.simulation.load_test import shared_twin

ON_ENTRY = load_scenario("paper-scv4-0.8").replace({"server.kind": "on-entry"})


def replayed():
    """A short log of requests that often fill the memory."""
    rng = np.random.default_rng(0)
    prompts, sizes = rng.lognormal(6.5, 0.8, 1500), rng.lognormal(5.1, 0.9, 1500)
    trace = Trace(times=rng.exponential(1.3, 1500).cumsum(), sizes=sizes, prompts=prompts)
    replay = {"distribution": "trace"}
    server = load_scenario("llm-chat").server
    return Scenario(server=server, arrivals=replay, sizes=replay, trace=trace)


def test_a_job_is_admitted_only_above_the_watermark_or_into_an_empty_server():
    env, policy = SdLPSEnv("llm-chat", ["memory"]), make_baseline("watermark:0.2", "llm-chat")
    seen, _ = env.reset(seed=0, options={"waiting": 300})
    held_back = 0
    for _ in range(1500):
        serving, waiting, _, free, needed = seen.tolist()
        seen, _, _, _, info = env.step(policy.predict(seen)[0])
        admitted = seen[1] < waiting + (info["event"] == Event.ARRIVAL)
        if waiting and serving and free - needed < 0.2:
            held_back += 1
            assert not admitted
    assert held_back > 100
    assert policy.predict(np.array([[4, 9, 0, 0.5, 0.25], [256, 9, 0, 0.9, 0]]))[0].tolist() == [
        5,
        256,
    ]


def test_a_watermark_of_zero_is_no_limit_and_a_policy_survives_pickling():
    scenario = replayed()
    zero = pickle.loads(pickle.dumps(make_baseline("watermark:0", scenario)))
    free, marked = (evaluate(scenario, each, replications=2) for each in ("static:256", zero))
    assert (marked.cost, marked.evictions, zero.watermark) == (free.cost, free.evictions, 0)
    assert free.evictions > 0.02


def test_a_replay_whose_prompts_are_drawn_is_tuned_on_several_draws():
    drawn = replayed().replace({"prompts": {"distribution": "lognormal", "mean": 900, "scv": 1}})
    costs = tuning_costs(drawn, [TablePolicy.static(20, 256)], 30_000)
    assert len(set(costs.ravel())) == 3


def test_on_a_replay_tuning_finds_the_best_level_and_nearly_the_best_watermark():
    scenario = replayed()
    levels = [TablePolicy.static(level, 256) for level in range(10, 50)]
    marks = [WatermarkPolicy(share / 100, 256) for share in range(20)]
    best = []
    for name, rivals in (("static-tuned", levels), ("watermark-tuned", marks)):
        policies = [make_baseline(name, scenario), *rivals]
        tuned, *others = (each.cost for each in simulate_many(scenario, policies, replications=2))
        assert tuned <= 1.002 * min(others)
        best.append(tuned)
    assert best[1] < best[0]


@pytest.mark.parametrize(
    ("name", "scenario", "cause"),
    [
        ("watermark:3", "llm-chat", "below 1"),
        ("watermark:-0.1", "llm-chat", "watermark"),
        ("watermark:nan", "llm-chat", "watermark"),
        ("watermark:3%", "llm-chat", "such as 0.03"),
        ("watermark", "llm-chat", "did you mean 'watermark"),
        ("watermark:0.03", "bursty", "hold memory"),
        ("watermark-tuned", "bursty", "hold memory"),
        ("diffusion-adaptive", "llm-chat", "for arrivals"),
        ("optimal", ON_ENTRY, "shared equally"),
    ],
)
def test_what_does_not_apply_is_refused(name, scenario, cause):
    with pytest.raises(InputError, match=cause):
        make_baseline(name, scenario)
    assert name not in baseline_names(scenario)


@pytest.mark.parametrize("scenario", [ON_ENTRY, load_scenario("llm-chat")], ids=["entry", "tokens"])
def test_exact_methods_refuse_and_formulas_say_that_they_approximate(scenario):
    for queue in (scenario, scenario.replace({"line": {"max_waiting": 0}})):
        with pytest.raises(NoExactMethodError, match="share its speed"):
            evaluate_exact(queue, TablePolicy.static(3, scenario.max_level))
        assert exact_static_level(queue) is lower_bound(queue) is None
    with pytest.raises(InputError, match="'shared' alone"):
        scaled_scenario(scenario, 2)
    for name in ("static", "fluid", "diffusion", "diffusion-cost"):
        policy, twins = (make_baseline(name, each) for each in (scenario, shared_twin(scenario)))
        assert "approximation" in policy.note and "approximation" not in twins.note
        np.testing.assert_array_equal(policy.levels, twins.levels)


@pytest.mark.long
def test_a_load_that_only_a_watermark_carries_is_refused_to_the_others():
    scenario = load_scenario("llm-chat").replace({"arrivals.rate": 0.845})
    assert evaluate(scenario, "watermark-tuned").stable
    assert "diffusion" not in baseline_names(scenario)
    for name in ("static-tuned", "diffusion"):
        with pytest.raises(InputError, match="static level"):
            make_baseline(name, scenario)


@pytest.mark.long
def test_on_chat_the_watermark_beats_all_that_see_no_memory():
    names = "watermark-tuned", "static-tuned", "static:256", "diffusion", "self-tuning"
    policies = [make_baseline(name, "llm-chat") for name in names]
    marked, *blind = simulate_many("llm-chat", policies, jobs=2_000_000)
    for other in blind:
        assert sum(paired_difference(marked, other)) < -0.25 * other.cost
