"""``sdlps fit``, and the replays of what it writes, sound no surer than their data."""

import re
import sys
from pathlib import Path

import numpy as np
import pytest
from benchmark_cases import no_reports  # noqa: F401

from sdlps_cli.fitting.summary import summarise
from sdlps_cli.formatting import with_interval
from sdlps_gym import Trace
from sdlps_gym.fitting import fit_scenario
from sdlps_gym.scenarios.scenario_file import write_scenario

SHAPES = {
    "hump": lambda x: x / (1 + x**2),
    "plateau": lambda x: np.tanh(2 * x) / (1 + 0.03 * x),
    "cliff": lambda x: x / (x + 0.3) * (0.4 + 0.3 * (1 - np.tanh(4 * (x - 2)))),
}


@pytest.fixture(autouse=True)
def no_picture(monkeypatch):
    monkeypatch.setattr("sdlps_cli.fitting.figure.fit_picture", lambda fit, level: b"")


def write_log(rows, sigma):
    rng = np.random.default_rng(0)
    pairs = zip(rng.exponential(1, rows).cumsum(), rng.lognormal(0, sigma, rows), strict=True)
    Path("log.csv").write_text("time,size\n" + "".join(f"{t},{s}\n" for t, s in pairs))


@pytest.mark.parametrize("shape", SHAPES)
def test_no_recommended_level_is_one_that_the_measurements_overload(shape):
    rng, tempted = np.random.default_rng(0), 0
    for _ in range(40):
        knee = rng.uniform(3, 12)
        levels = np.unique(np.geomspace(1, knee * rng.uniform(2, 5), rng.integers(5, 16)).round())
        noise = rng.lognormal(0, rng.choice([0.01, 0.04, 0.1]), (rng.integers(1, 4), levels.size))
        rates = 100 * SHAPES[shape](levels / knee) * noise
        log = Trace(times=rng.exponential(1, 200).cumsum()) if rng.random() < 0.3 else None
        points = np.tile(levels, len(rates)), rates.ravel()
        model, load = rng.choice(["auto", "auto", "usl"]), rng.uniform(0.5, 0.97)
        fit = fit_scenario(points, log, model=model, load=load)
        offered = max(fit.scenario.offered_work, fit.scenario.for_training().offered_work)
        overloaded = set(levels[rates.mean(0) <= offered])
        tempted += bool(overloaded.intersection(fit.scenario.for_training().stable_levels))
        static = summarise(fit)["static"]
        if static["recommended"]:
            low, high = static["within_one_percent"]
            assert low <= static["limit"] <= high
            assert overloaded.isdisjoint([*range(low, high + 1), static["best_measured_limit"]])
        else:
            assert model == "usl"
    assert tempted  # Some fitted curves do carry the load where the measurements do not.


def test_a_level_that_is_ruled_out_is_named_before_the_recommendation(run, monkeypatch):
    rates = [100, 170, 215, 240, 250, 255, 180, 252, 245]
    Path("dip.csv").write_text("".join(f"{n},{rate}\n" for n, rate in enumerate(rates, 1)))
    monkeypatch.setattr(sys, "stderr", sys.stdout)
    printed = run("fit", "--curve", "dip.csv", "--model", "usl")
    assert printed.index("show level 7 not to carry") < printed.index("Recommended")
    assert re.search(r"Fitted peak .*\nMeasured peak +255 request/s at level 6", printed)


def test_no_level_is_recommended_if_none_was_measured_to_carry_the_load():
    points = [1, 2, 30, 31], [50, 99, 100, 99]
    static = summarise(fit_scenario(points, model="usl", load=0.95))["static"]
    assert (static["recommended"], static["limit"]) == (False, None)


def test_a_stand_in_has_no_recommended_level_and_each_load_its_name(run):
    write_log(200, 0.5)
    summary = summarise(fit_scenario(log="log.csv"))
    assert summary["stand_in"] and summary["static"]["recommended"] is False
    assert summary["static"]["limit"] in range(1, 25)
    printed = run("fit", "--log", "log.csv")
    assert not re.search(r"levels? \d", printed + run.warnings, re.IGNORECASE)
    loads = "{training_load:.3g} in the training part; {held_out_load:.3g} in the held-out part"
    assert loads.format(**summary) in printed


def test_counts_give_their_rate(run):
    Path("c.csv").write_text("".join(f"{1_750_000_000 + 4 * n},{48 + n % 5}\n" for n in range(50)))
    summary = run("fit", "--log", "c.csv", "--count-column", 2, "--holdout", 0, "--json")
    assert summary["arrivals"]["rate"] == pytest.approx(50 / 4, rel=0.01)


@pytest.mark.usefixtures("no_reports", "ran")
def test_a_short_log_is_called_so_and_the_advice_works(run):
    write_log(200, 1.8)
    write_scenario(fit_scenario(log="log.csv").scenario, "log.toml")
    compare = "evaluate", "log.toml", "--policy", "static:5", "--against", "static:9"
    policies = "--policy=static:5", "--policy=static:9", "--workers=1"
    for printed in (run(*compare), run("benchmark", "log.toml", *policies)):
        assert "too short to tell the policies apart" in printed and "on this log alone" in printed
        assert "--arrivals renewal" in printed
    assert run(*compare, "--json")["log_too_short"]
    renewal = fit_scenario(log="log.csv", arrivals="renewal").scenario
    write_scenario(renewal, "log.toml", overwrite=True)
    assert not run(*compare, "--jobs", 20_000, "--json")["log_too_short"]


def test_a_long_log_keeps_its_intervals(run):
    write_log(6000, 0.3)
    write_scenario(fit_scenario(log="log.csv", load=0.5).scenario, "log.toml")
    printed = run("evaluate", "log.toml", "--policy", "static:3", "--against", "static:8")
    assert re.search(r"minus static:8: [\d.]+ ± ", printed) and "too short" not in printed


def test_a_figure_that_rounds_to_zero_has_no_sign():
    assert with_interval(-0.2, 27) == "0 ± 27"
