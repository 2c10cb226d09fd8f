"""Baselines by name, the choice of method, and tuning that never sees the reported jobs."""

import numpy as np
import pytest

from sdlps_baselines import AIMD, baseline_names, evaluate, make_baseline, tuning
from sdlps_baselines.limiters import LIMITERS
from sdlps_gym import InputError, Scenario, Trace, seeds
from sdlps_gym.simulation.routes import measure

PAPER = "paper-scv19-0.8"


def replayed(held_out_size):
    """A short log whose second half differs only in the size of its jobs."""
    rng = np.random.default_rng(0)
    times, sizes = rng.exponential(1, 400).cumsum(), rng.lognormal(-1, 1.2, 400)
    sizes[200:] = held_out_size
    return Scenario(
        server={"curve": "usl", "rate": 0.5, "contention": 0.1, "coherency": 0.01, "levels": 30},
        arrivals={"distribution": "trace"},
        sizes={"distribution": "trace"},
        trace=Trace(times=times, sizes=sizes, holdout=0.5),
    )


@pytest.mark.parametrize(
    ("name", "mean_jobs"),
    [
        ("static:2", 9.11166),
        ("static", 6.7621),
        ("fluid", 12.25423),  # The curve only falls, so this is level 1.
        ("diffusion", 6.5532),
        ("diffusion-literal", 7.924),
        ("optimal", 6.49922),
    ],
)
def test_names_give_the_known_figures(name, mean_jobs):
    found = evaluate(PAPER, name)
    assert (found.method, found.mean_jobs) == ("exact", pytest.approx(mean_jobs, rel=1e-3))


def test_auto_simulates_what_has_no_exact_method():
    limiter = AIMD(highest=4, timeout=5).policy()
    for scenario, policy in ((PAPER, limiter), ("lognormal-scv19-0.8", "static:4")):
        assert evaluate(scenario, policy, jobs=10_000, threads=1).method == "simulate"
        with pytest.raises(InputError):
            evaluate(scenario, policy, "exact")
    assert evaluate(replayed(1), "static", threads=1).method == "replay"


def test_only_markov_scenarios_list_the_optimum():
    assert set(baseline_names(PAPER)) - set(baseline_names("bursty")) == {"optimal"}


@pytest.mark.parametrize("name", ["static", "fluid", "diffusion", "diffusion-literal"])
def test_baselines_say_when_they_assume_steady_load(name):
    assert "Assumes steady arrivals" in make_baseline(name, "bursty").note
    assert "Assumes steady arrivals" not in make_baseline(name, PAPER).note


def opposite_curves(rate):
    curves = [{"rates": [2.0, 0.5]}, {"rates": [0.6, 2.0]}]
    schedule = {"kind": "bursts", "durations": [20, 20], "curves": curves}
    return Scenario(server={"schedule": schedule}, arrivals={"rate": rate}, sizes={"mean": 1})


@pytest.mark.parametrize(
    "name",
    sorted(
        set(baseline_names())
        - {"optimal", "self-tuning", "self-tuning-peak", "watermark-tuned", *LIMITERS}
    ),
)
def test_on_a_changing_server_baselines_say_what_they_assume_or_refuse(name):
    said = (
        "whole schedule" if name in ("static-tuned", "thresholds-tuned") else "averaged over time"
    )
    assert said in make_baseline(name, opposite_curves(0.5)).note
    assert name not in baseline_names(opposite_curves(1.5))
    with pytest.raises(InputError, match=f"{name}: needs a static level"):
        make_baseline(name, opposite_curves(1.5))


def test_the_optimum_refuses_a_changing_server():
    with pytest.raises(InputError, match="fixed server"):
        make_baseline("optimal", opposite_curves(0.5))


@pytest.mark.parametrize(
    "name", ["static", "static-tuned", "diffusion-tuned", "diffusion", "aimd", "vegas", "gradient"]
)
def test_the_held_out_part_changes_no_baseline(name):
    light, heavy = (make_baseline(name, replayed(size)) for size in (0.01, 1.5))
    chosen = "levels" if hasattr(light, "levels") else "settings"
    np.testing.assert_array_equal(getattr(light, chosen), getattr(heavy, chosen))


def test_tuning_finds_the_best_of_many_levels_on_its_own_seed(monkeypatch):
    used = set()

    def recorded(plan, *arguments):
        used.add(plan.seed)
        return measure(plan, *arguments)

    monkeypatch.setattr(tuning, "measure", recorded)
    training = replayed(1).for_training()
    cost = {
        level: evaluate(training, f"static:{level}", replications=2, threads=1).mean_jobs
        for level in training.stable_levels
    }
    assert len(cost) > 12 and cost[tuning.simulated_static_level(training)] == min(cost.values())
    assert used == {seeds.derive("tuning", 0)}


@pytest.mark.long
def test_the_simulated_level_is_the_exactly_best():
    assert tuning.simulated_static_level(PAPER) == 4


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("difusion",), "did you mean 'diffusion'"),
        (("static:0",), "from 1 to 13"),
        (("static:14",), "from 1 to 13"),
        (("static:2.5",), "whole number"),
        (("static", "exakt"), "did you mean 'exact'"),
    ],
)
def test_bad_names_are_explained(arguments, cause):
    with pytest.raises(InputError, match=cause):
        evaluate(PAPER, *arguments)
