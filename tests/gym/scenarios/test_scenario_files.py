"""Scenario files: tolerant reading, clear refusals and exact round trips."""

from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from sdlps_gym import InputError, Scenario, Trace, load_scenario, scenario_names
from sdlps_gym.scenarios.scenario_file import read_scenario, write_scenario

TEXT = """[server]
rates = [1.0, 1.5, 1.25]

[arrivals]
distribution = "exponential"
rate = 1.1

[sizes]
distribution = "degenerate-hyperexponential"
mean = 1.0
scv = 9
"""
EXPECTED = Scenario(
    name="mine",
    server={"rates": [1.0, 1.5, 1.25]},
    arrivals={"rate": 1.1},
    sizes={"distribution": "degenerate-hyperexponential", "mean": 1.0, "scv": 9},
)
REPLAY = """server.rates = [1000]
arrivals.distribution = "trace"
sizes.distribution = "trace"
[trace]
file = "logs/a.csv"
"""


def read(folder, content):
    path = folder / "mine.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_scenario(path)


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        'format = "sdlps-scenario"\nversion = 1\n' + TEXT,
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        ("# Größe\n" + TEXT).encode("cp1252"),
        TEXT.upper(),
        TEXT.replace("degenerate-hyper", "Degenerate Hyper"),
        TEXT.replace(" = ", "\u00a0= "),
        TEXT.replace(", ", ","),
        f"```toml\n{TEXT}```",
    ],
    ids=range(10),
)
def test_every_form_gives_the_same_scenario(tmp_path, content):
    assert read(tmp_path, content) == EXPECTED


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("version = 6\nnovelty = 1\n" + TEXT, "version 6 .* upgrade"),
        ('format = "sdlps-policy"\n' + TEXT, "its format is 'sdlps-policy'"),
        (TEXT.replace("scv", "svc"), r"mine.toml: sizes.svc: unknown key; did you mean 'scv'"),
        (TEXT + "MEAN = 2", "sizes.mean: is given twice"),
        (TEXT.replace("1.1", "1,1"), "line 6: .*decimal point"),
        (TEXT.replace("1.0, 1.5, 1.25", "1,5, 2,25"), "line 2: .*decimal commas"),
        (TEXT.replace('"exponential"', "exponential"), "line 5: .*quotation marks"),
        ("My server\n" + TEXT, "line 1: .*title"),
        (('name = "Größe"\n' + TEXT).encode("cp1252"), "line 1: .*not UTF-8"),
        (TEXT.replace("1.0, ", "1.0, " * 5000), "limit of 4096"),
        (TEXT.replace("1.1", "nan"), "arrivals.rate"),
        ("", "is empty"),
        (REPLAY, "a.csv: no such file"),
        (REPLAY + "holdot = 0.5", "trace.holdot: unknown key; did you mean 'holdout'"),
        (REPLAY + 'time_unit = "weeks"', "trace.time_unit: 'weeks' is not a unit"),
    ],
    ids=range(15),
)
def test_bad_files_name_the_cause(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


def test_a_trace_is_found_beside_the_file_scaled_and_sorted(tmp_path):
    (tmp_path / "logs").mkdir()
    rows = "At;Bytes\n9000;40\n1000;10\n3000;20\n3000;30\n10000;50\n"
    (tmp_path / "logs" / "a.csv").write_text(rows)
    keys = 'time_column = "at"\nsize_column = "BYTES"\ntime_unit = "ms"\nsize_scale = 0.5\n'
    trace = read(tmp_path, REPLAY + keys + "holdout = 0.4").trace
    assert trace == Trace(times=[0, 2, 2, 8, 9], sizes=[5, 10, 15, 20, 25], holdout=0.4)
    assert read(tmp_path, 'time_unit = "ms"\n' + REPLAY + keys).trace.times[-1] == 9000


@pytest.mark.parametrize(
    "scenario",
    [
        *scenario_names(),
        EXPECTED.replace({"name": "custom", "description": 'a "b"\nc = [\n    1,\n]\\ é'}),
        EXPECTED.replace({"sizes": stats.lognorm(0.5), "arrivals": stats.randint(1, 40)}),
    ],
    ids=lambda scenario: getattr(scenario, "name", scenario),
)
def test_round_trip(tmp_path, scenario):
    scenario = load_scenario(scenario)
    write_scenario(scenario, tmp_path / "a.toml", comment="two\nlines\x1b")
    again = read_scenario(tmp_path / "a.toml")
    assert (again, again.fingerprint()) == (scenario, scenario.fingerprint())


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.floats(-1e3, 1e3).filter(lambda t: abs(t) > 1e-9), min_size=4, max_size=9),
    st.sampled_from([0, 1.7e9]),
    st.none() | st.floats(1e-18, 1e18),
    st.sampled_from([0, 0.5]),
)
def test_traces_round_trip_bit_for_bit(tmp_path_factory, offsets, origin, size, holdout):
    times = [origin + offset + 3e3 * row for row, offset in enumerate(offsets)]
    sizes = size and [size / (row + 1) for row in range(len(times))]
    scenario = Scenario(
        time_unit="ms",
        server={"rates": [1e20]},
        arrivals={"distribution": "trace"},
        sizes={"distribution": "trace"} if size else {"mean": 1},
        trace=Trace(times=times, sizes=sizes, holdout=holdout),
    )
    path = tmp_path_factory.mktemp("trace") / "a.toml"
    write_scenario(scenario, path)
    assert read_scenario(path).fingerprint() == scenario.fingerprint()


@pytest.mark.parametrize("existing", ["a.toml", "a.trace.csv"])
def test_neither_file_is_written_if_one_exists(tmp_path, existing):
    scenario = EXPECTED.replace({"arrivals.distribution": "trace", "trace": {"times": [0, 1]}})
    (tmp_path / existing).write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        write_scenario(scenario, tmp_path / "a.toml")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_file_has_the_oldest_version_that_can_hold_it(tmp_path):
    for name, version in (("bursty", 1), ("shifting-mix", 2)):
        write_scenario(load_scenario(name), tmp_path / f"{name}.toml")
        assert f"version = {version}\n" in (tmp_path / f"{name}.toml").read_text()
        assert load_scenario(tmp_path / f"{name}.toml") == load_scenario(name)


def test_scenario_version_2():
    scenario = load_scenario(Path(__file__).parents[2] / "formats" / "scenario-v2.toml")
    assert scenario.phase_rates.tolist() == [[0, 1, 1.5], [0, 0.5, 1]]
    assert scenario.trace.times.tolist() == [0, 0.5, 6]
