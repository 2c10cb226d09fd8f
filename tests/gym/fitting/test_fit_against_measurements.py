"""The law is taken only where the measurements bear it out."""

import re

import numpy as np
import pytest

from sdlps_gym.fitting import fit_scenario

LEVELS = np.array([1, 2, 3, 5, 8, 12, 16, 20, 26, 32, 40, 50])
LAW = 70 * LEVELS / (1 + 0.08 * (LEVELS - 1) + 0.002 * LEVELS * (LEVELS - 1))  # Its peak is at 21.


def bent(**factors):
    return LEVELS, LAW * [factors.get(f"n{level}", 1) for level in LEVELS]


@pytest.mark.parametrize(
    ("points", "load", "objection"),
    [
        (bent(n50=0.92), 0.78, "at level 50, where .* on the other side of the offered"),
        (bent(n32=1.1), 0.3, "is highest at level 2., and the measurements at 32"),
        (bent(n16=0.95, n20=0.94, n26=0.95), 0.3, "runs above the measurements from level 16 to"),
    ],
    ids=["stable range", "peak", "pattern"],
)
def test_the_law_gives_way_to_the_measurements(points, load, objection):
    fit = fit_scenario(points, load=load)
    np.testing.assert_allclose(fit.scenario.rates[LEVELS], points[1], rtol=1e-5)
    assert re.search(objection, fit.notes[0])
    assert re.search(objection, fit_scenario(points, load=load, model="usl").warnings[0])


def test_a_miss_far_from_the_offered_load_leaves_the_law():
    assert fit_scenario(bent(n50=0.92), load=0.5).scenario.server.curve == "usl"


def test_a_plateau_peaks_where_it_was_measured():
    levels = np.array([2, 5, 10, 15, 20, 30, 45, 60, 90, 120])
    rates = 900 * np.tanh(levels / 14) * (1 - levels / 2500)
    curve = fit_scenario((levels, rates)).curve
    assert curve.peak_level == curve.measured.peak[0] == levels[rates.argmax()]
    assert fit_scenario((levels, rates), model="usl").curve.peak_level > 50


def test_noise_alone_seldom_unseats_the_law():
    rng = np.random.default_rng(0)
    fits = [fit_scenario((LEVELS, LAW * rng.normal(1, 0.03, LAW.size))) for _ in range(40)]
    assert sum(fit.scenario.server.curve != "usl" for fit in fits) <= 4
