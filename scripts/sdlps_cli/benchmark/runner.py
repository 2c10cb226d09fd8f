"""Running a benchmark: save each cell as it finishes, then write the results and the report."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from sdlps_baselines import baseline_names
from sdlps_cli import report
from sdlps_cli.benchmark.cell import Cell
from sdlps_cli.benchmark.comparable import make_comparable
from sdlps_cli.benchmark.dispatch import Dispatcher
from sdlps_cli.benchmark.planning import Factories, plan_cells
from sdlps_cli.benchmark.suite import Suite, SuiteScenario, is_suite, load_suite
from sdlps_cli.report.folder import claim_folder, write_folder
from sdlps_cli.results.records import HELD, BestStatic, CellResult, Outcome, Results, ScenarioRecord
from sdlps_gym import InputError, load_scenario
from sdlps_gym.scenarios.catalog import ScenarioLike
from sdlps_gym.simulation.plans import Progress
from sdlps_gym.storage.files import PathLike
from sdlps_gym.storage.versioned import library_versions

DEFAULT_POLICIES = ("static", "static-tuned", "diffusion")


def with_default_policies(scenario: ScenarioLike) -> SuiteScenario:
    """The scenario with the policies that run on it if none is named."""
    queue, names = load_scenario(scenario), list(DEFAULT_POLICIES)
    holds_memory = queue.server.memory is not None
    if not (queue.cost.is_mean or queue.cost.counts_misses):
        names += ["diffusion-cost", "thresholds-tuned"]
    names += ["watermark-tuned"] * holds_memory + ["self-tuning"] * queue.can_miss
    names = list(filter(baseline_names(queue).__contains__, names))
    names += [f"static:{queue.max_level}"] * (queue.can_miss or holds_memory)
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
    """Run a suite, or the usual baselines on scenarios, and write the report to ``out``.

    A *cell* is one policy on one scenario, with one training seed. The usual baselines are the
    static and diffusion policies, and any rivals for the scenario's cost or server.

    ``policies`` adds your own, as labelled functions from a scenario to a policy; a list of
    them is pooled into one row, as the training seeds of one model. These are run on every call.
    Other cells that ``out`` holds, and agents that ``runs`` holds, are reused if nothing that
    decides them has changed; ``reused(cells, total)`` is told how many cells were.
    Failed cells are recorded, and tried again by the next call.
    """
    folder, chosen = Path(out), _as_suite(suite)
    cells = plan_cells(chosen, policies or {}, Path(runs or folder / "agents").absolute())
    claim_folder(folder, overwrite)

    def count(saved: list[Outcome | None]) -> None:
        found = [o for cell, o in zip(cells, saved, strict=True) if cell.role != "yardstick"]
        held = sum(bool(outcome and outcome.held) for outcome in found)  # Each is a cell too.
        if reused:
            reused(len(found) - found.count(None) + held, len(found) + held)

    dispatcher = Dispatcher(folder, workers, scheduler)
    finished = _with_held_rows(cells, dispatcher.outcomes(cells, progress, count))
    results = Results(
        suite=chosen.name,
        versions=library_versions(),
        scenarios=[_record(entry, finished) for entry in chosen.scenarios],
        cells=_cell_results(finished),
    )
    make_comparable(results, cells, dispatcher)
    write_results(results, folder)
    return results


def run_cells(
    cells: list[Cell], dispatcher: Dispatcher, progress: Progress | None = None
) -> list[CellResult]:
    """The results of just these cells."""
    return _cell_results(_with_held_rows(cells, dispatcher.outcomes(cells, progress)))


def _cell_results(finished: list[tuple[Cell, Outcome]]) -> list[CellResult]:
    return [
        CellResult(
            scenario=cell.scenario.name,
            policy=cell.label,
            source="" if cell.label in (cell.source, cell.source + HELD) else cell.source,
            role=cell.role,
            training_seed=cell.training_seed,
            **dict(outcome),
        )
        for cell, outcome in finished
        if cell.role != "yardstick"
    ]


def _with_held_rows(cells: list[Cell], outcomes: list[Outcome]) -> list[tuple[Cell, Outcome]]:
    """A policy that was also run held gets a second cell, under a label of its own."""
    taken, rows = {(cell.scenario.name, cell.label) for cell in cells}, []
    for cell, outcome in zip(cells, outcomes, strict=True):
        rows.append((cell, outcome.model_copy(update={"held": None})))
        if outcome.held:
            if (cell.scenario.name, label := cell.label + HELD) in taken:
                raise InputError(
                    f"policies: {label!r} is the label of {cell.label!r} held; rename it"
                )
            rows.append((replace(cell, label=label), outcome.held))
    return rows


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
    if scenario.cost.values:
        definition["cost"] = {"kind": scenario.cost.kind}
    record = ScenarioRecord(
        name=scenario.name,
        fingerprint=scenario.fingerprint(),
        definition=definition,
        sweep=entry.sweep,
    )
    for cell, outcome in finished:
        if cell.role != "yardstick" or cell.scenario.name != scenario.name:
            continue
        cost = outcome.evaluation.cost if outcome.evaluation else None
        if outcome.error:
            record.error = f"{cell.label}: {outcome.error}"
        elif cost and outcome.level:
            mean_jobs = cost if scenario.cost.is_mean else None
            record.best_static = BestStatic(level=outcome.level, cost=cost, mean_jobs=mean_jobs)
        elif cost:
            record.bound = cost
    return record
