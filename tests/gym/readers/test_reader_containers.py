"""One table gives one result in every container, and the limits hold for what is inside."""

import gzip
import io
import json
import sys
import tracemalloc
import zipfile
from datetime import datetime, timedelta

import pyarrow
import pyarrow.parquet
import pytest
import xlsxwriter

from sdlps_gym import InputError
from sdlps_gym.fitting import fit_scenario
from sdlps_gym.readers.curve import read_curve
from sdlps_gym.readers.log import LogFormat, read_log
from sdlps_gym.readers.table import Table

TIMES = [0, 0.125, 2.5, 86_400]
LOG = {
    "when": [datetime(2025, 3, 1) + timedelta(seconds=time) for time in TIMES],
    "size": [1.234, 20.0, 0.0, 1e-7],
    "shard": [8, 8, 9, 8],
    "ok": [True, True, False, True],
}


def rows(table):
    return list(zip(*table.values(), strict=True))


def as_csv(table):
    cells = (["" if c is None else str(c) for c in row] for row in [table, *rows(table)])
    return "".join(",".join(row) + "\n" for row in cells).encode()


def as_json_lines(table):
    objects = (dict(zip(table, row, strict=True)) for row in rows(table))
    return "".join(json.dumps(each, default=str) + "\n" for each in objects).encode()


def as_parquet(table):
    data = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.table(table), data)
    return data.getvalue()


def as_workbook(table, corner=(0, 0), **sheets):
    data = io.BytesIO()
    with xlsxwriter.Workbook(data, {"default_date_format": "yyyy-mm-dd hh:mm:ss"}) as book:
        for name, content in ({"data": table} | sheets).items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate([list(content), *rows(content)], corner[0]):
                sheet.write_row(number, corner[1], row)
    return data.getvalue()


CONTAINERS = {
    "csv": as_csv,
    "gzip": lambda table: gzip.compress(as_csv(table)),
    "jsonl": as_json_lines,
    "gzipped jsonl": lambda table: gzip.compress(as_json_lines(table)),
    "parquet": as_parquet,
    "xlsx": as_workbook,
}
each_container = pytest.mark.parametrize("pack", CONTAINERS.values(), ids=CONTAINERS)


@pytest.fixture
def save(tmp_path):
    def save(data):
        (tmp_path / "table").write_bytes(data)
        return tmp_path / "table"

    return save


@each_container
def test_every_container_gives_the_same_log_and_curve(save, pack):
    log = read_log(save(pack(LOG)), LogFormat())
    assert (log.times.tolist(), log.sizes.tolist()) == (TIMES, LOG["size"])
    for where in ("shard=8", "ok=true"):
        assert read_log(save(pack(LOG)), LogFormat(where=where)).times.size == 3
    curve = read_curve(save(pack({"rps": [1.125, 2.125], "users": [1, 4]})))
    assert (curve.concurrency.tolist(), curve.throughput.tolist()) == ([1, 4], [1.125, 2.125])


@each_container
def test_a_missing_value_is_a_bad_row_at_its_own_place(save, pack):
    path = save(pack(LOG | {"size": [1, 2, None, 4]}))
    place = 4 if pack in (as_workbook, as_csv, CONTAINERS["gzip"]) else 3
    with pytest.raises(InputError, match=f"(line|row) {place}, column 'size': the cell is empty"):
        read_log(path, LogFormat())
    assert read_log(path, LogFormat(skip_bad_rows=True)).sizes.tolist() == [1, 2, 4]


@each_container
def test_the_limits_hold_for_the_unpacked_data(save, pack):
    path = save(pack({"n": [1, 2] * 500, "note": ["x" * 300] * 1000}))
    with pytest.raises(InputError, match="limit of 100 rows"):
        Table(path, ["n"], max_rows=100)
    with pytest.raises(InputError, match=r"larger than the limit of 0\.05 MB"):
        Table(path, ["n"], max_bytes=50_000).columns(0, 1)


def test_a_huge_gzip_file_is_refused_within_the_limit(save):
    path = save(gzip.compress(b"1,2\n" * 250_000) * 2000)  # 2 GB
    tracemalloc.start()
    with pytest.raises(InputError, match="limit of 50 MB once unpacked"):
        read_curve(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 70e6


@pytest.mark.parametrize("pack", [CONTAINERS["gzip"], as_parquet, as_workbook])
def test_a_container_that_is_cut_short_is_refused(save, pack):
    with pytest.raises(InputError, match=r"damaged|cannot be read"):
        read_log(save(pack(LOG)[:-30]), LogFormat())


@pytest.mark.parametrize(
    ("pack", "module"), [(as_parquet, "pyarrow"), (as_workbook, "python_calamine")]
)
def test_a_missing_library_names_the_extra(save, monkeypatch, pack, module):
    path = save(pack(LOG))
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"\[tables\]"):
        read_log(path, LogFormat())


def test_json_lines_may_nest_and_keep_every_digit(save):
    lines = [
        '{"type": "Header", "data": {"tags": []}}',
        '{"type": "Point", "data": {"time": 1750000000.000000001, "size": "7"}}',
        "",
        '{"data": {"size": 8, "time": 1750000000.000000004}, "type": "Point"}',
        '{"type": "Point", "data": {"time": 17500',
    ]
    path = save("\n".join(lines).encode("utf-16"))
    form = {"where": "type=Point", "size_column": "data.size"}
    with pytest.raises(InputError, match=r"line 5: .* is not a whole JSON object"):
        read_log(path, LogFormat(**form))
    log = read_log(path, LogFormat(**form, skip_bad_rows=True))
    assert (log.times.tolist(), log.sizes.tolist()) == ([0, 3e-9], [7, 8])


def test_parquet_types(save):
    nanoseconds = [1_761_440_399 * 10**9, 1_761_440_401 * 10**9 + 1]  # The clocks go back.
    table = {
        "id": [b"\xff\x00", b"\xfe"],
        "tags": [[1], []],
        "at": pyarrow.array(nanoseconds, pyarrow.timestamp("ns", "Europe/Paris")),
        "kind": pyarrow.array(["a", "a"]).dictionary_encode(),
        "size": pyarrow.array([0.1, 3], pyarrow.float32()),
    }
    log = read_log(save(as_parquet(table)), LogFormat(where="kind=a"))
    assert (log.times.tolist(), log.sizes.tolist()) == ([0, 2.000000001], [0.1, 3])
    offsets = pyarrow.array([0, 1500], pyarrow.duration("ms"))
    assert read_log(save(as_parquet({"time": offsets})), LogFormat()).times.tolist() == [0, 1.5]


def test_a_workbook_is_searched_for_its_table(save):
    curve = {"users": [1, 4], "rps": [10, 30]}
    path = save(as_workbook({"About": ["A load test"]}, (3, 2), log=LOG, curve=curve))
    assert read_curve(path).throughput.tolist() == [10, 30]
    assert read_log(path, LogFormat()).times.tolist() == TIMES
    path = save(as_workbook(LOG, later=LOG | {"size": [5, 6, 7, 8]}))
    with pytest.raises(InputError, match=r"--sheet.*'data', 'later'"):
        read_log(path, LogFormat())
    assert read_log(path, LogFormat(sheet="later")).sizes.tolist() == [5, 6, 7, 8]


def test_what_is_no_table_in_a_workbook_or_an_archive(save):
    with pytest.raises(InputError, match="row 4: is a row of totals"):
        read_curve(save(as_workbook({"run": ["a", "b", "Total"], "n": [1, 2, 3], "x": [5, 9, 14]})))
    data = io.BytesIO()
    with xlsxwriter.Workbook(data) as book:
        sheet = book.add_worksheet()
        sheet.write("A1", 1)
        sheet.write("XFD1000000", 2)
    with pytest.raises(InputError, match="larger than the limit"):
        read_curve(save(data.getvalue()))
    with zipfile.ZipFile(save(b""), "w") as archive:
        archive.writestr("curve.csv", "1,2\n")
    with pytest.raises(InputError, match="ZIP archive, not an xlsx file"):
        read_curve(archive.filename)


@pytest.mark.parametrize("errors", [[7], range(3, 40, 3)])
def test_error_cells_are_bad_rows_as_in_a_csv(save, errors):
    data = io.BytesIO()
    with xlsxwriter.Workbook(data) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["start", "work"])
        for row in range(1, 40):
            sheet.write_row(row, 0, [row**3 % 101, row % 5])
            for column in (0, 1) if row in errors else ():
                sheet.write_formula(row, column, "=1/0", None, "#DIV/0!")
    path, form = save(data.getvalue()), {"time_column": "start"}
    with pytest.raises(InputError, match=f"row {errors[0] + 1}, column 'start': '#DIV/0!'") as bad:
        read_log(path, LogFormat(**form))
    assert ("--skip-bad-rows" in str(bad.value)) == (len(errors) == 1)
    if len(errors) == 1:
        assert read_log(path, LogFormat(**form, skip_bad_rows=True)).times.size == 38


@pytest.mark.parametrize(("sheet", "cause"), [("blank", "has no table"), ("date", "has no sheet")])
def test_a_sheet_that_is_empty_or_absent_is_refused(save, sheet, cause):
    with pytest.raises(InputError, match=f"{cause}.*its sheets are 'data', 'blank'"):
        fit_scenario(log=save(as_workbook(LOG, blank={})), sheet=sheet)


def test_a_sheet_is_chosen_in_the_workbook_that_has_it(save, tmp_path):
    curve = tmp_path / "curve.xlsx"
    curve.write_bytes(as_workbook({"users": [1, 4], "rps": [10, 30]}))
    log = save(as_workbook(LOG, later=LOG | {"size": [5, 6, 7, 8]}))
    assert fit_scenario(curve, log, sheet="later").log.sizes.tolist() == [5, 6, 7, 8]
    with pytest.raises(InputError, match="only to a workbook"):
        fit_scenario(log=save(as_csv(LOG)), sheet="later")
