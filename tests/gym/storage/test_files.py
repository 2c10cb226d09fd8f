"""Text is read in any Unicode form, and writing loses nothing."""

import json
import os

import pytest

from sdlps_gym import InputError
from sdlps_gym.storage import files

TEXT = "größe,時間\n1,2\n"


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_encodings_and_line_ends_give_one_text(tmp_path, encoding, end):
    path = tmp_path / "a.csv"
    path.write_bytes(TEXT.replace("\n", end).encode(encoding))
    assert files.read_text(path, max_bytes=1000) == TEXT


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"a\ncaf\xe9\n", "line 2: byte 0xe9 is not UTF-8"),
        (b"PK\x03\x04rest", "workbook"),
        (b"\x1f\x8b\x08", "gzip"),
        ("abc".encode("utf-16")[:-1], "damaged"),
        (b"a long line of text\0", "zero bytes"),
        (b"x" * 1001, "larger than the limit"),
    ],
)
def test_unreadable_files_name_the_cause(tmp_path, data, cause):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        files.read_text(tmp_path / "a", max_bytes=1000)


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        files.read_text(tmp_path / "a", max_bytes=10)
    with pytest.raises(InputError, match="cannot be read"):
        files.read_text(tmp_path, max_bytes=10)
    with pytest.raises(InputError, match="is a folder"):
        files.write_atomic(tmp_path, "x", overwrite=True)


@pytest.mark.parametrize("hard_links", [True, False])
def test_nothing_is_overwritten_unasked(tmp_path, monkeypatch, hard_links):
    def no_links(*_):
        raise PermissionError

    if not hard_links:
        monkeypatch.setattr(os, "link", no_links)
    path = tmp_path / "new" / "a.txt"
    files.write_atomic(path, "first")
    with pytest.raises(InputError, match="--force"):
        files.write_atomic(path, "second")
    assert path.read_text() == "first"
    files.write_atomic(path, b"third", overwrite=True)
    assert path.read_text() == "third"
    assert list(path.parent.iterdir()) == [path]


def test_a_file_that_appears_during_the_write_is_kept(tmp_path, monkeypatch):
    path = tmp_path / "a.txt"
    monkeypatch.setattr(os, "fsync", lambda _: path.write_text("theirs"))
    with pytest.raises(InputError, match="already exists"):
        files.write_atomic(path, "ours")
    assert path.read_text() == "theirs"


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "a.txt"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space"):
        files.write_atomic(path, "new", overwrite=True)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"format": "ours", "version": 3}', "version 3 .* up to version 2"),
        ('{"format": "theirs", "version": 1}', "its format is 'theirs'"),
        ('{"format": "ours", "version": true}', "whole number"),
        ('{"format": "ours", "version": 1, "version": 1}', "twice"),
        ("[1]", "names no format"),
        ('{\n"format": }', "line 2"),
        ("[" * 100_000, "not valid JSON"),
        ("", "is empty"),
    ],
    ids=range(8),
)
def test_versioned_json_is_checked(tmp_path, text, cause):
    (tmp_path / "a.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        files.read_versioned_json(tmp_path / "a.json", "ours", 2)


def test_json_round_trips_and_is_strict(tmp_path):
    content = {"format": "ours", "version": 1, "name": "é"}
    files.write_json(tmp_path / "a.json", content)
    assert json.loads((tmp_path / "a.json").read_bytes()) == content
    assert files.read_versioned_json(tmp_path / "a.json", "ours", 2) == content
    with pytest.raises(ValueError, match="JSON"):
        files.write_json(tmp_path / "b.json", float("nan"))


def test_formulas_stay_text_in_spreadsheets():
    assert [files.spreadsheet_safe(text) for text in ("=1+1", " @a", "-x", "a=b")] == [
        *("'=1+1", "' @a", "'-x", "a=b")
    ]
