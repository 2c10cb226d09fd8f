"""Advice is followed here as a user would follow it, on files of many shapes."""

import json
import warnings
from datetime import UTC, datetime

import numpy as np
import pytest
from following_advice import ask, log_of

from sdlps_gym import InputError, load_scenario
from sdlps_gym.readers.advice import RefusalError
from sdlps_gym.readers.curve import read_curve

EPOCH = 1_690_000_020
LEVELS = np.array([1, 3, 6, 12, 24, 48, 96])


def shuffled(columns, rng):
    return {name: columns[name] for name in rng.permutation(list(columns))}


def arrivals(rng, count, rate):
    return np.append(0, rng.exponential(1 / rate, count - 1).cumsum()).round(4)


def rate_of(log):
    return (log.times.size - 1) / np.ptp(log.times)


IDS = {
    "hex": lambda rng, n: [f"{each:016x}" for each in rng.integers(2**62, size=n)],
    "long": lambda rng, n: rng.integers(10**5, 10**8, n),
    "counted": lambda rng, n: np.arange(n) + 1,
    "prefixed": lambda rng, n: [f"T_{each}" for each in range(n)],
}


@pytest.mark.parametrize(
    ("heading", "form", "root", "requests", "by_service"),
    [
        ("trace_id", "hex", "", 15, False),
        ("Vorgang", "hex", "-", 700, False),
        ("flow", "long", "0", 90, True),
        ("correlationId", "counted", "none", 90, False),
        ("c", "prefixed", "USER", 40, True),
    ],
)
def test_spans_are_not_taken_for_requests(save, heading, form, root, requests, by_service):
    rng = np.random.default_rng(requests)
    starts, spans = arrivals(rng, requests, 3), rng.integers(1, 9, requests)
    step = np.concatenate([np.arange(n) for n in spans])
    columns = {
        heading: np.repeat(IDS[form](rng, requests), spans),
        "caller": np.where(step, rng.choice(["db", "auth", "cart"], step.size), root),
        "began": (1000 * (EPOCH + np.repeat(starts, spans)) + 7 * step).round(1),
    }
    order = np.argsort(columns["caller"] if by_service else columns["began"], kind="stable")
    path = save(shuffled({name: each[order] for name, each in columns.items()}, rng))
    refusal, results = ask(log_of, path)
    assert repr(heading) in refusal.cause
    roots, every = results.values()
    np.testing.assert_allclose(np.sort(roots.times), starts, atol=1e-4)
    assert every.times.size == step.size and "if each row is one" in refusal.readings[1]


@pytest.mark.parametrize("rows", [40, 600])
def test_users_routes_addresses_and_thread_counts_are_no_ids_of_requests(save, rows):
    rng = np.random.default_rng(rows)
    columns = {
        "time": arrivals(rng, rows, 5),
        "user_id": rng.integers(1, rows // 4, rows),
        "tenant": [f"t{n}" for n in rng.zipf(1.5, rows)],
        "peer": [f"10.0.0.{n // 4}" for n in range(rows)],
        "page": [f"/a/{n // 3}" for n in range(rows)],
        "threads": np.arange(rows) // 4,
    }
    log = log_of(save(columns))
    assert log.times.size == rows and not log.warnings


def snapshots(rng, rows, start, resets=()):
    """A monitor's times, its running total, and the requests before each reading but the first."""
    gains = rng.poisson(rng.uniform(100, 500) * rng.lognormal(0, 0.3, rows))
    total = start + gains.cumsum()
    for row in resets:
        total[row:] = gains[row:].cumsum()
    return EPOCH + 15 * np.arange(rows), total, gains[1:]


@pytest.mark.parametrize(
    ("names", "rows", "start", "resets", "step"),
    [
        (("handled", "waiting_now"), 8, 9 * 10**7, (), 1),
        (("Summe", "Anzahl"), 60, 5000, (20, 22, 45), 1),
        (("b", "a"), 200, 0, (), -1),
        (("ops", "conns"), 30, 17 * 10**8, (), -1),
    ],
)
def test_a_running_total_is_advised_and_no_gauge(save, names, rows, start, resets, step):
    rng = np.random.default_rng(rows)
    times, total, gains = snapshots(rng, rows, start, resets)
    columns = {"ts": times, names[0]: total, names[1]: rng.poisson(6, rows), "up": times - EPOCH}
    _, results = ask(log_of, save(shuffled({k: v[::step] for k, v in columns.items()}, rng)))
    assert list(results) == [f"--count-column {names[0]}", "--time-column ts"]
    counted = results[f"--count-column {names[0]}"].times
    assert np.bincount((counted // 15).astype(int)).tolist() == gains.tolist()


def test_a_total_misses_nothing_while_its_monitor_is_down(save):
    times, total, gains = snapshots(np.random.default_rng(0), 40, 10**6)
    kept = np.r_[:10, 25:40]
    log = log_of(save({"ts": times[kept], "n": total[kept]}), count_column="n")
    assert rate_of(log) == pytest.approx(gains.mean() / 15, rel=0.01) and not log.warnings
    assert np.diff(np.sort(log.times)).max() < 15


def test_counts_that_ramp_up_can_be_told_from_a_total(save):
    path = save({"ts": EPOCH + np.arange(12), "n": 50 * np.arange(1, 13)})
    assert "--counts interval" in log_of(path, count_column="n").warnings[0]
    assert log_of(path, count_column="n", counts="interval").times.size == 3900
    short = save({"ts": [0, 5, 10], "n": [700, 730, 780]})
    assert "--counts total" in log_of(short, count_column="n").warnings[0]
    assert log_of(short, count_column="n", counts="total").times.size == 80


def test_a_gauge_is_not_advised_without_a_total_either(save):
    rng = np.random.default_rng(0)
    columns = {"ts": EPOCH + np.arange(50), "active": rng.poisson(9, 50), "n": rng.poisson(70, 50)}
    assert list(ask(log_of, save(columns))[1]) == ["--count-column n", "--time-column ts"]


def test_a_time_column_is_not_advised_for_intervals_without_their_count(save):
    ticks = EPOCH + 60 * np.arange(30)
    path = save({"from": ticks, "to": ticks + 60, "n": np.random.default_rng(0).poisson(120, 30)})
    refusal, results = ask(log_of, path)
    assert rate_of(results["--time-column from --count-column n"]) == pytest.approx(2, rel=0.05)
    assert all(" --count" in each or "if each row is one" in each for each in refusal.readings)


@pytest.mark.parametrize("seed", range(6))
def test_a_log_within_one_second(save, seed):
    rng = np.random.default_rng(seed)
    rows, digits = rng.integers(30, 300), [6, 9][seed % 2]
    gaps = rng.normal(800, 60, rows) if seed < 3 else rng.exponential(800, rows)
    fraction = ((rng.integers(0, 600_000) + gaps.cumsum()) * 10 ** (digits - 6)).astype(int)
    columns = {"a": range(rows), "b": gaps.astype(int) + 1, "c": EPOCH, "d": fraction, "e": 0}
    _, results = ask(log_of, save(shuffled(columns, rng), separator=" ", header=seed % 3 == 0))
    (log,) = results.values()
    np.testing.assert_allclose(log.times, (fraction - fraction[0]) / 10**digits, atol=1e-12)


@pytest.mark.parametrize(
    ("heading", "scale"), [("hour", 1), ("Time (min)", 1000), ("day", 1), ("time_s", 10**6)]
)
def test_times_since_1970_outrank_their_heading(save, heading, scale):
    seconds = np.array([0, 7, 9, 40, 41])
    assert log_of(save({heading: (EPOCH + seconds) * scale})).times.tolist() == seconds.tolist()


def test_a_finer_unit_in_the_heading_may_be_right(save):
    _, results = ask(log_of, save({"time_ms": EPOCH + np.array([0, 700, 900, 4000])}))
    spans = {flags: log.times.max() for flags, log in results.items()}
    assert spans == {"--time-unit s": 4000, "--time-unit ms": 4}


@pytest.mark.parametrize(
    ("line", "share", "advice"),
    [
        ("{time} [{kind}] {level} {text}", 0.6, "--where '2=[web]'"),
        ("{level} 77 {time} {kind}: {text}", 0.15, "--where 4=web:"),
        ("node1 {time} {level} {kind} {text}", 0.85, "--where 4=web"),
    ],
)
def test_requests_among_a_services_messages(tmp_path, line, share, advice):
    rng, lines = np.random.default_rng(0), []
    times, served = arrivals(rng, 700, 2), rng.random(700) < share
    for time, request in zip(times, served, strict=True):
        words = " ".join(rng.choice(["lease", "renewed", "12", "gone"], rng.integers(1, 12)))
        text = f"{rng.choice(['GET', 'PUT'])} /x {rng.choice([200, 404])} {rng.integers(999)}"
        stamp = f"{datetime.fromtimestamp(EPOCH + time, UTC):%Y-%m-%d %H:%M:%S.%f}"
        kind, level = "web" if request else rng.choice(["gc", "raft"]), rng.choice(["INFO", "WARN"])
        lines.append(
            line.format(time=stamp, kind=kind, level=level, text=text if request else words)
        )
    (tmp_path / "log").write_text("\n".join(lines) + "\n")
    _, results = ask(log_of, tmp_path / "log")
    assert list(results) == [advice]
    np.testing.assert_allclose(results[advice].times, times[served] - times[served][0], atol=1e-5)


def test_a_size_is_offered_only_if_every_row_reads(tmp_path):
    times = arrivals(np.random.default_rng(0), 3000, 9)
    rows = [{"time": time, "rows": n % 4, "pages": n % 3} for n, time in enumerate(times)]
    rows[2900]["rows"] = -1
    (tmp_path / "log").write_text("".join(f"{json.dumps(row)}\n" for row in rows))
    log = log_of(tmp_path / "log")
    assert (log.size_choices, log.size_means) == (("pages",), (1,))


@pytest.mark.parametrize(
    ("heading", "values", "ratios"),
    [
        ("mode", ["get", "put"], [1, 1, 1, 1, 1, 1, 0.55]),
        ("Art", ["kalt", "warm"], [1, 0.97, 0.9, 0.6]),
        ("block", [4, 64], [1, 1, 1, 1, 0.9, 0.6, 0.3]),
        ("build", ["v1", "v2"], [1.6, 1.1, 1, 1, 1]),
        ("disk", ["ssd", "hdd", "nvme"], [1, 1, 1, 0.7, 1, 1]),
        ("run", [1, 2], [1, 1, 1, 1, 1, 1, 0.3]),
    ],
)
def test_workloads_that_differ_at_a_few_levels_are_not_repeats(save, heading, values, ratios):
    rng, levels = np.random.default_rng(len(ratios)), LEVELS[: len(ratios)]
    rates = 900 * levels / (1 + 0.04 * levels) * rng.lognormal(0, 0.02, (len(values), levels.size))
    rates[0] *= ratios
    columns = {heading: np.repeat(values, levels.size), "n": np.tile(levels, len(values))}
    columns["tps"] = rates.round().ravel()
    both = {name: np.tile(each, 2) for name, each in columns.items()}
    both |= {"zone": np.repeat(["east", "west"], rates.size)}
    both["tps"] = both["tps"] * np.repeat([1, 3], rates.size)
    for table, given in ((columns, {}), (both, {"where": ["zone=east"]})):
        refusal, results = ask(read_curve, save(shuffled(table, rng)), **given)
        assert f"depends on {heading!r}" in refusal.cause and len(results) == len(values) + 1
        assert results[f"--where {heading}={values[0]}"].throughput.tolist() == [*rates[0].round()]


def test_one_bad_moment_in_three_rounds_is_only_a_warning(save):
    rates = np.tile(100 * np.sqrt(LEVELS), 3) * np.random.default_rng(0).lognormal(0, 0.02, 21)
    rates[13] /= 2
    curve = read_curve(
        save({"round": np.repeat([1, 2, 3], 7), "n": np.tile(LEVELS, 3), "tps": rates})
    )
    assert "repeats of one level differ" in curve.warnings[0]


def test_a_range_that_keeps_two_workloads_is_still_a_question(save):
    columns = {"kb": np.repeat([4, 8, 900], 7), "n": np.tile(LEVELS, 3)}
    path = save(columns | {"tps": np.outer([90, 50, 2], LEVELS).ravel()})
    with pytest.raises(InputError, match="depends on 'kb'"):
        read_curve(path, where="kb=..10")


def test_named_hosts_that_differ_by_noise_are_seldom_questioned(save):
    rng, asked = np.random.default_rng(0), 0
    for hosts in [2, 3] * 15:
        level, host = np.tile(LEVELS, hosts), np.repeat(list("abc")[:hosts], LEVELS.size)
        rate = (100 * np.sqrt(level) * rng.lognormal(0, 0.04, level.size)).round()
        try:
            read_curve(save({"host": host, "n": level, "tps": rate}))
        except RefusalError:
            asked += 1
    assert asked <= 1


RNG = np.random.default_rng(3)
TIMES = arrivals(RNG, 120, 4)
TICKS = EPOCH + 60 * np.arange(12)


@pytest.mark.parametrize(
    ("columns", "keys", "jobs", "span"),
    [
        ({"time": TIMES, "session": [f"s{n // 4}" for n in range(120)]}, "", 120, TIMES[-1]),
        ({"time_ms": EPOCH + 10**4 * TIMES}, "", 120, 10 * TIMES[-1]),
        ({"run": EPOCH, "offset": (10**4 * TIMES).round().astype(int)}, "", 120, 10**4 * TIMES[-1]),
        ({"ts": TICKS, "n": 50 * np.arange(11, 23)}, 'count_column = "n"', 9900, 720),
    ],
    ids=["sessions", "uptime", "offsets", "ramp"],
)
def test_a_new_rule_only_warns_in_an_earlier_scenario(save, tmp_path, columns, keys, jobs, span):
    text = 'version = 3\nserver.rates = [500]\narrivals.distribution = "trace"\nsizes.mean = 1\n'
    (tmp_path / "s.toml").write_text(f'{text}[trace]\nfile = "{save(columns).name}"\n{keys}')
    with pytest.warns(UserWarning, match="table.csv"):
        times = load_scenario(tmp_path / "s.toml").trace.times
    assert (times.size, times[-1]) == (jobs, pytest.approx(span, rel=1e-3))


def test_an_earlier_scenario_that_was_misread_is_corrected(save, tmp_path):
    path = save({"minute": TICKS, "served": 80_000 + 600 * np.arange(12)})
    text = 'version = 3\nserver.rates = [500]\narrivals.distribution = "trace"\nsizes.mean = 1\n'
    (tmp_path / "s.toml").write_text(f'{text}[trace]\nfile = "{path.name}"\ncount_column = 2')
    with warnings.catch_warnings(action="error"):
        assert load_scenario(tmp_path / "s.toml").arrival_rate == pytest.approx(10, rel=0.01)


def test_a_scenario_of_version_4_is_asked_and_told_the_keys(save, tmp_path):
    path = save({"time": TIMES, "trace": [f"s{n // 4}" for n in range(120)]})
    text = 'version = 4\nserver.rates = [500]\narrivals.distribution = "trace"\nsizes.mean = 1\n'
    (tmp_path / "s.toml").write_text(text := f'{text}[trace]\nfile = "{path.name}"\n')
    with pytest.raises(InputError, match=r"--where 'trace=\*': 120 requests.*an option is a key"):
        load_scenario(tmp_path / "s.toml")
    (tmp_path / "s.toml").write_text(f'{text}where = ["trace=*"]')
    assert load_scenario(tmp_path / "s.toml").trace.times.size == 120
