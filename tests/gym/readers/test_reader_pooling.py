"""A level is a setting, and one server's curve does not zigzag, whatever the headings say."""

import re

import numpy as np
import pytest

from sdlps_gym import InputError
from sdlps_gym.fitting import fit_scenario
from sdlps_gym.readers.curve import read_curve

CAPS = np.array([2, 4, 8, 12, 20, 32, 48])
TWICE = np.tile(CAPS, 2)
RNG = np.random.default_rng(2)
MEANS = (TWICE * RNG.uniform(0.88, 0.99, 14)).round(3)
PAYLOAD = (np.repeat([300, 9000], 7) * RNG.uniform(0.97, 1.03, 14)).round()


def law(n, rate, coherency):
    return np.round(rate * n / (1 + 0.03 * (n - 1) + coherency * n * (n - 1)), 2)


FAST, SLOW = law(CAPS, 90, 0.0005), law(CAPS, 20, 0.008)
BOTH = np.append(FAST, SLOW)


def test_a_measured_mean_gives_way_to_its_setting_and_workloads_are_told_apart_by_range(save):
    path = save({"client_threads": TWICE, "in flight": MEANS, "rps": BOTH, "payload": PAYLOAD})
    with pytest.raises(InputError, match="of 'client_threads' depends on 'payload'") as asked:
        fit_scenario(path)
    offered = re.findall(r"'(\d+\.\.\d+)'", str(asked.value))
    for span, rates in zip([*offered, "1000..", "..999.5"], [FAST, SLOW, SLOW, FAST], strict=True):
        curve = fit_scenario(path, where=f"payload={span}").curve
        assert (curve.concurrency.tolist(), curve.throughput.tolist()) == ([*CAPS], [*rates])


@pytest.mark.parametrize("measured", [MEANS, MEANS.round()], ids=["fractional", "rounded"])
def test_a_setting_under_an_unknown_heading_is_named(save, measured):
    path = save({"Deckel": TWICE, "users": measured, "rps": np.tile(FAST, 2)})
    with pytest.raises(InputError, match=r"'users' seems to be measured.*-column Deckel"):
        read_curve(path)
    assert read_curve(path, concurrency_column="Deckel").concurrency.tolist() == TWICE.tolist()


def test_a_measured_mean_with_no_setting_beside_it_is_a_warning(save):
    (warning,) = read_curve(save({"users": MEANS[:7], "rps": FAST, "sent": 500})).warnings
    assert "'users' seems to be measured" in warning


@pytest.mark.parametrize(
    ("levels", "rates"),
    [
        (TWICE, np.append(FAST, FAST * 0.6)),
        (np.repeat(CAPS, 2), np.c_[FAST, FAST * 0.6].ravel()),
        (np.tile(TWICE, 6), np.tile(BOTH, 6) * RNG.uniform(0.95, 1.05, 84)),
        (np.append(CAPS, CAPS + 1), BOTH),
    ],
    ids=["stacked", "in turns", "repeated", "no level shared"],
)
def test_a_zigzag_is_pooled_though_no_column_says_so(save, levels, rates):
    path = save({"a": levels, "b": rates})
    with pytest.raises(InputError, match=r"zigzags.*--where 'a=\*'"):
        read_curve(path)
    assert fit_scenario(path, where="a=*").curve.throughput.size == levels.size


def test_a_zigzag_names_its_column_even_if_that_sounds_like_a_result(save):
    levels = np.append(CAPS, CAPS + 1)
    with pytest.raises(InputError, match="--where delay_ms=0"):
        read_curve(save({"n": levels, "tps": BOTH, "delay_ms": np.repeat([0, 40], 7)}))
    assert "zigzags" in fit_scenario((levels, BOTH)).warnings[0]


def test_rounds_that_drift_over_a_cliff_are_one_curve(save):
    cliff = np.array([150, 280, 430, 400, 120, 40, 9])
    rates = np.outer([1, 0.8, 0.9], cliff).ravel() * RNG.uniform(0.98, 1.02, 21)
    rounds = np.repeat([1, 2, 3], 7)
    curve = read_curve(save({"level": np.tile(CAPS, 3), "throughput": rates, "round": rounds}))
    assert curve.throughput.size == 21 and not curve.warnings
