"""Running the suite: save each server's figures as they come, then write the results and report."""

from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from pathlib import Path

from sdlps_cli.benchmark.executors import local_pool
from sdlps_cli.benchmark.runner import claim_folder, replace_results, write_reports
from sdlps_cli.benchmark.sources import deciding_code, digest, read_sources
from sdlps_cli.policies import policy_kind
from sdlps_cli.unseen.entrants import DEFAULT_POLICIES, all_told, entrant, identity
from sdlps_cli.unseen.records import (
    FEWEST_SERVERS,
    FORMAT,
    REPORTED,
    TUNING,
    VERSION,
    PolicyRecord,
    ServerRecord,
    UnseenResults,
)
from sdlps_cli.unseen.scoring import Figure, Task, run_task
from sdlps_gym import InputError, random_server, seeds
from sdlps_gym.model.spec import FieldError, whole_number
from sdlps_gym.packages import OUR_PACKAGES
from sdlps_gym.simulation.plans import Progress
from sdlps_gym.storage.files import PathLike, write_atomic
from sdlps_gym.storage.versioned import library_versions, read_stored

JOBS, SERVERS = 200_000, 100
_MOST_SERVERS = 10_000


def server_seeds(count: int, tuning: bool) -> list[int]:
    """The seeds of the servers that are reported, or of those for tuning, which share none."""
    return [seeds.derive("tuning", i) if tuning else i for i in range(count)]


def run_unseen(
    out: PathLike,
    policies: Sequence[str] = DEFAULT_POLICIES,
    *,
    servers: int = SERVERS,
    jobs: int = JOBS,
    tuning: bool = False,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> UnseenResults:
    """Score policies on so many fixed ``servers`` and as many changing ones, into a folder.

    Policies are named as for ``--policy``. A call takes up an interrupted one where it stopped.
    Finished baselines are reused; a user's policy, which may depend on anything, is run again.
    """
    folder, jobs = Path(out), whole_number("jobs", jobs, 100, 10**9)
    chosen = server_seeds(whole_number("servers", servers, FEWEST_SERVERS, _MOST_SERVERS), tuning)
    if isinstance(policies, str) or not policies or not all(isinstance(p, str) for p in policies):
        raise FieldError("policies", f"must be a list of names, not {policies!r:.60}")
    wanted = [
        PolicyRecord(name=name, told=entrant(name).told, identity=identity(name))
        for name in dict.fromkeys(policies)
    ]
    claim_folder(folder, overwrite)

    suite = TUNING if tuning else REPORTED
    code = deciding_code(read_sources(*OUR_PACKAGES), "sdlps_cli.unseen.scoring", ("sdlps_agents",))
    path = folder / "cells" / f"{digest(suite, jobs, code)}.json"
    kept = UnseenResults(suite=suite, jobs=jobs, versions=library_versions())
    with suppress(InputError):  # What is missing or damaged is computed again.
        kept = read_stored(path, UnseenResults, FORMAT, VERSION)
    known = {policy.identity: policy for policy in kept.policies}
    entered = {policy.name: known.setdefault(policy.identity, policy) for policy in wanted}
    kept.policies = list(known.values())

    tasks = {}
    for seed, changing in ((seed, changing) for changing in (False, True) for seed in chosen):
        name = random_server(seed, changing).name
        missing = [policy.name for policy in entered.values() if name not in policy.mean_jobs]
        tasks[name] = Task(seed, changing, jobs, missing, kept.servers.get(name))
    pending = {name: task for name, task in tasks.items() if task.policies}
    outcomes = zip(pending, _run(list(pending.values()), workers), strict=True)
    for done, (name, (kept.servers[name], figures)) in enumerate(outcomes, 1):
        for label, figure in zip(pending[name].policies, figures, strict=True):
            entered[label].mean_jobs[name] = figure.mean_jobs
            entered[label].features = figure.features or entered[label].features
            entered[label].told = all_told(entered[label].told, figure.told)
        write_atomic(path, kept.model_dump_json(), overwrite=True)
        if progress:
            progress(done, len(pending))

    results = UnseenResults(
        suite=suite,
        jobs=jobs,
        versions=library_versions(),
        blinded=True,
        servers={name: kept.servers[name] for name in tasks},
        policies=[
            policy.model_copy(
                update={"mean_jobs": {name: policy.mean_jobs[name] for name in tasks}}
            )
            for policy in entered.values()
        ],
    )
    write_unseen(results, folder)
    finished = [name for name in entered if policy_kind(name) != "baseline"]
    kept.policies = [policy for policy in kept.policies if policy.name not in finished]
    write_atomic(path, kept.model_dump_json(), overwrite=True)
    return results


def _run(tasks: list[Task], workers: int | None) -> Iterator[tuple[ServerRecord, list[Figure]]]:
    if workers == 1 or not tasks:
        yield from map(run_task, tasks)
        return
    pool = local_pool(workers)
    try:
        yield from pool.map(run_task, tasks)
    except BrokenExecutor:
        raise InputError("a worker process died; the same command goes on from here") from None
    finally:
        pool.shutdown(kill_workers=True)


def write_unseen(results: UnseenResults, folder: Path) -> None:
    """Write ``results.json`` and the reports."""
    from sdlps_cli.unseen.report import render_reports

    replace_results(folder, results.to_json())
    write_reports(folder, render_reports(results))
