"""The search for the constants of the ``-pretuned`` baselines, and the constants that ship."""

import numpy as np
import pytest

from pretune_limiters import LADDERS, Ladder, search
from sdlps_baselines import make_baseline
from sdlps_baselines.limiters.pretuned import PRETUNED
from sdlps_baselines.limiters.pretuned_constants import CONSTANTS
from sdlps_cli.unseen.entrants import stand_in
from sdlps_gym import simulate


def test_the_search_finds_a_peak_through_noise():
    noise = np.random.default_rng(0).normal(0, 0.3, (9, 9, 96))

    def merit(constants, server):
        a, b = constants.values()
        return noise[a, b, server] - abs(a - 7) - abs(b - 2)

    ladder = Ladder(4, tuple(range(9)))
    assert search({"a": ladder, "b": ladder}, merit) == {"a": 7, "b": 2}


@pytest.mark.parametrize("objective", ["jobs", "missed"])
def test_the_constants_that_ship_are_from_today_s_ladders(objective):
    assert {f"{rule}-pretuned" for rule in LADDERS} == PRETUNED.keys()
    for rule, ladders in LADDERS.items():
        constants = CONSTANTS[objective][rule]
        assert constants.keys() == ladders.keys()
        assert all(value in ladders[name].steps for name, value in constants.items())
        note = make_baseline(f"{rule}-pretuned", stand_in(256, objective)).note.lower()
        assert all(f"{n} {constants[n]}" in note for n in constants.keys() & {"level", "window"})


@pytest.mark.parametrize("name", PRETUNED)
def test_they_keep_to_a_server_of_one_level(name):
    assert simulate(stand_in(1), make_baseline(name, stand_in(1)), jobs=1000, threads=1).stable
