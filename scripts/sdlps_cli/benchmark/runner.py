"""Running a benchmark: save each cell as it finishes, then write the results and the report."""

import json
from collections.abc import Sequence
from importlib.metadata import version
from itertools import count
from pathlib import Path

from sdlps_cli.benchmark.cell import Cell
from sdlps_cli.benchmark.executors import run_locally, run_on_cluster
from sdlps_cli.benchmark.planning import Factories, digest, plan_cells
from sdlps_cli.benchmark.results import CellResult, Outcome, Results, ScenarioRecord
from sdlps_cli.benchmark.suite import Suite, is_suite, load_suite
from sdlps_gym import InputError, Scenario
from sdlps_gym.catalog import ScenarioLike
from sdlps_gym.files import PathLike, write_atomic
from sdlps_gym.runs import Progress
from sdlps_gym.stored import library_versions, read_stored

DEFAULT_POLICIES = ("static", "static-tuned", "diffusion")

_CELL_FORMAT, _CELL_VERSION = "sdlps-cell", 1


def run_benchmark(
    suite: Suite | ScenarioLike | Sequence[ScenarioLike],
    out: PathLike,
    *,
    policies: Factories | None = None,
    runs: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> Results:
    """Run a suite, or the static and diffusion baselines on scenarios, into the folder ``out``.

    ``policies`` adds your own, as labelled functions from a scenario to a policy. Cells that
    ``out`` already holds are not run again, nor are agents that ``runs`` holds trained again.
    Failed cells are recorded, and tried again by the next call.
    """
    folder, chosen = Path(out), _as_suite(suite)
    cells = plan_cells(chosen, policies or {}, Path(runs or folder / "agents").absolute())
    claim_folder(folder, overwrite)
    outcomes = {id(cell): _saved(folder, cell) for cell in cells}
    pending = [cell for cell in cells if outcomes[id(cell)] is None]
    if progress:
        progress(len(cells) - len(pending), len(cells))
    if pending:
        finished = (
            run_on_cluster(pending, scheduler) if scheduler else run_locally(pending, workers)
        )
        for done, (cell, outcome) in enumerate(finished, len(cells) - len(pending) + 1):
            _save(folder, cell, outcome)
            outcomes[id(cell)] = outcome
            if progress:
                progress(done, len(cells))

    results = Results(
        suite=chosen.name,
        versions=library_versions(),
        scenarios=[_record(entry.scenario) for entry in chosen.scenarios],
        cells=[
            CellResult(
                scenario=cell.scenario.name,
                policy=cell.label,
                role=cell.role,
                training_seed=cell.training_seed,
                **dict(outcomes[id(cell)] or {}),
            )
            for cell in cells
        ],
    )
    write_results(results, folder)
    return results


def claim_folder(folder: Path, overwrite: bool) -> None:
    """Make sure that the folder is a benchmark's, whose reports may be written again."""
    if folder.is_file():
        raise InputError(f"{folder}: is a file, not a folder")
    ours = (folder / "cells").is_dir()
    if not (ours or overwrite) and any(folder.glob("[!.]*")):
        raise InputError(f"{folder}: holds other files; choose another folder, or use --force")
    (folder / "cells").mkdir(parents=True, exist_ok=True)


def write_results(results: Results, folder: Path) -> None:
    """Write ``results.json`` and the reports. Different results from before move to ``earlier``."""
    from sdlps_cli.report import render_reports

    path, text = folder / "results.json", results.to_json()
    if path.is_file() and (before := path.read_bytes()) != text.encode():
        names = (folder / "earlier" / f"results-{number}.json" for number in count(1))
        write_atomic(next(name for name in names if not name.exists()), before)
    write_atomic(path, text, overwrite=True)
    for name, content in render_reports(results).items():
        write_atomic(folder / name, content, overwrite=True)


def _as_suite(given: Suite | ScenarioLike | Sequence[ScenarioLike]) -> Suite:
    if isinstance(given, Suite):
        return given
    if isinstance(given, str | Path) and is_suite(given):
        return load_suite(given)
    scenarios = given if isinstance(given, list | tuple) else [given]
    return Suite.from_dict({"scenarios": scenarios, "policies": DEFAULT_POLICIES})


def _record(scenario: Scenario) -> ScenarioRecord:
    definition = scenario.to_dict()
    if scenario.trace:
        definition["trace"] = {"rows": scenario.trace.times.size, "holdout": scenario.trace.holdout}
    return ScenarioRecord(
        name=scenario.name, fingerprint=scenario.fingerprint(), definition=definition
    )


def _cell_file(folder: Path, cell: Cell, exact: bool) -> Path:
    """Named after all that decides the outcome; an exact one does not depend on the simulation."""
    simulation = None if exact else cell.simulation
    key = digest(version("sdlps-gym"), cell.scenario.fingerprint(), cell.identity, simulation)
    return folder / "cells" / f"{key}.json"


def _save(folder: Path, cell: Cell, outcome: Outcome) -> None:
    if outcome.evaluation:
        content = {"format": _CELL_FORMAT, "version": _CELL_VERSION} | outcome.model_dump(
            mode="json"
        )
        path = _cell_file(folder, cell, outcome.evaluation.method == "exact")
        write_atomic(path, json.dumps(content), overwrite=True)


def _saved(folder: Path, cell: Cell) -> Outcome | None:
    for exact in (True, False):
        try:
            path = _cell_file(folder, cell, exact)
            return read_stored(path, Outcome, _CELL_FORMAT, _CELL_VERSION)
        except InputError:  # Missing or damaged: the cell is run again.
            continue
    return None
