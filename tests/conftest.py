import gc
import sys

import pytest

# pytest puts this folder on the path, where SB3 would take `gym/` for OpenAI Gym and fail to save.
sys.modules["gym"] = None

# With torch and numba loaded, a full collection takes a second. This makes them rare.
gc.set_threshold(100_000)


@pytest.fixture
def ran(monkeypatch):
    """Runs a benchmark's cells in this process, and lists those that ran."""
    from sdlps_cli.benchmark import executors, work

    cells = []

    def run_here(pending, workers):
        for cell in pending:
            if hasattr(cell, "servers"):
                cells.append((cell.kind, cell.label))
            elif cell.role != "yardstick":
                cells.append((cell.scenario.name, cell.label))
            yield cell, work.run_cell(cell)[0]

    monkeypatch.setattr(executors, "run_locally", run_here)
    return cells
