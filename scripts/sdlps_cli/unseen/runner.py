"""Running a suite: save each server's figures as they come, then write the results and report."""

from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from itertools import product
from pathlib import Path

from sdlps_cli.benchmark.executors import local_pool
from sdlps_cli.benchmark.sources import deciding_code, digest, read_sources
from sdlps_cli.policies import policy_kind
from sdlps_cli.report.folder import claim_folder, write_folder
from sdlps_cli.unseen.entrants import all_told, check_entrant, entrant, identity
from sdlps_cli.unseen.records import (
    FEWEST_SERVERS,
    FORMAT,
    VERSION,
    PolicyRecord,
    ServerRecord,
    UnseenResults,
)
from sdlps_cli.unseen.scoring import Figure, Task, run_task
from sdlps_cli.unseen.servers import SERVER_KINDS
from sdlps_cli.unseen.suites import FOR_TUNING, REPORTED, SUITES
from sdlps_gym import InputError
from sdlps_gym.model.losses import Objective
from sdlps_gym.model.spec import FieldError, suggest, whole_number
from sdlps_gym.packages import OUR_PACKAGES
from sdlps_gym.simulation.plans import Progress
from sdlps_gym.storage.files import PathLike, write_atomic
from sdlps_gym.storage.versioned import library_versions, read_stored

SERVERS, _MOST_SERVERS = 100, 10_000
_DECIDING = "sdlps_cli.unseen.scoring", "sdlps_cli.unseen.servers"


def run_unseen(
    out: PathLike,
    policies: Sequence[str] | None = None,
    *,
    suite: str = REPORTED,
    servers: int = SERVERS,
    jobs: int | None = None,
    tuning: bool = False,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> UnseenResults:
    """Score policies on so many ``servers`` of each of a suite's kinds, into a folder.

    The suite is ``unseen`` or ``overload``, or with ``tuning`` its twin, and has its own default
    ``policies`` and ``jobs``. Policies are named as for ``--policy``. A call takes up an
    interrupted one where it stopped. The best static levels and finished baselines are reused; a
    user's policy, which may depend on anything, is run again.
    """
    if not isinstance(suite, str) or suite not in SUITES:
        raise FieldError("suite", f"{suite!r:.60} is unknown; {suggest(suite, SUITES)}")
    suite = suite.removesuffix(FOR_TUNING) + FOR_TUNING if tuning else suite
    plan, folder = SUITES[suite], Path(out)
    jobs = whole_number("jobs", plan.jobs if jobs is None else jobs, 100, 10**9)
    chosen = plan.seeds(whole_number("servers", servers, FEWEST_SERVERS, _MOST_SERVERS))
    wanted = _records(plan.policies if policies is None else policies, plan.objective)
    claim_folder(folder, overwrite)

    sources = read_sources(*OUR_PACKAGES)
    code = [deciding_code(sources, root, ("sdlps_agents",)) for root in _DECIDING]
    path = folder / "cells" / f"{digest(suite, jobs, code)}.json"
    results = UnseenResults(
        suite=suite, objective=plan.objective, jobs=jobs, versions=library_versions(), blinded=True
    )
    kept = results.model_copy(deep=True)
    with suppress(InputError):  # What is missing or damaged is computed again.
        kept = read_stored(path, UnseenResults, FORMAT, VERSION)
    known = {policy.identity: policy for policy in kept.policies}
    entered = {policy.name: known.setdefault(policy.identity, policy) for policy in wanted}
    kept.policies = list(known.values())

    tasks = {}
    for kind, seed in product(plan.kinds, chosen):
        name = SERVER_KINDS[kind].draw(seed).name
        missing = [policy.name for policy in entered.values() if name not in kept.cost(policy)]
        tasks[name] = Task(seed, kind, jobs, missing, kept.servers.get(name))
    pending = {name: task for name, task in tasks.items() if task.policies}
    outcomes = zip(pending, _run(list(pending.values()), workers), strict=True)
    for done, (name, (kept.servers[name], figures)) in enumerate(outcomes, 1):
        for label, figure in zip(pending[name].policies, figures, strict=True):
            kept.cost(entered[label])[name] = figure.cost
            entered[label].features = figure.features or entered[label].features
            entered[label].told = all_told(entered[label].told, figure.told)
        write_atomic(path, kept.model_dump_json(), overwrite=True)
        if progress:
            progress(done, len(pending))

    results.servers = {name: kept.servers[name] for name in tasks}
    for policy in entered.values():
        costs = {name: kept.cost(policy)[name] for name in tasks}
        results.policies.append(policy.model_copy(update={kept.score.cost: costs}))
    from sdlps_cli.unseen.report import render_reports  # It loads matplotlib.

    write_folder(folder, results, render_reports)
    finished = [name for name in entered if policy_kind(name) != "baseline"]
    kept.policies = [policy for policy in kept.policies if policy.name not in finished]
    write_atomic(path, kept.model_dump_json(), overwrite=True)
    return results


def _records(policies: Sequence[str], objective: Objective) -> list[PolicyRecord]:
    """An empty record for each of these entrants."""
    if isinstance(policies, str) or not policies or not all(isinstance(p, str) for p in policies):
        raise FieldError("policies", f"must be a list of names, not {policies!r:.60}")
    for name in policies:
        check_entrant(name, objective)
    return [
        PolicyRecord(name=name, told=entrant(name).told, identity=identity(name, objective))
        for name in dict.fromkeys(policies)
    ]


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
