"""Rows are left out only when the user says so, and then by name."""

import re

import pytest

from sdlps_gym import InputError
from sdlps_gym.fitting import fit_scenario
from sdlps_gym.readers.log import LogFormat, read_log

SECONDS = [n * n // 40 + n for n in range(600)]
CSV = ["time,size,path", *(f'{1_750_000_000 + s},{s + 1},"/a, b"' for s in SECONDS)]


def access_line(second, size=512, agent="Mozilla/5.0 (X11; Linux) (KHTML, like Gecko)", zone=0):
    clock = f"{second // 3600 + zone:02d}:{second // 60 % 60:02d}:{second % 60:02d}"
    return f'::1 - ann [26/Oct/2025:{clock} +0{zone}00] "GET / HTTP/2" 200 {size} "-" "{agent}"'


@pytest.fixture
def read(tmp_path):
    def read(lines, **form):
        (tmp_path / "log.txt").write_text("\n".join(lines) + "\n")
        return read_log(tmp_path / "log.txt", LogFormat(**form))

    return read


def test_an_access_log_as_servers_write_it(read):
    lines = [
        access_line(0, agent=r"say \"hi\" \\"),
        access_line(5, size="-"),
        access_line(7, size=9, agent=r"\" x"),
        access_line(30, zone=2),
    ]
    log = read(lines, size_column=8)
    assert (log.times.tolist(), log.sizes.tolist()) == ([0, 5, 7, 30], [512, 0, 9, 512])
    assert read(lines).size_choices == ("8",)


def test_prompts_stay_in_step_with_times_and_sizes(read):
    lines = ["time,in,size", "4,700,3", "1,-5,8", "2,90,6", "9,40,1"]
    assert read(lines).prompts is None
    with pytest.raises(InputError, match="line 3, column 'in': '-5' is negative"):
        read(lines, prompt_column="in")
    log = read(lines, prompt_column="in", skip_bad_rows=True)
    assert [*zip(log.times, log.prompts, log.sizes, strict=True)] == [
        (2, 700, 3),
        (0, 90, 6),
        (7, 40, 1),
    ]
    counted = read(["t,n,in", "0,2,70", "9,1,30"], count_column="n", prompt_column="in")
    assert counted.prompts.tolist() == [70, 70, 30]


def test_a_dash_is_no_zero_elsewhere(read):
    with pytest.raises(InputError, match="line 3, column 'tokens': '-' is not a number"):
        read(["time,tokens", "1,5", "2,-", "4,7"], size_column="tokens")


@pytest.mark.parametrize("line", [2, 256, 257, 258, 601])
@pytest.mark.parametrize(
    "bad", ['1750000009,5,"/cut', "17500", "1750000009,n/a,x", "1750000009,-4,x", "0,5,x", CSV[0]]
)
def test_a_bad_row_is_refused_or_left_out_alone(read, line, bad):
    lines = [*CSV[: line - 1], bad, *CSV[line:]]
    if bad == CSV[0] and line == 2:  # A header that is written twice is still the header.
        assert read(lines).times.size == 599
        return
    with pytest.raises(InputError, match=f"line {line}[:,].*--skip-bad-rows"):
        read(lines)
    log = read(lines, skip_bad_rows=True)
    assert log.sizes.tolist() == [s + 1 for n, s in enumerate(SECONDS, 2) if n != line]
    assert log.warnings[0].endswith(f"left out 1 bad row: line {line}.")


def test_every_cut_of_an_access_line_costs_that_line_at_most(read):
    lines = [access_line(second, size=second + 1) for second in SECONDS[:25]]
    for length in range(1, len(lines[9]), 3):
        log = read([*lines[:9], lines[9][:length], *lines[10:]], size_column=8, skip_bad_rows=True)
        assert log.sizes.tolist() == [s + 1 for s in SECONDS[:9] + SECONDS[10:25]]


def test_more_than_a_twentieth_of_the_rows_is_refused(read):
    def spoiled(count):
        return [
            ("x" if n % 20 else f"x{'y' * n},1,z") if n % 10 == 5 and n < 10 * count else line
            for n, line in enumerate(CSV)
        ]

    log = read(spoiled(30), skip_bad_rows=True)
    assert log.times.size == 570 and "30 bad rows: lines 6, 16, " in log.warnings[0]
    with pytest.raises(InputError, match=r"line 6: .*31 rows are bad.*at most 5%"):
        read(spoiled(31), skip_bad_rows=True)


def test_a_doubt_about_the_whole_column_is_not_skipped(read):
    with pytest.raises(InputError, match="--date-order"):
        read(["time", "01/02/2024", "02/02/2024", "05/02/2024"], skip_bad_rows=True)


@pytest.mark.parametrize(
    ("where", "cause"),
    [
        ("host=a", "no column 'host'; the columns are 'time', 'verb', 'code'"),
        ("verb=get", "no row has 'get' in column 'verb'; its values are 'GET', 'PUT'"),
        (["verb=GET", "verb=POST"], "no row has 'POST'"),
        (["verb=PUT", "code=200"], "no row meets all of --where verb=PUT --where code=200"),
        ("verb", "must be COLUMN=VALUE"),
    ],
)
def test_a_selection_that_fails_lists_what_there_is(read, where, cause):
    with pytest.raises(InputError, match=cause):
        read(["time,verb,code", "1,GET,200", "2,PUT,500", "5,GET,200"], where=where)


def test_values_of_one_column_add_up_and_columns_narrow(read):
    lines = ["time,verb,code", "1,GET,200", "2,PUT,200", "oops,HEAD,200", "5,GET,500", "9,GET,200"]
    assert read(lines, where=["Verb=GET", "verb=PUT", "3=200"]).times.tolist() == [0, 1, 8]


def test_a_value_that_is_spelt_another_way_is_not_dropped_in_silence(read):
    log = read(["time,verb", "1,get", "2,GET", "3,put", "7,get.", "9,get"], where="verb=get")
    assert log.times.tolist() == [0, 8] and "the rows with 'GET', 'get.'" in log.warnings[0]


def test_a_space_after_each_comma_is_no_separator(read):
    lines = [f"{'12e4' if s % 3 else 'ab'}, root, {1_750_000_000 + s * s}, 5" for s in range(9)]
    assert read(["span, parent, at, n", *lines], where="parent=root").times.size == 9


@pytest.mark.parametrize("outcome", ["failed", "overloaded"])
def test_every_request_in_a_gates_log_is_an_arrival(read, outcome):
    rows = (
        f"{1_750_000_000 + s * s},0,0.1,{outcome if s % 3 else 'finished'},7" for s in range(60)
    )
    log = read(["time,waiting_time,latency,outcome,request_size", *rows], time_column="time")
    assert log.times.tolist() == [s * s for s in range(60)]


def test_a_condition_holds_in_the_files_that_have_its_column(tmp_path):
    curve, log = tmp_path / "curve.csv", tmp_path / "log.csv"
    curve.write_text("host,n,tps\na,1,5\na,2,8\nb,1,50\nb,2,80\n")
    log.write_text("time,host,verb\n0,a,GET\n1,b,GET\n3,a,PUT\n4,a,GET\n")
    fit = fit_scenario(curve, log, where=["host=a", "verb=GET"])
    assert (fit.curve.throughput.tolist(), fit.log.times.tolist()) == ([5, 8], [0, 4])
    with pytest.raises(InputError, match=r"neither file.*'tps'.*'verb'"):
        fit_scenario(curve, log, where="hots=a")


def records(pings=1, separator=";"):
    """Calls, each followed by shorter records of another kind, under one without numbers."""
    rows = [["BUILD", "nightly"]]
    for second in SECONDS[::3]:
        stamp = 1_750_000_000 + second**2 % 7919
        rows += [["CALL", "/a", stamp, second + 1, "done"], *[["PING", stamp]] * pings]
    return [separator.join(map(str, row)) for row in rows]


@pytest.mark.parametrize("separator", ";\t ")
@pytest.mark.parametrize("pings", [1, 9])
def test_one_kind_of_record_is_chosen_before_rows_are_judged(read, pings, separator):
    lines = records(pings, separator)
    with pytest.raises(InputError, match=r"kinds of record.*'CALL'.*--where") as asked:
        read(lines)
    assert "'PING'" in str(asked.value) and "skip" not in str(asked.value)
    column = re.search(r"--where (\w+)=", str(asked.value))[1]
    log = read(lines, where=f"{column}=CALL", size_column=4)
    assert log.sizes.tolist() == [second + 1 for second in SECONDS[::3]]
    assert read(lines, where="1=PING").times.size == 200 * pings


def test_kinds_of_record_that_a_spreadsheet_has_padded_are_asked_about(read):
    lines = [line + ";" * (4 - line.count(";")) for line in records()[1:]]
    with pytest.raises(InputError, match=r"kinds of record.*--where 1=CALL"):
        read(lines)
    assert read(lines, where="1=CALL").times.size == 200


def test_requests_that_never_ended_are_no_other_kind_of_record(read):
    stamps = [1_750_000_000 + second for second in SECONDS]
    lines = [f"{t},{t + 1},served" if t % 4 else f"{t},,refused" for t in stamps]
    assert read(["arrival,finish,outcome", *lines]).times.size == 600


@pytest.mark.parametrize("cut", ["CA", "CALL;/a;17"])
def test_a_cut_row_of_the_chosen_kind_is_still_bad(read, cut):
    with pytest.raises(InputError, match=r"line 402: .*--skip-bad-rows"):
        read([*records(), cut], where="1=CALL")
    assert read([*records(), cut], where="1=CALL", skip_bad_rows=True).times.size == 200


@pytest.mark.parametrize(
    "lines",
    [
        [line if n % 10 < 9 else "17500" for n, line in enumerate(CSV)],
        [*CSV, *["x,5,a"] * 20, *["1750000009,-4,a"] * 20],
        ["time,size", "1,5", "2,x"],
    ],
    ids=["cut rows", "two faults", "too few left"],
)
def test_skipping_is_not_advised_where_it_would_fail(read, lines):
    with pytest.raises(InputError, match="line") as refused:
        read(lines)
    assert "--skip-bad-rows" not in str(refused.value)
    with pytest.raises(InputError):
        read(lines, skip_bad_rows=True)


def test_a_column_with_many_gaps_is_not_advised_as_sizes(read):
    lines = [f"{second},{second % 7 or ''},{second % 5}" for second in SECONDS]
    assert read(["time,rows,pages", *lines]).size_choices == ("pages",)
