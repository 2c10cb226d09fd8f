"""Exported tables load back as the same policy, or are refused with the place at fault."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from sdlps_gym import InputError, TablePolicy
from sdlps_gym.policies.policy_file import read_policy, write_policy

TABLE = TablePolicy(np.array([[1, 1, 2], [2, 2, 2], [2, 1, 1]]), "=note, with a comma")


@pytest.mark.parametrize("suffix", [".json", ".CSV"])
@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(arrays(np.int64, st.tuples(st.just(4), st.integers(1, 9)), elements=st.integers(0, 3)))
def test_a_loaded_table_chooses_the_same_levels(tmp_path_factory, suffix, levels):
    path, table = tmp_path_factory.mktemp("policy") / f"a{suffix}", TablePolicy(levels, TABLE.note)
    write_policy(table, path)
    loaded, states = read_policy(path), np.indices((4, 12)).reshape(2, -1).T
    np.testing.assert_array_equal(loaded.predict(states)[0], table.predict(states)[0])
    assert loaded.note == table.note


def test_a_wide_table_makes_a_small_file(tmp_path):
    write_policy(
        TablePolicy(np.tile(1 + np.arange(50_000) // 20_000, (14, 1))), tmp_path / "a.json"
    )
    assert (tmp_path / "a.json").stat().st_size < 1000


def test_a_spreadsheet_may_sort_and_save_the_table(tmp_path):
    path = tmp_path / "a.csv"
    write_policy(TablePolicy(TABLE.levels, "=note"), path)
    header, *rows = path.read_text().replace(",", ";").splitlines()
    assert rows[0].endswith(";'=note")
    path.write_text("\r\n".join(["Levels", header.upper(), *reversed(rows)]), encoding="utf-16")
    np.testing.assert_array_equal(read_policy(path).levels, TABLE.levels)


@pytest.mark.parametrize(
    ("suffix", "old", "new", "cause"),
    [
        (".json", '"version": 1', '"version": 2', "version 2 .* upgrade"),
        (".json", "[1, 0, 2]", "[1, 0, 2.5]", r"rules\[2\]: level must be a whole"),
        (".json", "[1, 0, 2]", "[1, 0, NaN]", r"rules\[2\]: must be three numbers"),
        (".json", "[1, 0, 2]", "[1, 0, 3]", r"rules\[2\]: level is above 2"),
        (".json", "[1, 0, 2]", "[1, 4, 2]", "no rule for in_service 1 and waiting_from 0"),
        (".json", "[0, 2, 2]", "[0, 1e12, 2]", "limit of 50,000,000 states"),
        (".json", "[0, 2, 2]", "[5000, 0, 2]", "limit of 4096 levels"),
        (".csv", "policy,1,", "policy,2,", "version 2 .* upgrade"),
        (".csv", "1,0,2,2", "1,0,0,2", "line 3: repeats"),
        (".csv", "1,0,2,2", "1,0,-2,2", "line 3: waiting_from must be"),
        (".csv", "format", "kind", "no format column"),
    ],
)
def test_bad_files_name_the_cause(tmp_path, suffix, old, new, cause):
    path = tmp_path / f"a{suffix}"
    write_policy(TABLE, path)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        read_policy(path)


def test_the_suffix_must_name_a_format(tmp_path):
    with pytest.raises(InputError, match=r"\.json or \.csv"):
        write_policy(TABLE, tmp_path / "a.txt")
