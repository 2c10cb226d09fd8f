"""Columns and rows are chosen by what they hold. A doubt is a question; a clean file has none."""

from datetime import UTC, datetime

import numpy as np
import pytest

from sdlps_gym import InputError, Trace, load_scenario
from sdlps_gym.fitting import fit_scenario
from sdlps_gym.readers.curve import read_curve
from sdlps_gym.readers.log import LogFormat, read_log

LEVELS = np.array([1, 2, 4, 8, 16, 32])
EPOCH = 1_750_000_000
RNG = np.random.default_rng(5)
TIMES = np.append(0, RNG.exponential(0.25, 399).cumsum()).round(3)
LASTED = RNG.lognormal(3, 0.7, 400).round(1)
TOKENS = RNG.integers(20, 900, 400)
DATES = [datetime.fromtimestamp(EPOCH + time, UTC).isoformat() for time in TIMES]


def law(n, rate=50, coherency=0.004):
    return np.round(rate * n / (1 + 0.03 * (n - 1) + coherency * n * (n - 1)), 2)


RATES = law(LEVELS)
TWICE = np.tile(LEVELS, 2)


def says(messages, words):
    return any(words in message for message in messages)


@pytest.mark.parametrize(
    ("name", "values", "other"),
    [
        ("engine", ["old", "new"], law(LEVELS, 65)),
        ("pool_mb", [128, 512], law(LEVELS, 140, 0.001)),
        ("think_time", [0, 100], law(LEVELS, 20)),
        ("lock", ["spin", "queue"], law(LEVELS, 30, 0.0001)),  # The curves cross.
        ("run", ["before", "after"], law(LEVELS, 200)),
    ],
)
def test_two_configurations_are_not_pooled_unasked(save, name, values, other):
    path = save({"clients": TWICE, name: np.repeat(values, 6), "qps": [*RATES, *other]})
    with pytest.raises(InputError, match=f"depends on '{name}'.*--where {name}={values[0]}"):
        fit_scenario(path)
    one = fit_scenario(path, where=f"{name}={values[1]}")
    assert one.curve.throughput.tolist() == other.tolist()
    assert says(one.notes, f"--where {name}={values[1]} keeps 6 of 12 rows")
    assert fit_scenario(path, where={name: "*"}).curve.throughput.size == 12


def test_a_grid_of_configurations_is_asked_about_until_one_is_left(save):
    level, model, cards = (a.ravel() for a in np.meshgrid(LEVELS, range(30), [1, 2, 4]))
    rate = law(level) * 1.1**model * cards**0.8
    path = save({"model": [f"m{n}" for n in model], "cards": cards, "users": level, "rps": rate})
    with pytest.raises(InputError, match=r"on 'model'.*also depends on 'cards'"):
        fit_scenario(path)
    with pytest.raises(InputError, match="depends on 'cards'"):
        fit_scenario(path, where="model=m0")
    fit = fit_scenario(path, where=["model=m0", "cards=1.0"])
    assert fit.curve.throughput.tolist() == RATES.tolist()


def test_configurations_that_share_no_level_or_few_are_noticed(save):
    for levels in (3 * LEVELS, np.array([32, 48, 64, 96, 128, 256])):
        rates = [*RATES, *law(levels, 400, 0.0001)]
        path = save({"host": np.repeat(["a", "b"], 6), "n": [*LEVELS, *levels], "tps": rates})
        with pytest.raises(InputError, match="--where host=a"):
            read_curve(path)


def test_a_spread_that_nothing_explains_is_asked_about_and_then_a_warning(save):
    path = save({"n": TWICE, "tps": [*RATES, *(5 * RATES)]})
    with pytest.raises(InputError, match=r"zigzags along 'n'.*about 5.*--where 'n=\*'"):
        read_curve(path)
    assert says(fit_scenario(path, where="n=*").warnings, "differ by a factor of about 5")


@pytest.mark.parametrize("noise", [0.02, 0.1, 0.2])
def test_noisy_repeats_of_one_server_are_not_questioned(save, noise):
    rng, asked = np.random.default_rng(0), 0
    for repeats in [2, 3, 5] * 8:
        level = np.tile(LEVELS, repeats)
        rate = (law(level) * rng.lognormal(0, noise, level.size)).round(1)
        run = np.repeat(range(repeats), 6)
        columns = {"run": run, "day": [f"d{n}" for n in run], "threads": level, "tps": rate}
        try:
            curve = read_curve(save(columns | {"p99": (1000 * level / rate).round()}))
            assert curve.throughput.size == level.size and not curve.warnings
        except InputError:
            asked += 1
    assert asked <= (noise > 0.05)  # The test has a level of 0.3%, thrice for each column.


@pytest.mark.parametrize("total", ["Aggregated", "TOTAL", "all"])
def test_rows_of_totals_are_read_without_their_parts(save, total):
    shares = np.tile([0.75, 0.25, 0, 1], 6)
    routes = np.tile(["/all", "/cart", "/rare", total], 6)
    rates = np.repeat(RATES, 4) * shares
    curve = read_curve(save({"route": routes, "vus": np.repeat(LEVELS, 4), "rps": rates}))
    assert curve.throughput.tolist() == RATES.tolist()
    assert says(curve.notes, f"only the 6 rows with '{total}'")


def test_a_label_that_only_sounds_like_a_total_is_asked_about(save):
    path = save({"cache": np.repeat(["none", "all"], 6), "n": TWICE, "tps": [*RATES, *RATES * 3]})
    with pytest.raises(InputError, match="--where cache=none"):
        read_curve(path)


def test_start_up_rows_are_set_aside_but_a_collapse_is_not(save):
    users, rates = [0, 1, 1, 4, 8, 0, 2, 2], [0, 0, 50, 170, 280, 90, 0, 95]
    curve = read_curve(save({"at": EPOCH + np.arange(8), "User Count": users, "req/s": rates}))
    assert curve.throughput.tolist() == [50, 170, 280, 95]
    assert says(curve.notes, "4 rows are set aside")
    for levels, rates in (([1, 2, 4], [5, 9, 0]), ([4, 2, 1], [0, 9, 5])):
        with pytest.raises(InputError, match="must be above zero"):
            read_curve(save({"n": levels, "tps": rates}))


@pytest.mark.parametrize(
    "offered",
    [{"rate": 400}, {"qps": 400}, {"rate": 50 * LEVELS}, {"rps": 50 * LEVELS}],
    ids=range(4),
)
def test_an_offered_rate_is_not_taken_for_throughput(save, offered):
    path = save({"workers": LEVELS, **offered, "served": RATES, "latency": LEVELS / RATES})
    with pytest.raises(InputError, match="--throughput-column served"):
        read_curve(path)
    assert read_curve(path, throughput_column="served").throughput.tolist() == RATES.tolist()


def test_two_columns_that_may_be_the_level_are_asked_about(save):
    with pytest.raises(InputError, match="--concurrency-column clients"):
        read_curve(save({"threads": np.minimum(LEVELS, 4), "clients": LEVELS, "tps": RATES}))
    with pytest.raises(InputError, match="--concurrency-column b"):
        read_curve(save({"a": RATES, "b": LEVELS}))


@pytest.mark.parametrize(
    "columns",
    [
        {"": range(6), "cores": LEVELS, "score": RATES},
        {"Unnamed: 0": range(3, 15, 2), "cores": LEVELS, "throughput": RATES},
        {"threads": 4, "clients": LEVELS, "tps": RATES},
        {"users": LEVELS, "rate": 400, "tps": RATES},
        {"users": LEVELS, "rate": RATES, "p99_ms": 9 * LEVELS, "errors": LEVELS // 8},
        {"concurrency": LEVELS, "n": 1000 * LEVELS, "rps": RATES, "cpu": 3 * LEVELS},
        {"num_threads": LEVELS, "txn/s": RATES, "errors/s": LEVELS, "target_qps": 50 * LEVELS},
        {"phase": ["low"] * 3 + ["high"] * 3, "users": LEVELS, "rps": RATES},
        {"label": list("abcdef"), "batch_size": LEVELS, "tps": RATES, "tps_std": RATES / 50},
    ],
    ids=range(9),
)
def test_ordinary_curves_are_read_without_a_question(save, columns):
    curve = read_curve(save(columns))
    assert (curve.concurrency.tolist(), curve.throughput.tolist()) == ([*LEVELS], [*RATES])
    assert not curve.warnings


def test_row_numbers_without_a_heading(tmp_path):
    (tmp_path / "r.txt").write_text('"cores" "score"\n"1" 2 30.5\n"2" 4 52\n"3" 8 70\n')
    assert read_curve(tmp_path / "r.txt").concurrency.tolist() == [2, 4, 8]


BY_END = np.argsort(TIMES + LASTED / 20)


@pytest.mark.parametrize(
    "columns",
    [
        {"time": LASTED, "when": DATES},
        {"Time (ms)": LASTED, "date": DATES},
        {"t": LASTED, "start": TIMES},
        {"time": LASTED, "received": (1000 * (EPOCH + TIMES)).round().astype(int)},
        {"time": TIMES, "logged": DATES},
        {"time": TIMES, "latency": LASTED, "signed_up": np.array(DATES)[BY_END * 7 % 400]},
        {"id": EPOCH + np.arange(400), "offset": TIMES, "tokens": TOKENS},
        {"date": [d[:10] for d in DATES], "time": [d[11:-6] for d in DATES], "n": TOKENS},
        {"date": "2025-06-15", "began": DATES},
        {"time": TIMES[BY_END], "size": TOKENS},
        {"time": TIMES[::-1], "size": TOKENS},
        {"starttime": np.array(DATES)[np.argsort(LASTED)], "ttime": np.sort(LASTED)},
        {"timestamp": DATES, "metric": "calls", "value": TOKENS},
    ],
    ids=range(13),
)
def test_the_arrival_times_are_found_without_a_question(save, columns):
    log = read_log(save(columns), LogFormat())
    np.testing.assert_allclose(np.sort(log.times), TIMES, atol=1e-6)
    assert not log.warnings and says(log.notes, "as its arrival time")


@pytest.mark.parametrize(
    ("columns", "option"),
    [
        ({"time": LASTED, "size": TOKENS}, "do not rise.*--time-column chooses"),
        ({"arrival": np.diff(TIMES, prepend=0), "size": TOKENS}, "durations or gaps"),
        ({"time": np.sort(LASTED), "sent": EPOCH + TIMES}, "--time-column sent"),
        ({"duration_ms": np.sort(LASTED)}, "named like durations"),
        ({"time": LASTED, "offset": TIMES}, "--time-column offset"),
        ({"queued": DATES, "served": EPOCH + TIMES + 1}, "--time-column queued"),
        ({"when": 46_000.25 + TIMES / 86_400}, "--time-unit d"),
        ({"timestamp": 45_000 + TIMES / 10}, "--time-unit s"),
    ],
    ids=range(8),
)
def test_doubtful_times_are_asked_about(save, columns, option):
    with pytest.raises(InputError, match=option):
        read_log(save(columns), LogFormat())


def test_spreadsheet_days_and_seconds_of_the_day(save):
    days = read_log(save({"when": 46_000.25 + TIMES / 86_400}), LogFormat(time_unit="d"))
    seconds = read_log(save({"when": 46_000.25 + TIMES}), LogFormat())
    np.testing.assert_allclose([days.times, seconds.times], [TIMES, TIMES], atol=1e-5)


def test_shuffled_times_are_read_with_a_warning(save):
    log = read_log(save({"time": np.random.default_rng(0).permutation(TIMES)}), LogFormat())
    assert says(log.warnings, "do not rise") and np.sort(log.times).tolist() == TIMES.tolist()


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("rate", [8, 3000])
def test_seconds_and_their_fraction_in_two_columns(save, header, rate):
    rng = np.random.default_rng(0)
    micros = rng.exponential(1e6 / rate, 4000).cumsum().astype(int)
    columns = {"client": micros % 4, "no": range(4000), "time": rng.integers(900, 9000, 4000)}
    columns |= {"script": 0, "time_epoch": EPOCH + micros // 10**6, "time_us": micros % 10**6}
    log = read_log(save(columns, separator=" ", header=header), LogFormat())
    np.testing.assert_allclose(log.times, (micros - micros[0]) / 1e6, atol=1e-9)


def test_a_latency_after_whole_seconds_is_no_fraction(save):
    path = save({"timestamp": EPOCH + TIMES.astype(int), "time_ms": TOKENS})
    assert read_log(path, LogFormat()).times.tolist() == TIMES.astype(int).tolist()


def test_samples_are_not_taken_for_requests_in_silence(save):
    ticks = EPOCH + 10 * np.arange(30)
    with pytest.raises(InputError, match=r"evenly spaced.*--count-column hits"):
        read_log(save({"ts": ticks, "hits": TOKENS[:30]}), LogFormat())
    path = save({"ts": np.repeat(ticks, 2), "node": ["a", "b"] * 30, "qps": TOKENS[:60]})
    with pytest.raises(InputError, match=r"evenly spaced.*--curve.*--time-column"):
        read_log(path, LogFormat())
    assert says(read_log(path, LogFormat(time_column="ts", where="node=a")).warnings, "evenly")


@pytest.mark.parametrize("headings", [("metric", "value"), ("what", "amount")])
@pytest.mark.parametrize(("requests", "by_metric"), [(40, False), (40, True), (6000, True)])
def test_a_row_for_each_metric_is_not_a_request(save, headings, requests, by_metric):
    times = (EPOCH + np.random.default_rng(0).exponential(1, requests).cumsum()).round(2)
    order = np.argsort(np.tile(range(3), requests) * by_metric, kind="stable")
    names, values = np.tile(["wait", "calls", "sent"], requests), np.tile([7, 1, 90], requests)
    columns = {"time": np.repeat(times, 3), headings[0]: names, headings[1]: values}
    path = save({name: column[order] for name, column in columns.items()})
    with pytest.raises(InputError, match=f"not requests.*--where {headings[0]}=calls"):
        read_log(path, LogFormat())
    assert read_log(path, LogFormat(where=f"{headings[0]}=calls")).times.size == requests


def test_a_row_for_each_event_is_not_a_request(save):
    order = np.argsort(times := np.append(TIMES, TIMES + LASTED / 100))
    columns = {"time": times[order], "event": np.repeat(["begin", "end"], 400)[order]}
    path = save(columns | {"request_id": order % 400})
    with pytest.raises(InputError, match=r"events, not requests.*--where event=begin"):
        read_log(path, LogFormat())
    assert read_log(path, LogFormat(where="event=begin")).times.tolist() == TIMES.tolist()
    assert read_log(save(columns | {"id": order % 20}), LogFormat()).times.size == 800


@pytest.mark.parametrize("routes", [2, 3, 12])
@pytest.mark.parametrize("rate", [2, 30, 400])
def test_a_coarse_clock_over_a_round_of_routes_is_an_ordinary_log(save, routes, rate):
    times = EPOCH + np.random.default_rng(0).exponential(1 / rate, 2400).cumsum().astype(int)
    route = np.arange(2400) % routes
    path = save({"time": times, "route": [f"/{n}" for n in route], "bytes": 10 * route})
    log = read_log(path, LogFormat())
    assert log.times.size == 2400 and not log.warnings


def test_only_what_could_be_a_size_is_offered_as_one(save):
    columns = {"time": TIMES, "peer": "10.0.0.7", "result": [200] * 399 + [503], "user_id": TOKENS}
    columns |= {"seq": range(400), "activeThreads": TOKENS, "responseTime": LASTED}
    path = save(columns | {"cpu_ms": LASTED, "sentBytes": TOKENS, "rows": TOKENS})
    warnings = fit_scenario(log=path).warnings
    assert says(warnings, "can take 'cpu_ms' or 'sentBytes' or 'rows'.")
    assert says(warnings, "from 'responseTime': a latency is no size")
    assert says(fit_scenario(log=path, size_column="responseTime").warnings, "latency is no size")
    assert not says(fit_scenario(log=path, size_column="cpu_ms").warnings, "latency")


@pytest.mark.parametrize(
    ("heading", "column", "scale"),
    [
        ("tokens/s", "GeneratedTokens", 1),
        ("Output throughput (tok/s)", "tokens", 1),
        ("kB/s", "bytes", 1000),
        ("throughput_MiB_per_s", "size_kb", 1024**2 / 1000),
        ("Mbps", "body_bytes_sent", 125_000),
    ],
)
def test_a_throughput_of_work_is_in_the_unit_of_the_sizes(save, heading, column, scale):
    curve = save({"n": LEVELS, heading: 10 * RATES / scale}, "curve.csv")
    fit = fit_scenario(curve, save({"time": TIMES, column: TOKENS}), size_column=column, holdout=0)
    offered = TOKENS.mean() / np.diff(TIMES).mean()
    assert fit.scenario.load == pytest.approx(offered / (10 * law(np.arange(1, 33)).max()), 1e-3)


def test_a_throughput_of_work_needs_sizes_in_its_unit(save):
    curve = save({"n": LEVELS, "tokens/s": 10 * RATES}, "curve.csv")
    with pytest.raises(InputError, match="--size-column can take 'length'"):
        fit_scenario(curve, save({"time": TIMES, "length": TOKENS}))
    log = save({"time": TIMES, "size": TOKENS})
    with pytest.raises(InputError, match="--throughput-counts work"):
        fit_scenario(curve, log)
    assert fit_scenario(curve, log, throughput_counts="work").scenario.work_unit == "size"
    assert fit_scenario(curve, log, throughput_counts="requests").scenario.work_unit == "request"
    assert says(fit_scenario(curve).warnings, "counts tokens, not requests")


def test_a_long_overload_is_reported_with_its_length_and_height():
    # Against a peak of 10 a second: 3 a second, but 25 a second for ten minutes.
    gaps = np.repeat([1 / 3, 1 / 25, 1 / 3], [9000, 15_000, 9000])
    fit = fit_scenario(([1, 2], [6, 10]), Trace(times=gaps.cumsum()), holdout=0)
    assert says(fit.warnings, "1 long stretch, with 45% of the requests. The worst lasts 10 min")
    assert says(fit.warnings, "at 2.5 times the peak")
    slower = fit_scenario(([1, 2], [6, 10]), Trace(times=gaps.cumsum()), holdout=0, load=0.25)
    assert says(slower.warnings, "lasts 20 min at 1.25 times the peak")
    sized = Trace(times=np.arange(33_000) / 5, sizes=np.repeat([7, 70, 7], [15_000, 3000, 15_000]))
    assert says(fit_scenario(([1, 2], [6, 10]), sized).warnings, "10 min at 2.75 times")


@pytest.mark.parametrize("load", [0.5, 0.8, 0.95])
def test_chance_alone_is_no_long_overload(load):
    rng = np.random.default_rng(0)
    for sigma, rows in zip([0.1, 1, 1.7] * 2, [500] * 3 + [20_000] * 3, strict=True):
        log = Trace(times=rng.exponential(1, rows).cumsum(), sizes=rng.lognormal(0, sigma, rows))
        assert not says(fit_scenario(log=log, load=load).warnings, "stretch")


def test_a_trace_in_a_scenario_file_is_read_alike(save, tmp_path):
    kinds = ["Read", "Write"] * 200
    path = save({"time": LASTED, "at": DATES, "kind": kinds, "size": ["?", *TOKENS[1:]]})
    scenario = tmp_path / "s.toml"
    text = 'server.rates = [5000]\narrivals.distribution = "trace"\nsizes.distribution = "trace"\n'
    text += f'[trace]\nfile = "{path.name}"\n'
    scenario.write_text(text + 'where = ["kind=Write"]')
    assert load_scenario(scenario).trace.sizes.tolist() == TOKENS[1::2].tolist()
    scenario.write_text(text + 'where = { kind = "Read" }\nskip_bad_rows = true')
    with pytest.warns(UserWarning, match="left out 1 bad row: line 2"):
        times = load_scenario(scenario).trace.times
    np.testing.assert_allclose(times, TIMES[2::2] - TIMES[2], atol=1e-6)
