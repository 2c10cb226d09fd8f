"""From a folder of results to their file in ``docs/results``."""

from collections.abc import Iterable, Sequence
from itertools import product
from pathlib import Path

from publishing.evidence import BENCHMARKS, BUILT_IN, LIVE, SERVERS, UNSEEN, stored_file
from sdlps_baselines import make_baseline
from sdlps_cli import console
from sdlps_cli.benchmark import Results, load_suite, read_results
from sdlps_cli.benchmark.updating import update_results
from sdlps_cli.kinds import read_any
from sdlps_cli.report.folder import RESULTS, Stored
from sdlps_cli.unseen import UnseenResults
from sdlps_cli.unseen.scoring import cold_run, server_record
from sdlps_gym import InputError, load_scenario, scenario_names
from sdlps_gym.storage.files import write_atomic

_LIMITER, _SEEDS = "self-tuning", 8


def store(folders: Iterable[Path]) -> None:
    """Replace the published results with those in these folders, unless one of them is refused."""
    found: dict[str, Stored] = {}
    for folder in folders:
        name, results = _identified(folder)
        if name in found:
            raise InputError(f"{folder}: is a second folder of {name}")
        found[name] = results
    if isinstance(unseen := found.get(UNSEEN), UnseenResults):
        found[BUILT_IN] = _score_built_in(unseen)
    for name, results in found.items():
        write_atomic(stored_file(name), results.to_json(), overwrite=True)


def store_labels(folder: Path, labels: Sequence[str], runs: Path, workers: int | None) -> None:
    """Run these labels into the published results of a suite of scenarios.

    The suite is that of the folder's results. Without any it is its name, or else ``full``.
    """
    name = folder.name if folder.name in (*BENCHMARKS, *SERVERS) else "full"
    if (folder / RESULTS).exists():
        name, _ = _identified(folder)
    if name not in BENCHMARKS:
        raise InputError(f"--only: applies to the suites {', '.join(BENCHMARKS)}, not {name}")
    if not (path := stored_file(name)).exists():
        raise InputError(f"--only: {name} is not published yet; run the whole suite")
    earlier, suite = read_results(path), load_suite(name)
    with console.progress_bar("Running cells") as progress:
        results = update_results(
            earlier, suite, labels, folder, runs=runs, workers=workers, progress=progress
        )
    write_atomic(path, results.to_json(), overwrite=True)


def _identified(folder: Path) -> tuple[str, Stored]:
    """A suite goes by its own name, and a live run by its folder's."""
    results = read_any(folder / RESULTS)
    known: Sequence[str]
    if isinstance(results, Results):
        name, known = results.suite, BENCHMARKS
    elif isinstance(results, UnseenResults):
        name, known = results.suite, SERVERS
        if name == UNSEEN and _LIMITER not in (each.name for each in results.policies):
            raise InputError(f"{folder}: the suite {UNSEEN} must have run {_LIMITER}")
    else:
        name, known = folder.resolve().name, LIVE
    if name not in known:
        raise InputError(f"{folder}: holds {name}, which is none of {', '.join(known)}")
    return name, results


def _score_built_in(results: UnseenResults) -> UnseenResults:
    """These results' limiter on the built-in scenarios of the suite ``full``, for each seed."""
    servers, costs, peaks = {}, {}, {}
    full = {entry.scenario.name for entry in load_suite("full").scenarios}
    names = [name for name in scenario_names() if name in full]
    for name, seed in product(names, range(_SEEDS)):
        scenario, label = load_scenario(name), f"{name}/{seed}"
        record = server_record(scenario, seed, results.jobs)
        servers[label] = record.model_copy(update={"description": name})
        policy = make_baseline(_LIMITER, scenario)
        costs[label], peaks[label] = cold_run(scenario, policy, seed, results.jobs)
    (limiter,) = (policy for policy in results.policies if policy.name == _LIMITER)
    policies = [limiter.model_copy(update={"mean_jobs": costs, "most_jobs": peaks})]
    return results.model_copy(
        update={"suite": "built-in", "servers": servers, "policies": policies}
    )
