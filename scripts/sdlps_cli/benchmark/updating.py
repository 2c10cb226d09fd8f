"""Running some labels of a suite again, into the results of an earlier run."""

from collections.abc import Sequence
from pathlib import Path

from sdlps_cli.benchmark.cell import Cell
from sdlps_cli.benchmark.planning import anchor_cell, plan_cells
from sdlps_cli.benchmark.runner import run_cells
from sdlps_cli.benchmark.suite import Suite
from sdlps_cli.results.records import HELD, CellResult, Results
from sdlps_gym import InputError
from sdlps_gym.model.spec import suggest
from sdlps_gym.simulation.plans import Progress
from sdlps_gym.storage.versioned import library_versions

_REMEDY = "run the whole suite"


def update_results(
    earlier: Results,
    suite: Suite,
    labels: Sequence[str],
    folder: Path,
    *,
    runs: Path,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Results:
    """The earlier results with these labels' cells run afresh, less those that the suite lacks.

    Finished cells in ``folder``, and agents in ``runs``, are reused as by ``run_benchmark``.
    """
    everything = plan_cells(suite, {}, runs.absolute())
    yardsticks = {cell.scenario.name: cell for cell in everything if cell.role == "yardstick"}
    planned = [cell for cell in everything if cell.role != "yardstick"]
    chosen = _chosen(planned, labels, earlier)
    fresh = _succeeded(run_cells(chosen, folder, workers, progress))
    found = {(c.scenario, c.policy, c.training_seed): c for c in (*earlier.cells, *fresh)}
    places = (
        (c.scenario.name, c.label + end, c.training_seed) for c in planned for end in ("", HELD)
    )
    cells = [found[place] for place in places if place in found]

    records = {record.name: record.model_copy(deep=True) for record in earlier.scenarios}
    for name in dict.fromkeys(cell.scenario.name for cell in chosen):
        static = records[name].best_static
        simulated = [c.evaluation for c in cells if c.scenario == name]
        if static and not static.simulated and any(e and e.replicates for e in simulated):
            anchor = anchor_cell(yardsticks[name], static.level)
            static.simulated = _succeeded(run_cells([anchor], folder, workers))[0].evaluation
        simulated.append(static.simulated if static else None)
        if len({(e.jobs, e.seed, len(e.replicates)) for e in simulated if e and e.replicates}) > 1:
            raise InputError(f"{name}: its earlier cells were simulated on other jobs; {_REMEDY}")
    return Results(
        suite=earlier.suite,
        versions=_both(earlier.versions, library_versions()),
        scenarios=[records[name] for name in dict.fromkeys(cell.scenario for cell in cells)],
        cells=cells,
    )


def _chosen(planned: list[Cell], labels: Sequence[str], earlier: Results) -> list[Cell]:
    known = sorted({cell.label for cell in planned})
    for label in labels:
        if label not in known:
            raise InputError(f"{label!r} is not a label of the suite; {suggest(label, known)}")
    chosen = [cell for cell in planned if cell.label in labels]
    fingerprints = {record.name: record.fingerprint for record in earlier.scenarios}
    for scenario in (cell.scenario for cell in chosen):
        if fingerprints.get(scenario.name) != scenario.fingerprint():
            raise InputError(f"{scenario.name}: is new or has changed; {_REMEDY}")
    return chosen


def _succeeded(cells: list[CellResult]) -> list[CellResult]:
    for cell in cells:
        if cell.error:
            raise InputError(f"{cell.policy} failed on {cell.scenario}: {cell.error}")
    return cells


def _both(earlier: dict[str, str], now: dict[str, str]) -> dict[str, str]:
    """Every version of each library that has made a cell."""
    return earlier | {
        name: " and ".join(dict.fromkeys([*earlier.get(name, version).split(" and "), version]))
        for name, version in now.items()
    }
