"""Tables as people save them give the clean table's numbers, or an error that names the cause."""

import csv
import io
from datetime import UTC, datetime, timedelta, timezone
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdlps_gym import InputError
from sdlps_gym.readers.curve import MAX_CURVE_ROWS, read_curve
from sdlps_gym.readers.log import LogFormat, read_log
from sdlps_gym.readers.table import MAX_TABLE_BYTES, Table

CLEAN = "concurrency,throughput\n1,64.5\n2,120\n8,1250.25\n"
ROWS = CLEAN.partition("\n")[2]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
quick = settings(max_examples=60, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def save(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "code page": ("Durchsatz für März\n" + CLEAN).encode("cp1252"),
    "semicolons and decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": 'n,tps\n1,"64,5"\n2,120\n8,"1250,25"\n',
    "thousands points": EUROPEAN.replace("1250", "1.250"),
    "thousands spaces": EUROPEAN.replace("1250", "1\u202f250"),
    "thousands commas": CLEAN.replace("1250.25", '"1,250.25"'),
    "title": "Throughput against concurrency, 2024\n\n" + CLEAN,
    "export details": "Report,Load test\nDate,2024-01-31\nRows,3\nHosts,1\nRuns,4\n\n" + CLEAN,
    "separator line": "sep=;\n" + EUROPEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n ,\n  \n"),
    "capitals and spaces": " CONCURRENCY , Throughput \n" + ROWS.replace(",", " , "),
    "units": "Threads,Throughput (req/s)\n" + ROWS,
    "row of units": "threads,rate\n[jobs],req/s\n" + ROWS,
    "row of no units": "threads,rate\n-,-\n" + ROWS,
    "other columns": "id,tps,note,clients\n7,64.5,a,1\n8,120,,2\n9,1250.25,b,8",
    "cell of two lines": 'n,tps,note\n1,64.5,"a\nb, c"\n2,120,\n8,1250.25,\n',
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "no header": ROWS,
    "no header, European": EUROPEAN.partition("\n")[2],
    "unknown names": "Nutzer,Durchsatz\n" + ROWS,
    "aligned": "# threads   tps\n   1    64.5\n# 4 1\n   2   120\n   8  1250.25\n",
    "Markdown": "| n | tps |\n|---|---:|\n| 1 | 64.5 |\n| 2 | 120 |\n| 8 | 1250.25 |\n",
    "code fence": f"```csv\n{CLEAN}```\n",
    "exponents": "n,tps\n1e0,6.45E+01\n2.0,1.2e2\n8,125025e-2\n",
    "per minute": "n,requests/min\n1,3870\n2,7200\n8,75015\n",
    "idle row": "n,tps\n0,0\n" + ROWS,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_numbers(save, form):
    curve = read_curve(save(FORMS[form]))
    assert curve.concurrency.tolist() == [1, 2, 8]
    assert curve.throughput.tolist() == [64.5, 120, 1250.25]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *(
            (CLEAN.replace("120", cell), "line 3, column 'throughput'")
            for cell in ("", "NaN", "inf", "n/a", "-1", "0", "1_2", "1e999", "10²", "12 ms")
        ),
        (CLEAN.replace("1,64.5", "#N/A,64.5"), "line 2, column 'concurrency'"),
        (CLEAN.replace("1,64.5", "n/a,n/a"), "line 2: has no number"),
        ("a,b\nn/a,n/a\n" + ROWS, "line 2: has no number"),
        (ROWS.replace("64.5", "x"), "line 1, column '2'"),
        ("Title\n\n" + CLEAN + "\n9\n", "line 8: has 1 cell where"),
        (CLEAN.replace(".", ","), "line 2: has 3 cells .* quotation marks"),
        (CLEAN + CLEAN, "line 5, column 'concurrency'"),
        (CLEAN.replace("120", '"120'), "line 3: a quotation mark"),
        ('n,tps,note\n1,5,"a\nb"\n2,x,c\n', "line 4, column 'tps'"),
        ("run,n,tps\na,1,5\nb,2,9\nTotal,3,14\n", "line 4: is a row of totals"),
        ("run,n,tps\na,1,5\nb,2,9\nTotal,3,14\nMean,1.5,7\n", "line 4: is a row of totals"),
        ("n;tps\n1;1,5\n2;2.5\n", "line 3.*decimal point, but line 2 a decimal comma"),
        ("n,tps,tps\n1,2,3\n2,3,4\n", "columns 2 and 3 are both called"),
        ("n,latency\n1,2\n2,3\n", "no column of throughput"),
        ("n,a,b\n1,2,3\n2,3,4\n", "--throughput-column; the columns are 'n', 'a', 'b'"),
        ("n,tps\n1,2\n1,3\n", "two or more levels"),
        ("n,tps\n", "no rows"),
        ('{"n": [1, 2]}', "JSON"),
        ("\n", "is empty"),
    ],
)
def test_bad_tables_name_the_line_and_the_cause(save, text, cause):
    with pytest.raises(InputError, match=cause):
        read_curve(save(text))


@pytest.mark.parametrize(
    ("text", "thousands", "decimals"),
    [
        ('n,tps\n1,955\n2,"1,878"\n', "point", "comma"),
        ("n;tps\n1;955\n2;1.878\n", "comma", "point"),
        ("n\ttps\n1\t955\n2\t1.878\n", "comma", "point"),
    ],
)
def test_a_doubtful_mark_is_asked_about(save, text, thousands, decimals):
    with pytest.raises(InputError, match=r"line 3.*--decimal"):
        read_curve(save(text))
    assert read_curve(save(text), decimal=thousands).throughput[1] == 1878
    assert read_curve(save(text), decimal=decimals).throughput[1] == 1.878


def test_a_comma_between_semicolons_is_decimal_and_is_mentioned(save):
    curve = read_curve(save("n;tps\n1;1,250\n2;2,125\n"))
    assert curve.throughput.tolist() == [1.25, 2.125]
    assert any("decimal comma" in note for note in curve.notes)


@pytest.mark.parametrize("early", ["7,7", "", " 7 , 7", '"7",7', "# comment"])
def test_line_numbers_hold_far_into_a_file(save, early):
    lines = ["n,tps", *(f"{n},{n}.5" for n in range(1, 30_000))]
    lines[9_000], lines[25_000] = early, "3,oops"
    with pytest.raises(InputError, match="line 25001, column 'tps': 'oops'"):
        read_curve(save("\n".join(lines)))


@quick
@given(st.lists(st.tuples(*[st.text('a1,;" ', max_size=5)] * 2), min_size=1, max_size=6))
def test_quoted_cells_are_cut_as_the_csv_module_cuts_them(save, rows):
    text = io.StringIO()
    csv.writer(text).writerows([("n", "tps", "a", "b"), *((1, 2, *row) for row in rows)])
    columns = Table(save(text.getvalue()), ["n", "tps"]).columns(2, 3)
    assert [column.cells for column in columns] == [
        [row[n].strip() for row in rows] for n in (0, 1)
    ]


def test_limits_are_refused(save, tmp_path):
    with pytest.raises(InputError, match="limit of 1,000,000 rows"):
        read_curve(save("1,2\n" * (MAX_CURVE_ROWS + 1)))
    with (tmp_path / "huge.csv").open("wb") as sparse:
        sparse.truncate(MAX_TABLE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 500 MB"):
        read_log(tmp_path / "huge.csv", LogFormat())


def times(save, *cells, heading="timestamp", **form):
    text = f"{heading};size\n" + "".join(f"{cell};1\n" for cell in cells)
    return read_log(save(text), LogFormat(**form)).times.tolist()


@pytest.mark.parametrize(
    "cells",
    [
        ("2024-01-31T23:59:59.75", "2024-02-01T00:00:01"),
        ("2024-01-31 23:59:59,750", "2024-02-01 00:00:01.000000000000000000000000"),
        ("2024-01-31t23:59:59.75z", "2024-02-01T05:30:01+05:30"),
        ("2024-01-31 20:29:59.75-0330", "2024-02-01 01:00:01+01"),
        ("20240131T235959.75Z", "2024-02-01 00:00:01 UTC"),
        ("2024/1/31 23:59:59.75", "2024/2/1 0:00:01"),
        ("31.01.2024 23:59:59,75", "01.02.2024 00:00:01"),
        ("31/01/2024 23:59:59.75", "01/02/2024 00:00:01"),
        ("1/31/2024 11:59:59.75 PM", "2/1/2024 12:00:01 AM"),
        ("[31/Jan/2024:23:59:59.75 +0000]", "[01/Feb/2024:00:00:01 +0000]"),
        ("January 31, 2024 23:59:59.75", "1 FEB 2024 00:00:01"),
        ("Wed Jan 31 23:59:59.75 2024", "Thu Feb  1 00:00:01 2024"),
        ("Wed, 31 Jan 2024 23:59:59.75 GMT", "Thu Feb 01 01:00:01 +0100 2024"),
        ("1706745599.75", "1706745601"),
        ("1706745599,75", "1706745601,0"),
        ("1706745599750", "1706745601000"),
        ("1706745599750000", "1706745601000000"),
        ("1706745599750000000", "1706745601000000000"),
        ("1.706745599750000000e+09", "1.706745601E9"),
        ("-0.5", "75e-2"),
    ],
)
def test_every_form_of_time_gives_the_same_gap(save, cells):
    assert times(save, *cells) == [0, 1.25]


def test_units_come_from_the_option_then_the_heading(save):
    assert times(save, 500, 2000, heading="time_ms") == [0, 1.5]
    assert times(save, 1, 3, heading="Time (min)") == [0, 120]
    assert times(save, 500, 2000, heading="time_ms", time_unit="Microseconds") == [0, 0.0015]
    assert times(save, 0, 10**9, 2 * 10**9, 3 * 10**9, time_unit="ns") == [0, 1, 2, 3]


@quick
@given(st.lists(st.integers(0, 10**15), min_size=2, max_size=8), st.integers(-720, 720))
def test_iso_and_epoch_times_keep_every_nanosecond(save, offsets, zone):
    stamps = [divmod(1_700_000_000 * 10**9 + offset, 10**9) for offset in offsets]
    expected = [float(Fraction(offset - min(offsets), 10**9)) for offset in offsets]
    iso = []
    for row, (second, fraction) in enumerate(stamps):
        moment = datetime.fromtimestamp(second, timezone(timedelta(minutes=zone)) if row else UTC)
        digits = f"{fraction:09d}".rstrip("0")
        iso.append(f"{moment:%Y-%m-%dT%H:%M:%S}{'.' * bool(digits)}{digits}{moment:%z}")
    assert times(save, *iso) == expected
    assert times(save, *(f"{s}.{f:09d}" for s, f in stamps)) == expected
    assert times(save, *(f"{s}{f:09d}" for s, f in stamps)) == expected


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (("2024-02-28", "2024-02-30"), "line 3.*not a date and time that exists"),
        (("2024-01-01 10:00", "2024-01-01 25:00"), "line 3.*exists"),
        (("2024-01-01 10:00Z", "2024-01-01 11:00"), "line 3.*time zone"),
        (("2024-01-01 10:00 CET", "2024-01-01 11:00 CET"), "line 2.*can be read"),
        (("01/02/2024", "02/02/2024"), "line 2.*--date-order"),
        (("10:00:01", "10:00:02"), "line 2.*has no date"),
        (("17", "2024-01-01", "2024-01-02"), "line 2.*'17'"),
        (("1700000000", "0", "1700000001", "1700000002"), "line 3.*since 1970"),
        (("1700000000", "1700000001", "1700000002000"), "line 4.*since 1970"),
        (("20240131235959", "20240201000001"), "no clear unit"),
        (("1", "2", "1e40"), "line 4.*too large"),
        (("1",), "at least two"),
    ],
)
def test_bad_times_name_the_line_and_the_cause(save, cells, cause):
    with pytest.raises(InputError, match=cause):
        times(save, *cells)


def test_date_order_settles_a_doubt(save):
    assert times(save, "01/02/2024", "02/02/2024", date_order="day-first") == [0, 86400]
    assert times(save, "01/02/2024", "02/02/2024", date_order="month-first") == [0, 31 * 86400]


def test_columns_of_a_log(save):
    path = save("Input Tokens,When,OutputTokens\n5,2024-01-02,7\n6,2024-01-01,0\n")
    log = read_log(path, LogFormat())
    assert (log.sizes, log.size_choices) == (None, ("Input Tokens", "OutputTokens"))
    assert log.times.tolist() == [86400, 0]
    assert read_log(path, LogFormat(size_column="output_tokens")).sizes.tolist() == [7, 0]
    assert read_log(path, LogFormat(size_column=1)).sizes.tolist() == [5, 6]
    with pytest.raises(InputError, match="no column 'bytes'; the columns are 'Input Tokens'"):
        read_log(path, LogFormat(size_column="bytes"))
    with pytest.raises(InputError, match=r"line 3.*negative"):
        read_log(save("t,size\n1,1\n2,-1\n"), LogFormat())
    with pytest.raises(InputError, match="both a date and a time"):
        read_log(save("date,time\n2024-01-01,36000\n2024-01-01,39600\n"), LogFormat())


@pytest.mark.parametrize("header", ["Request started\n", "My log\n\ntime\n"])
def test_a_log_of_one_column(save, header):
    log = read_log(save(header + "2024-01-01 10:00:00,5\n2024-01-01 10:00:02,0\n"), LogFormat())
    assert log.times.tolist() == [0, 1.5]


def test_an_empty_last_column_is_no_decimal_comma(save):
    assert read_log(save("time,\n1,\n2.5,\n"), LogFormat()).times.tolist() == [0, 1.5]


@quick
@given(st.text('0123456789,;."\n\t -e:Tx#', max_size=40))
def test_any_text_gives_numbers_or_an_input_error(save, text):
    for content in (text, "time,size\n1,2\n" + text):
        try:
            log = read_log(save(content), LogFormat())
        except InputError as error:
            assert "table.csv" in str(error)
        else:
            assert np.isfinite(log.times).all() and log.times.min() == 0


@pytest.mark.long
def test_a_million_rows_are_read_exactly(save):
    offsets = np.random.default_rng(0).integers(0, 10**15, 1_000_000)
    stamps = np.datetime_as_string((offsets + 17 * 10**17).astype("datetime64[ns]"))
    log = read_log(save("time,size\n" + ",1\n".join(stamps) + ",1\n"), LogFormat())
    np.testing.assert_array_equal(log.times, (offsets - offsets.min()) / 1e9)
