"""The tuned diffusion policy beats the best static level, and never loses to the untuned one."""

import numpy as np
import pytest

from sdlps_baselines import (
    diffusion_policy,
    evaluate,
    exact_static_level,
    lower_bound,
    make_baseline,
)
from sdlps_baselines.diffusion import solve_diffusion
from sdlps_baselines.racing import race
from sdlps_gym import InputError, load_scenario, paired_difference, simulate_many


@pytest.mark.long
def test_under_bursts_it_is_two_per_cent_below_the_best_static_level():
    policy = make_baseline("diffusion-tuned", "bursty")
    found = evaluate("bursty", policy, "exact").mean_jobs
    assert lower_bound("bursty") < found < 0.98 * exact_static_level("bursty")[1]
    assert "as if the load" in policy.note and "exact" in policy.note


def test_where_nothing_can_be_gained_it_is_the_untuned_policy():
    scenario = load_scenario("database").replace({"sizes.scv": 1})
    policy = make_baseline("diffusion-tuned", scenario)
    np.testing.assert_array_equal(policy.levels, diffusion_policy(scenario).levels)
    assert "no other load" in policy.note


@pytest.mark.parametrize(
    ("means", "winner", "heats"),
    [([9, 5, np.inf, 7], 1, [4]), ([9, 5, 5.0001], 1, [3] + [2] * 7)],
)
def test_a_race_runs_on_only_among_those_that_may_win(means, winner, heats):
    run = []

    def costs(entrants):
        run.append(len(entrants))
        noise = np.outer(np.arange(len(entrants)), np.resize([0.5, -0.5], 20))
        return np.array(entrants)[:, None] + noise

    assert (race(means, costs), run) == (winner, heats)


def test_a_solution_for_another_server_is_refused():
    with pytest.raises(InputError, match="24 levels"):
        diffusion_policy("bursty", solve_diffusion("database"))


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "least_gain"),
    [("load-steps", 0.04), ("daily-cycle", None), ("lognormal-scv19-0.8", None)],
)
def test_tuned_by_simulation_it_holds_up_on_other_jobs(name, least_gain):
    names = "diffusion-tuned", "diffusion", "static-tuned"
    tuned, untuned, static = simulate_many(name, [make_baseline(each, name) for each in names])
    value, half_width = paired_difference(tuned, untuned)
    assert value <= half_width
    if least_gain:
        assert sum(paired_difference(tuned, static)) < -least_gain * static.mean_jobs
