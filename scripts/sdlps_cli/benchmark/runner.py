"""Running a benchmark: save each cell as it finishes, then write the results and the report."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from sdlps_baselines import baseline_names
from sdlps_cli import report
from sdlps_cli.benchmark.cache import save_cell, saved_cell
from sdlps_cli.benchmark.cell import Cell
from sdlps_cli.benchmark.executors import Finished, run_locally, run_on_cluster
from sdlps_cli.benchmark.planning import Factories, anchor_cell, plan_cells
from sdlps_cli.benchmark.suite import Suite, SuiteScenario, is_suite, load_suite
from sdlps_cli.report.folder import claim_folder, write_folder
from sdlps_cli.results.records import HELD, BestStatic, CellResult, Outcome, Results, ScenarioRecord
from sdlps_gym import Evaluation, InputError, Scenario, load_scenario
from sdlps_gym.scenarios.catalog import ScenarioLike
from sdlps_gym.simulation.plans import Progress
from sdlps_gym.storage.files import PathLike
from sdlps_gym.storage.versioned import library_versions

DEFAULT_POLICIES = ("static", "static-tuned", "diffusion")


def with_default_policies(scenario: ScenarioLike) -> SuiteScenario:
    """The scenario with the policies that run on it if none is named."""
    queue, names = load_scenario(scenario), list(DEFAULT_POLICIES)
    if queue.objective == "missed":
        names = [name for name in names if name in baseline_names(queue)]
        names += ["self-tuning", f"static:{queue.max_level}"]
    return SuiteScenario(scenario=queue, policies=tuple(names))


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
    reused: Progress | None = None,
) -> Results:
    """Run a suite, or the static and diffusion baselines on scenarios, into the folder ``out``.

    ``policies`` adds your own, as labelled functions from a scenario to a policy. These are
    run on every call. Other cells that ``out`` holds, and agents that ``runs`` holds, are reused if
    nothing that decides them has changed; ``reused(cells, total)`` is told how many cells were.
    Failed cells are recorded, and tried again by the next call.
    """
    folder, chosen = Path(out), _as_suite(suite)
    cells = plan_cells(chosen, policies or {}, Path(runs or folder / "agents").absolute())
    claim_folder(folder, overwrite)

    def run(pending: list[Cell]) -> Finished:
        return run_on_cluster(pending, scheduler) if scheduler else run_locally(pending, workers)

    saved = [saved_cell(folder, cell) for cell in cells]
    if reused:
        found = [o for cell, o in zip(cells, saved, strict=True) if cell.role != "yardstick"]
        held = sum(bool(outcome and outcome.held) for outcome in found)  # Each is a cell too.
        reused(len(found) - found.count(None) + held, len(found) + held)
    finished = _finish(cells, saved, run, folder, progress)
    anchors = _missing_anchors(finished)
    anchored = _finish(anchors, [saved_cell(folder, cell) for cell in anchors], run, folder, None)

    results = Results(
        suite=chosen.name,
        versions=library_versions(),
        scenarios=[_record(entry, finished + anchored) for entry in chosen.scenarios],
        cells=_cell_results(finished),
    )
    write_results(results, folder)
    return results


def run_cells(
    cells: list[Cell], folder: Path, workers: int | None, progress: Progress | None = None
) -> list[CellResult]:
    """The results of just these cells. Those that the benchmark folder holds are reused."""
    claim_folder(folder, overwrite=False)
    saved = [saved_cell(folder, cell) for cell in cells]
    run = partial(run_locally, workers=workers)
    return _cell_results(_finish(cells, saved, run, folder, progress))


def _cell_results(finished: list[tuple[Cell, Outcome]]) -> list[CellResult]:
    return [
        CellResult(
            scenario=cell.scenario.name,
            policy=cell.label,
            role=cell.role,
            training_seed=cell.training_seed,
            **dict(outcome),
        )
        for cell, outcome in finished
        if cell.role != "yardstick"
    ]


def _finish(
    cells: list[Cell],
    saved: list[Outcome | None],
    run: Callable[[list[Cell]], Finished],
    folder: Path,
    progress: Progress | None,
) -> list[tuple[Cell, Outcome]]:
    """Each cell with its outcome. Those not saved are run, and saved as soon as they end."""
    outcomes = {id(cell): outcome for cell, outcome in zip(cells, saved, strict=True) if outcome}
    pending = [cell for cell in cells if id(cell) not in outcomes]
    if progress:
        progress(len(outcomes), len(cells))
    for cell, outcome in run(pending) if pending else ():
        save_cell(folder, cell, outcome)
        outcomes[id(cell)] = outcome
        if progress:
            progress(len(outcomes), len(cells))
    return list(_with_held_rows([(cell, outcomes[id(cell)]) for cell in cells]))


def _with_held_rows(finished: list[tuple[Cell, Outcome]]) -> Iterator[tuple[Cell, Outcome]]:
    """A policy that was also run held gets a second cell, under a label of its own."""
    taken = {(cell.scenario.name, cell.label) for cell, _ in finished}
    for cell, outcome in finished:
        yield cell, outcome.model_copy(update={"held": None})
        if outcome.held:
            if (cell.scenario.name, label := cell.label + HELD) in taken:
                raise InputError(
                    f"policies: {label!r} is the label of {cell.label!r} held; rename it"
                )
            yield replace(cell, label=label), outcome.held


def write_results(results: Results, folder: Path) -> None:
    """Write ``results.json`` and the reports."""
    write_folder(folder, results, report.render_reports)


def _as_suite(given: Suite | ScenarioLike | Sequence[ScenarioLike]) -> Suite:
    if isinstance(given, Suite):
        return given
    if isinstance(given, str | Path) and is_suite(given):
        return load_suite(given)
    scenarios = given if isinstance(given, list | tuple) else [given]
    return Suite.from_dict({"scenarios": list(map(with_default_policies, scenarios))})


def _record(entry: SuiteScenario, finished: list[tuple[Cell, Outcome]]) -> ScenarioRecord:
    scenario = entry.scenario
    definition = scenario.to_dict()
    if scenario.trace:
        definition["trace"] = {"rows": scenario.trace.times.size, "holdout": scenario.trace.holdout}
    record = ScenarioRecord(
        name=scenario.name,
        fingerprint=scenario.fingerprint(),
        definition=definition,
        sweep=entry.sweep,
    )
    for cell, outcome in finished:
        if cell.role != "yardstick" or cell.scenario.name != scenario.name:
            continue
        mean_jobs = outcome.evaluation.mean_jobs if outcome.evaluation else None
        if outcome.error:
            record.error = f"{cell.label}: {outcome.error}"
        elif mean_jobs is not None and outcome.level is not None:
            simulated = _simulation_of(scenario, outcome.level, finished)
            record.best_static = BestStatic(
                level=outcome.level, mean_jobs=mean_jobs, simulated=simulated
            )
        elif mean_jobs is not None:
            record.bound = mean_jobs
    return record


def _simulation_of(
    scenario: Scenario, level: int, finished: list[tuple[Cell, Outcome]]
) -> Evaluation | None:
    for cell, outcome in finished:
        same = (cell.scenario.name, outcome.level) == (scenario.name, level)
        if same and outcome.evaluation and outcome.evaluation.replicates:
            return outcome.evaluation
    return None


def _missing_anchors(finished: list[tuple[Cell, Outcome]]) -> list[Cell]:
    """The best static levels still to be simulated, to anchor the policies that were."""
    simulated = {
        cell.scenario.name
        for cell, outcome in finished
        if outcome.evaluation and outcome.evaluation.replicates
    }
    return [
        anchor_cell(cell, outcome.level)
        for cell, outcome in finished
        if cell.role == "yardstick" and outcome.level and cell.scenario.name in simulated
        if not _simulation_of(cell.scenario, outcome.level, finished)
    ]
