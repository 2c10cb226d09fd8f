"""Rows at a steady pace are no requests, and counts for each interval become requests."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from sdlps_gym import InputError, load_scenario
from sdlps_gym.readers.log import LogFormat, read_log

RNG = np.random.default_rng(1)
STARTS = 1_750_000_020 + 30 * np.arange(40)
COUNTS = RNG.poisson(60, 40)
COUNTED = LogFormat(count_column="Anzahl")


def test_uneven_readings_with_holes_are_asked_about(save):
    gaps = RNG.uniform(13, 19, 200) * RNG.choice([1, 6], 200, p=[0.9, 0.1])
    busy = 80 + RNG.integers(-1, 2, 200).cumsum()
    path = save({"Zeit": 1_750_000_000 + gaps.cumsum().round(), "belegt": busy})
    with pytest.raises(InputError, match=r"evenly spaced.*Read with --time-column Zeit[^-]*$"):
        read_log(path, LogFormat())
    log = read_log(path, LogFormat(time_column="Zeit"))
    assert log.times.size == 200 and "evenly spaced" in log.warnings[0]


@pytest.mark.parametrize("rows", [8, 20, 300])
def test_random_arrivals_are_not_asked_about(save, rows):
    rng = np.random.default_rng(rows)
    for _ in range(15):
        log = read_log(save({"time": rng.exponential(1, rows).cumsum()}), LogFormat())
        assert not log.warnings


def test_the_count_is_named_and_its_requests_fall_at_random_in_their_intervals(save):
    path = save({"Zeit": STARTS, "Summe": RNG.integers(900, 9000, 40), "Anzahl": COUNTS})
    with pytest.raises(InputError, match="--count-column Anzahl"):
        read_log(path, LogFormat())
    log = read_log(path, COUNTED)
    assert np.bincount((log.times // 30).astype(int)).tolist() == COUNTS.tolist()
    assert stats.kstest(log.times % 30 / 30, "uniform").pvalue > 0.001
    assert "at random within it" in log.notes[-1] and not (log.warnings or log.size_choices)
    assert read_log(path, COUNTED).times.tolist() == log.times.tolist()


def test_rows_of_one_time_add_up_and_a_hole_stays_empty(save):
    columns = {"t": [10, 0, 0, 20, 100], "Anzahl": [0, 30, 20, 40, 9], "size": [1, 2, 3, 4, 5]}
    log = read_log(save(columns), COUNTED)
    assert np.histogram(log.times, [0, 10, 20, 30, 100, 110])[0].tolist() == [50, 0, 40, 0, 9]
    assert log.sizes.tolist() == [2] * 30 + [3] * 20 + [4] * 40 + [5] * 9
    assert "70.0% of the time" in log.warnings[0] and "not a total" in log.warnings[1]


@pytest.mark.parametrize(
    ("times", "counts", "cause"),
    [
        ([0, 5, 10], [3, 2.5, 1], "line 3.*not a whole number"),
        ([0, 5, 10], [3, -2, 1], "line 3.*not a whole number"),
        ([0, 5, 10], [0, 0, 0], "adds up to 0 requests"),
        ([0, 5, 10], [5, 10**15, 5], "passes the limit of 10,000,000 at line 3"),
        ([5, 5], [3, 4], "one interval"),
    ],
)
def test_bad_counts_name_their_cause(save, times, counts, cause):
    with pytest.raises(InputError, match=cause):
        read_log(save({"t": times, "Anzahl": counts}), COUNTED)


def test_scenario_version_3():
    times = load_scenario(Path(__file__).parents[2] / "formats" / "scenario-v3.toml").trace.times
    assert np.bincount((times // 60).astype(int)).tolist() == [3, 0, 5]
    assert times[:3].round(4).tolist() == [2.4584, 16.1872, 38.2177]


def test_an_earlier_scenario_with_a_steady_log_still_opens(save, tmp_path):
    text = 'server.rates = [5]\narrivals.distribution = "trace"\nsizes.mean = 1\n'
    text += f'trace.file = "{save({"time": STARTS}).name}"\n'
    (tmp_path / "s.toml").write_text(text)
    with pytest.warns(UserWarning, match="evenly spaced"):
        assert load_scenario(tmp_path / "s.toml").trace.times.tolist() == [*range(0, 1200, 30)]
    (tmp_path / "s.toml").write_text(f"version = 3\n{text}")
    with pytest.raises(InputError, match="count_column"):
        load_scenario(tmp_path / "s.toml")
