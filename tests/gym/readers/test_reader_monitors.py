"""A monitor's labelled counters and rates, and a log whose fields change part way."""

import numpy as np
import pytest
from following_advice import ask, log_of

from sdlps_gym import InputError, load_scenario

EPOCH = 1_760_000_000
TICKS = EPOCH + 30 * np.arange(24)


def counters(rng, labels, apart=0):
    """Columns with a total for each set of labels, and the requests between their readings."""
    rows, requests = [], 0
    for n, names in enumerate(labels):
        ticks = TICKS[0 if n < 2 else rng.integers(0, TICKS.size) :] + n * apart
        gains = rng.poisson(rng.choice([0.2, 5, 300]) if n else 80, ticks.size)
        totals = rng.integers(0, 10**5) + gains.cumsum()
        if n == 0:  # A restart
            totals[15:] = gains[15:].cumsum()
        rows += [(t, *names, total, rng.poisson(3)) for t, total in zip(ticks, totals, strict=True)]
        requests += gains[1:].sum()
    rows = sorted(rows) if rng.random() < 0.5 else rows
    headings = ["ts", *["pod", "Antwort"][: len(labels[0])], "v", "open"]
    return dict(zip(headings, zip(*rows, strict=True), strict=True)), requests


@pytest.mark.parametrize("seed", range(8))
def test_counters_are_differenced_series_by_series_and_added(save, seed):
    labels = [(pod, code) for pod in "ab" for code in (200, 404, 503)] if seed % 2 else "wxyz"
    columns, requests = counters(np.random.default_rng(seed), labels, apart=seed // 4 * 2)
    log = log_of(save(columns), count_column="v")
    assert log.times.size == requests and not log.warnings


def test_labelled_counters_are_advised(save):
    columns, requests = counters(np.random.default_rng(0), "ab")
    assert ask(log_of, save(columns))[1]["--count-column v"].times.size == requests


@pytest.mark.parametrize(
    ("labels", "kept"),
    [
        (["+Inf", "0.1"], "pod=+Inf"),
        (["all", "eu"], "pod=all"),
        (["served_total", "sent_bytes_total"], "pod=served_total"),
    ],
)
def test_counters_that_do_not_add_up_are_a_question(save, labels, kept):
    columns, _ = counters(np.random.default_rng(0), [(each,) for each in labels])
    _, requests = counters(np.random.default_rng(0), [labels[:1]])
    _, results = ask(log_of, save(columns), count_column="v")
    assert {flags: log.times.size for flags, log in results.items()} == {
        f"--where {kept}": requests
    }


@pytest.mark.parametrize("counts", [None, "total"])
def test_counters_without_their_labels_are_refused(save, counts):
    columns, _ = counters(np.random.default_rng(1), "ab")
    with pytest.raises(InputError, match="no column tells them apart"):
        log_of(save({"ts": columns["ts"], "v": columns["v"]}), count_column="v", counts=counts)


RATES = np.random.default_rng(0).uniform(2, 9, TICKS.size).round(2)  # a second


@pytest.mark.parametrize(
    ("heading", "scale", "options"),
    [
        ("qps", 1, {}),
        ("Requests per minute", 60, {}),
        ("value", 1, {"counts": "rate"}),
        ("orders", 3600, {"rate_per": "hour"}),
    ],
)
def test_rates_are_read_as_rates(save, heading, scale, options):
    log = log_of(save({"ts": TICKS, heading: scale * RATES}), count_column=heading, **options)
    np.testing.assert_allclose(np.bincount((log.times // 30).astype(int)), 30 * RATES, atol=1)
    assert log.times.size == pytest.approx(30 * RATES.sum(), abs=0.51)


@pytest.mark.parametrize(
    ("heading", "scale", "advice"),
    [
        ("opm", 600, "--rate-per min"),
        ("request rate", 100, "--rate-per s"),
        ("v", 1, "--rate-per s"),
    ],
)
def test_a_rate_in_a_doubtful_unit_is_a_question(save, heading, scale, advice):
    path = save({"ts": TICKS, heading: (scale * RATES).round(2)})
    requests = ask(log_of, path, count_column=heading)[1][advice].times.size
    assert requests == pytest.approx(30 * RATES.sum() * {600: 10}.get(scale, scale), abs=0.51)


def scenario_with(path, version, keys):
    text = 'server.rates = [500]\narrivals.distribution = "trace"\nsizes.mean = 1\n'
    toml = path.with_name("s.toml")
    toml.write_text(f'version = {version}\n{text}[trace]\nfile = "{path.name}"\n{keys}')
    return load_scenario(toml)


def test_an_earlier_scenario_keeps_its_counts_and_is_warned(save):
    path = save({"ts": TICKS, "qps": RATES.round()})
    with pytest.warns(UserWarning, match="named like a rate"):
        assert (
            scenario_with(path, 4, 'count_column = "qps"').trace.times.size == RATES.round().sum()
        )


def widened(tmp_path, separator, header, at, rows, change):
    """A log whose rows have a field more from row ``change`` on, with its times and sizes."""
    rng = np.random.default_rng(rows)
    times, sizes = rng.exponential(1, rows).cumsum().round(3), rng.integers(1000, 9000, rows)
    table = [
        ["web", f"{EPOCH + t:.3f}", n, '"GET /a b"'] for t, n in zip(times, sizes, strict=True)
    ]
    for row in table[change:]:
        row.insert(at, f"0.{rng.integers(10, 99)}")
    old = ["host", "time", "size", "request"]
    new = [*old[:at], "took", *old[at:]]
    table[change:change] = [new] * (header == "both")
    table[:0] = [new if header == "new" else old] * bool(header)
    (tmp_path / "log").write_text("".join(separator.join(map(str, r)) + "\n" for r in table))
    return tmp_path / "log", times - times[0], sizes


@pytest.mark.parametrize("separator", ", \t")
@pytest.mark.parametrize("header", [None, "old", "new", "both"])
@pytest.mark.parametrize(("at", "rows", "change"), [(4, 40, 8), (2, 40, 30), (0, 900, 700)])
def test_a_log_that_gains_a_field(tmp_path, separator, header, at, rows, change):
    path, times, sizes = widened(tmp_path, separator, header, at, rows, change)
    log = log_of(path, size_column="size" if header else 3)
    np.testing.assert_allclose(log.times, times, atol=1e-6)
    assert log.sizes.tolist() == sizes.tolist()


def test_an_earlier_scenario_that_skipped_the_wider_rows_keeps_its_trace(tmp_path):
    path, _, _ = widened(tmp_path, ",", "old", 4, 100, 96)
    with pytest.warns(UserWarning, match="left out 4 bad rows"):
        assert scenario_with(path, 4, "skip_bad_rows = true").trace.times.size == 96


def test_a_thousands_comma_is_no_new_field(tmp_path):
    times = np.random.default_rng(0).exponential(40, 50).cumsum().astype(int)
    (tmp_path / "log").write_text("time,verb\n" + "".join(f"{t:,},GET\n" for t in times))
    with pytest.raises(InputError, match="needs quotation marks"):
        log_of(tmp_path / "log")
