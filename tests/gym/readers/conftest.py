import numpy as np
import pytest


@pytest.fixture
def save(tmp_path):
    """Write columns as delimited text; a single value fills its column."""

    def save(columns, name="table.csv", separator=",", header=True):
        rows = zip(*np.broadcast_arrays(*map(np.array, columns.values())), strict=True)
        lines = [*([columns] * header), *rows]
        (tmp_path / name).write_text("".join(separator.join(map(str, r)) + "\n" for r in lines))
        return tmp_path / name

    return save
