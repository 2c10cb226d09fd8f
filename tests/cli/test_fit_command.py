"""``sdlps fit`` writes a scenario that runs, says what it assumed, and replaces nothing unasked."""

import gzip
from pathlib import Path

import numpy as np
import pytest

from sdlps_baselines.static import best_static_level
from sdlps_cli.fitting.summary import summarise
from sdlps_gym import TablePolicy, Trace, load_scenario, simulate
from sdlps_gym.fitting import fit_scenario

PUBLIC = Path(__file__).resolve().parents[3] / "shared" / "data"
HUMP = "threads,tps\n1,100\n2,180\n3,220\n4,150\n5,60\n6,30\n"
RISING = "n,tps\n" + "".join(f"{n},{100 * n / (1 + 0.005 * n * (n - 1))}\n" for n in range(1, 11))


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("hump.csv").write_text(HUMP)
    Path("rising.csv").write_text(RISING)
    rng = np.random.default_rng(0)
    rows = zip(rng.exponential(1, 300).cumsum(), rng.exponential(9, 300), strict=True)
    Path("log.csv").write_text("time,$\\cost$\n" + "".join(f"{t},{s}\n" for t, s in rows))


def test_a_curve_gives_a_scenario_a_plot_and_a_level(run):
    summary = run("fit", "--curve", "hump.csv", "--json")
    scenario = load_scenario("hump.toml")
    assert scenario.rates.tolist() == [0, 100, 180, 220, 150, 60, 30]
    assert (scenario.time_unit, scenario.work_unit) == ("s", "request")
    # Only levels 2 and 3 carry 80% of the peak, and 3 is both faster and more shared.
    assert summary["static"]["limit"] == 3
    assert summary["static"]["beyond_measurements"] is False and not summary["warnings"]
    assert "# Assumed" in Path("hump.toml").read_text()
    assert Path("hump.png").read_bytes().startswith(b"\x89PNG")


def test_a_level_beyond_the_measurements_is_flagged(run):
    printed = run("fit", "--curve", "rising.csv")
    assert "lies beyond the measurements" in run.warnings
    assert "best measured level is 10" in run.warnings
    assert "Universal Scalability Law; 10 points at 1 to 10 jobs" in printed


def test_a_log_is_split_and_its_headings_stay_text(run):
    summary = run(
        "fit", "--log", "log.csv", "--size-column", "cost", "--out", "a/$\\x$.toml", "--json"
    )
    scenario = load_scenario("a/$\\x$.toml")
    assert (scenario.name, scenario.work_unit) == ("$\\x$", "$\\cost$")
    assert scenario.trace.split == 210
    assert summary["static"]["limit"] == best_static_level(scenario.for_training())
    assert summary["static"]["beyond_measurements"] is None
    assert sorted(map(Path, summary["files"].values())) == sorted(Path("a").iterdir())


def test_a_clockwork_log_gets_a_level_that_carries_it():
    fit = fit_scenario("hump.csv", Trace(times=np.arange(200), sizes=np.ones(200)), load=0.9)
    assert summarise(fit)["static"]["limit"] == 3


def test_nothing_is_replaced_unasked_and_an_input_never(run):
    Path("hump.png").write_text("mine")
    assert "hump.png: already exists" in run("fit", "--curve", "hump.csv", code=2)
    assert not Path("hump.toml").exists()
    run("fit", "--curve", "hump.csv", "--force")
    assert Path("hump.png").read_bytes() != b"mine"
    Path("log.csv").rename("a.trace.csv")
    assert "is an input" in run("fit", "--log", "a.trace.csv", "--out", "a.toml", "--force", code=2)
    assert "ends in .toml" in run(
        "fit", "--curve", "hump.csv", "--out", "hump.csv", "--force", code=2
    )


@pytest.mark.long
@pytest.mark.skipif(not PUBLIC.exists(), reason="the public measurements are not here")
@pytest.mark.parametrize(
    ("option", "name"),
    [
        ("--curve", "mysql_cisco"),
        ("--curve", "usl_specsdm91"),
        ("--log", "AzureLLMInferenceTrace_code"),
    ],
)
def test_public_measurements_reach_a_benchmark_with_no_editing(run, option, name):
    summary = run("fit", option, PUBLIC / f"{name}.csv", "--json")
    scenario, static = load_scenario(f"{name}.toml"), summary["static"]
    policy = TablePolicy.static(static["limit"], scenario.max_level)
    result = simulate(scenario, policy, jobs=200_000, threads=1)
    arguments = [
        "benchmark",
        f"{name}.toml",
        "--policy=static",
        "--policy=diffusion",
        "--workers=1",
    ]
    assert f"Level {static['limit']}." in run(*arguments)
    if option == "--curve":  # The static formula is exact for the assumed traffic.
        assert abs(result.mean_jobs - static["approx_mean_jobs"]) < 2 * result.half_width
    else:
        assert (result.method, result.jobs) == ("replay", 2646)
        assert any("far from a renewal process" in warning for warning in summary["warnings"])


def test_rows_that_were_left_out_are_recorded_in_the_header(run):
    rows = "".join(f"{host},{line}\n" for host in "ab" for line in HUMP.split()[1:])
    Path("two.csv.gz").write_bytes(gzip.compress(f"host,threads,tps\n{rows}a,7,\n".encode()))
    printed = run("fit", "--curve", "two.csv.gz", "--where", "host=a", "--skip-bad-rows")
    header = " ".join(Path("two.toml").read_text().replace("# ", "").split())
    for text in (header, printed + run.warnings):
        assert "--where host=a keeps 7 of 13 rows" in text
        assert "--skip-bad-rows left out 1 bad row: line 14" in text


def test_a_level_below_the_measurements_is_called_so():
    fit = fit_scenario(([4050, 7000, 9000, 16_000], [160, 300, 390, 720]))
    warning = next(each for each in summarise(fit)["warnings"] if "measurements" in each)
    assert "lies below the measurements" in warning and "-0" not in warning
