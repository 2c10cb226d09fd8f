"""A curve is checked against itself: failures are no throughput, and Little's law holds."""

import json
import re

import numpy as np
import pytest
from following_advice import ask

from sdlps_gym import InputError
from sdlps_gym.fitting import fit_scenario
from sdlps_gym.readers.advice import RefusalError
from sdlps_gym.readers.curve import read_curve

N = np.array([2, 6, 12, 24, 48, 96])
GOOD = np.array([70, 180, 260, 230, 60, 15.0])
FAILED = np.array([0, 0, 0, 20, 1140, 2985.0])
ALL, SHARE = GOOD + FAILED, FAILED / (GOOD + FAILED)
X = np.array([70, 180, 260, 230, 200, 150.0])
TOOK = N / X * np.array([0.97, 1.02, 0.99, 0.96, 1.01, 0.98])  # seconds


def assert_reads(curve, levels, rates, rtol=1e-3):
    np.testing.assert_allclose(curve.concurrency, levels, rtol=rtol)
    np.testing.assert_allclose(curve.throughput, rates, rtol=rtol)


@pytest.mark.parametrize(
    "columns",
    [
        {"Throughput": ALL, "Error %": [f"{100 * each:.4f}%" for each in SHARE]},
        {"rps": ALL, "failure_ratio": SHARE},
        {"rps": ALL, "error rate": 100 * SHARE},
        {"tps": ALL, "success_pct": 100 - 100 * SHARE},
        {"Requests/s": ALL, "Failures/s": FAILED},
        {"req/min": 60 * ALL, "errors/s": FAILED},
        {"qps": ALL, "OK": 30 * GOOD, "KO": 30 * FAILED},
        {"qps": ALL, "requests": 30 * ALL, "timeouts": 10 * FAILED, "5xx": 20 * FAILED},
        {"qps": ALL, "sent": 30 * ALL, "succeeded": 30 * GOOD},
        {"req/s": ALL, "duration_s": 30, "Non-2xx": 30 * FAILED},
        {"throughput": ALL, "goodput": GOOD},
        # These throughputs leave the failures out already, as the other columns show.
        {"throughput": GOOD, "requests": 30 * ALL, "success": 1 - SHARE},
        {"throughput": GOOD, "offered": ALL, "errors_pct": 100 * SHARE},
        {"tps": GOOD, "err/s": FAILED},
        {"successful/s": GOOD, "error %": 100 * SHARE},
    ],
    ids=lambda columns: ",".join(columns),
)
def test_only_good_answers_are_throughput(save, columns):
    curve = read_curve(save({"clients": N, **columns}))
    assert_reads(curve, N, GOOD)
    assert any("only good answers" in note for note in curve.notes)


def test_a_level_at_which_all_failed_is_left_out_with_a_warning(save):
    curve = read_curve(save({"vus": N, "rps": ALL, "failed %": [0, 0, 0, 8, 100, 100]}))
    assert_reads(curve, N[:4], GOOD[:4])
    assert "every request failed in 2 of the rows, from level 48" in curve.warnings[0]


def test_failures_of_unknown_weight_are_a_question(save):
    refusal, results = ask(read_curve, save({"n": N, "tps": ALL, "errors": 30 * FAILED}))
    assert "'errors' counts failures" in refusal.cause
    assert_reads(results["--where errors=0"], N[:3], GOOD[:3])
    _, results = ask(read_curve, save({"n": N, "tps": ALL, "errors/s": FAILED}))
    assert_reads(results["--failures included"], N, GOOD)


def test_quick_failures_show_without_a_heading(save):
    refusal, results = ask(read_curve, save({"users": N, "rps": ALL, "Fehler": SHARE}))
    assert "as when they fail" in refusal.cause
    assert_reads(results["--where users=..24"], N[:4], ALL[:4])


def test_a_standard_error_is_no_failure(save):
    assert_reads(read_curve(save({"n": N, "tps": X, "std err": X / 300})), N, X)


@pytest.mark.parametrize(
    ("heading", "scale"),
    [("mean_latency_ms", 1e3), ("Avg response time (s)", 1), ("lat_avg", 1e6), ("latency", 1e9)],
)
def test_throughput_times_latency_gives_the_levels(save, heading, scale):
    columns = {"target": 50 * np.arange(2, 8), "count": 60 * X, "qps": X, heading: TOOK * scale}
    assert_reads(read_curve(save(columns | {"p99_ms": 4000 * TOOK})), X * TOOK, X)


def test_failed_requests_were_in_service_too(tmp_path):
    rows = (
        {"rate": a, "throughput": g, "success": g / a, "latencies": {"mean": 1e9 * n / a}}
        for n, g, a in zip(N, GOOD, ALL, strict=True)
    )
    (tmp_path / "sweep").write_text("".join(f"{json.dumps(row)}\n" for row in rows))
    assert_reads(read_curve(tmp_path / "sweep"), N, GOOD)


def test_the_law_finds_the_level_under_any_heading(save):
    columns = {"Anfragen": 30 * X, "Nutzer": N, "rps": X, "avg_ms": 1000 * TOOK}
    assert_reads(read_curve(save(columns)), N, X)


@pytest.mark.parametrize(
    ("columns", "advice"),
    [
        ({"users": N, "throughput": 60 * X, "latency_ms": 1e3 * TOOK}, "--throughput-per min"),
        ({"users": N, "throughput": 3600 * X, "latency": 1e3 * TOOK}, "--throughput-per h"),
        ({"users": N, "throughput": 60 * X, "p50 (ms)": 8e2 * TOOK}, "--throughput-per min"),
        ({"users": N, "tps": X, "latency_ms": 1e6 * TOOK}, "--latency-unit us"),
        ({"users": N, "qps": 20 * X, "txns": X, "lat_ms": 1e3 * TOOK}, "--throughput-column txns"),
        ({"n": 500 + 99 * N, "c": N, "rps": X, "mean_ms": 1e3 * TOOK}, "--concurrency-column c"),
        ({"threads": N, "opm": 60 * X}, "--throughput-per min"),
        ({"threads": N, "Hourly orders": 3600 * X}, "--throughput-per h"),
        ({"threads": N, "throughput (req/m)": 60 * X}, "--throughput-per min"),
    ],
    ids=range(9),
)
def test_a_doubtful_unit_or_column_is_a_question_with_only_the_right_answer(save, columns, advice):
    _, results = ask(read_curve, save(columns))
    assert list(results) == [advice]
    assert_reads(results[advice], N, X)


def test_the_law_settles_a_doubtful_heading(save):
    path = save({"threads": N, "opm": 60 * X, "latency_ms": 1e3 * TOOK})
    assert_reads(read_curve(path, throughput_column="opm"), N, X)


def test_clients_that_mostly_pause_are_no_jobs_in_service(save):
    path = save({"users": (N + 2 * X).round(), "rps": X, "avg_latency_ms": 1e3 * TOOK})
    refusal, results = ask(read_curve, path)
    assert "the clients pause" in refusal.cause
    assert_reads(results["--levels-from latency"], X * TOOK, X)
    assert "Little's law" in results["--levels-from column"].warnings[0]


def test_a_latency_that_was_set_splits_the_curve_instead(save):
    columns = {"n": np.tile(N, 2), "tps": [*X, *X / 3], "latency_ms": np.repeat([1, 40], 6)}
    assert_reads(ask(read_curve, save(columns))[1]["--where latency_ms=1"], N, X)


def test_the_law_leaves_one_of_two_columns_that_may_be_the_level(save):
    columns = {"threads": np.minimum(N, 4), "clients": N, "tps": X, "latency average": 1e3 * TOOK}
    assert list(ask(read_curve, save(columns))[1]) == ["--concurrency-column clients"]


def test_a_named_column_must_agree_too(save):
    path = save({"total": 60 * X, "rps": X, "latency_ms": 1e3 * TOOK})
    with pytest.raises(InputError, match="by Little's law"):
        read_curve(path, concurrency_column="total")


@pytest.mark.parametrize(
    "others",
    [
        {"latency_ms": 1e3 * TOOK, "p99_ms": 9e3 * TOOK, "max_latency_ms": 1e5 * TOOK},
        {"latency": 1e6 * TOOK},
        {"lat_95": 3e3 * TOOK},
        {"mean_ttft_ms": 20 * TOOK, "duration_s": 1000 / X},
        {"latency_ms": 1e3 * (N / X - 0.02)},  # Each client pauses briefly.
    ],
    ids=range(5),
)
def test_tables_that_agree_raise_no_question(save, others):
    curve = read_curve(save({"clients": N, "rps": X, **others}))
    assert_reads(curve, N, X)
    assert not curve.warnings


@pytest.mark.parametrize("marks", ["**{}**", "__{}__", "*{}*", "`{}`", "***{}***", "<b>{}</b>"])
@pytest.mark.parametrize("edge", ["|", ""])
def test_emphasis_in_markdown_is_no_part_of_a_cell(tmp_path, marks, edge):
    rows = [("pool_size", marks.format("QPS")), ("---", "--:"), (4, 90.5)]
    rows += [(marks.format(8), marks.format("150.5")), (16, 120.5)]
    (tmp_path / "t.md").write_text("".join(f"{edge} {a} | {b} {edge}\n" for a, b in rows))
    assert_reads(read_curve(tmp_path / "t.md"), [4, 8, 16], [90.5, 150.5, 120.5])


def test_skipping_the_peak_is_never_advised(save):
    path = save({"n": N, "tps": [70, 180, "260 (best)", 230, 200, 150]})
    assert not ask(read_curve, path)[1]
    assert "seems to be the peak" in read_curve(path, skip_bad_rows=True).warnings[-1]


RNG = np.random.default_rng(0)
LOG = {"time": RNG.exponential(1 / 4, 400).cumsum(), "length": RNG.integers(20, 80, 400)}
WORK = LOG["length"].mean() / np.diff(LOG["time"]).mean()


@pytest.mark.parametrize(
    ("heading", "scale", "advice"),
    [
        ("decode t/s", 1, "--throughput-counts work"),
        ("tps", 1, "--throughput-counts work"),
        ("throughput", 3600 / LOG["length"].mean(), "--throughput-per h"),
    ],
)
def test_an_absurd_load_is_a_question(save, heading, scale, advice):
    paths = save({"batch": N, heading: scale * X}, "curve.csv"), save(LOG)
    options = {"size_column": "length", "holdout": 0, "model": "interpolate"}
    with pytest.raises(RefusalError) as asked:
        fit_scenario(*paths, **options)
    flags, load = re.match(r"(.*): a load of ([\d.]+)", asked.value.readings[0]).groups()
    assert (flags, float(load)) == (advice, pytest.approx(WORK / 260, abs=0.001))
    assert all(each.startswith("--load") for each in asked.value.readings[1:])
    kept = fit_scenario(*paths, throughput_counts="requests", **options)
    assert kept.load < 0.1 and any("hardly differ" in each for each in kept.warnings)
