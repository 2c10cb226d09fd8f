"""Running some labels of a suite again, into the results of an earlier run."""

from collections.abc import Sequence
from pathlib import Path

from sdlps_cli.benchmark.cell import Cell
from sdlps_cli.benchmark.comparable import make_comparable
from sdlps_cli.benchmark.dispatch import Dispatcher
from sdlps_cli.benchmark.planning import plan_cells
from sdlps_cli.benchmark.runner import run_cells
from sdlps_cli.benchmark.suite import Suite
from sdlps_cli.report.folder import claim_folder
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
    planned = [cell for cell in everything if cell.role != "yardstick"]
    chosen, dispatcher = _chosen(planned, labels, earlier), Dispatcher(folder, workers)
    claim_folder(folder, overwrite=False)
    earlier, fresh = earlier.model_copy(deep=True), run_cells(chosen, dispatcher, progress)
    _require_success(fresh)
    found = {(c.scenario, c.policy, c.training_seed): c for c in (*earlier.cells, *fresh)}
    places = (
        (c.scenario.name, c.label + end, c.training_seed) for c in planned for end in ("", HELD)
    )
    cells = [found[place] for place in places if place in found]
    records = {record.name: record for record in earlier.scenarios}
    results = Results.model_construct(  # Its check of the replications is part of the one below.
        suite=earlier.suite,
        versions=_both(earlier.versions, library_versions()),
        scenarios=[records[name] for name in dict.fromkeys(cell.scenario for cell in cells)],
        cells=cells,
    )
    make_comparable(results, everything, dispatcher, stop_at_failure=True)
    for record in results.scenarios:
        simulated = [cell.evaluation for cell in cells if cell.scenario == record.name]
        simulated.append(record.best_static.simulated if record.best_static else None)
        if len({(e.jobs, e.seed, len(e.replicates)) for e in simulated if e and e.replicates}) > 1:
            problem = "its earlier cells were simulated on other jobs"
            raise InputError(f"{record.name}: {problem}; {_REMEDY}")
    return results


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


def _require_success(cells: list[CellResult]) -> None:
    for cell in cells:
        if cell.error:
            raise InputError(f"{cell.policy} failed on {cell.scenario}: {cell.error}")


def _both(earlier: dict[str, str], now: dict[str, str]) -> dict[str, str]:
    """Every version of each library that has made a cell."""
    return earlier | {
        name: " and ".join(dict.fromkeys([*earlier.get(name, version).split(" and "), version]))
        for name, version in now.items()
    }
