"""MongoDB's throughput probing, window by window."""

import numpy as np
import pytest

from sdlps_baselines import MongoDB


def limits(gaps, jobs=1000, **constants):
    """The level after each completion. They come ``gaps`` apart, with ``jobs`` in the system."""
    limiter = MongoDB(**{"initial": 20, "highest": 128, "window": 1} | constants)
    policy, state, level, serving, levels = limiter.policy(), None, limiter.initial, 0, []
    for gap, present in np.broadcast(gaps, jobs):
        serving = min(max(serving, level), present) - 1
        level, state = policy.predict([serving, present - 1 - serving, 0, gap, 1], state)
        levels.append(int(level))
    return levels


def test_a_full_pool_probes_up_and_keeps_a_fifth_of_a_gain():
    # The stable limit goes from 20 to 20.4 and 20.72, and a tie leaves it there. The job that
    # takes 99 leaves while the pool shrinks, and is not timed.
    gaps = [1, 0.5, 99, 1, 0.5, 1, 1, 99, 1, 2]
    assert limits(gaps) == [22, 20, 20, 22, 21, 23, 21, 21, 23, 21]


def test_a_pool_with_room_probes_down():
    # The stable limit goes from 20 to 19.6 and 19.28, and a loss leaves it there.
    assert limits([1, 0.5, 1, 0.5, 1, 2], jobs=10) == [18, 20, 18, 19, 17, 19]


@pytest.mark.parametrize(
    ("constants", "jobs", "probe"),
    [
        ({"initial": 4}, 4, 5),  # 4.4 would be no change
        ({"initial": 5, "lowest": 1}, 3, 4),  # nor would 4.5
        ({"initial": 15}, 15, 17),  # 16.5 rounds up
        ({"highest": 21}, 20, 21),
        ({"highest": 20}, 20, 18),
        ({"lowest": 19}, 19, 20),
        ({}, 4, 20),
        ({}, 5, 18),
    ],
)
def test_the_first_probe(constants, jobs, probe):
    assert limits([1], jobs, **constants) == [probe]


def test_the_most_jobs_in_service_are_counted_from_one_stable_window_to_the_next():
    assert limits([1] * 5, jobs=[20, 20, 10, 10, 10]) == [22, 20, 22, 20, 18]


def test_a_window_lasts_fifty_jobs_and_some_time():
    window = MongoDB(highest=128).window
    assert limits([1] * 50, window=window) == [20] * 49 + [22]
    assert limits([0, 0, 3, 1.5], weight=1, step_multiple=0.05) == [20, 20, 21, 20]
