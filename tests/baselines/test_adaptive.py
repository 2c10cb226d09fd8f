"""The adaptive diffusion policy tracks the traffic, and acts as the diffusion policy for it."""

import numpy as np
import pytest

from sdlps_baselines import adaptive_diffusion_policy, diffusion_policy
from sdlps_gym import InputError, load_scenario, simulate

SCENARIO = load_scenario("paper-scv19-0.8")
WINDOW = 500


@pytest.fixture(scope="module")
def policy():
    return adaptive_diffusion_policy(SCENARIO, window=WINDOW)


def after_admission(levels, serving, waiting):
    return np.clip(np.maximum(levels, 1), serving, serving + waiting)


@pytest.mark.parametrize(("load", "scv"), [(0.35, 2**2.25 - 1), (0.75, 2**4.25 - 1)])
def test_given_estimates_it_admits_as_their_diffusion_policy(policy, load, scv):
    seen = SCENARIO.replace({"sizes.scv": scv}).with_load(load)
    serving, waiting = np.indices((SCENARIO.max_level + 1, 200)).reshape(2, -1)
    states = np.zeros((serving.size, 6))
    states[:, 0], states[:, 1], states[:, 4:] = serving, waiting, -1
    estimates = np.tile([seen.arrival_rate, 1, 1 + scv], (serving.size, 1))
    found = after_admission(policy.predict(states, (estimates,))[0], serving, waiting)
    expected = after_admission(diffusion_policy(seen).predict(states)[0], serving, waiting)
    # The rule interpolates the solution, which can move a threshold by a state or so.
    assert np.abs(found - expected).max() <= 1 and np.mean(found != expected) < 0.005


def test_its_estimates_move_to_new_traffic(policy):
    state = None
    for job in range(12_000):  # Gaps of 2.5, and sizes of 1 and 3 in turn.
        state = policy.predict([0, 1, 0, 1.5, -1, -1], state)[1]
        state = policy.predict([0, 0, 0, 1.0, 1, 1 + job % 2 * 2], state)[1]
    assert state[0][0] == pytest.approx([0.4, 2, 5], rel=0.01)


def test_under_steady_load_it_is_close_to_the_optimum(policy):
    found = simulate(SCENARIO, policy, jobs=2_000_000, threads=1)
    optimum, best_static = 6.49922, 6.7621
    assert optimum - found.half_width < found.mean_jobs < best_static + found.half_width
    assert str(WINDOW) in policy.note


def test_a_bad_window_is_named():
    with pytest.raises(InputError, match="window"):
        adaptive_diffusion_policy(SCENARIO, window=0)
