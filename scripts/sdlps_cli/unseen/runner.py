"""Running a suite of random servers: plan its cells, gather their outcomes, write the report."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

from sdlps_cli.benchmark.dispatch import Dispatcher
from sdlps_cli.benchmark.naming import as_entry, rows_of
from sdlps_cli.benchmark.sources import deciding_code, digest, read_sources
from sdlps_cli.policies import needs_agents
from sdlps_cli.report.folder import claim_folder, write_folder
from sdlps_cli.unseen.cell import SERVERS_IN_A_CELL, ServersCell, ServersOutcome
from sdlps_cli.unseen.entrants import all_told, packed_entrant
from sdlps_cli.unseen.records import FEWEST_SERVERS, PolicyRecord, UnseenResults
from sdlps_cli.unseen.suites import SERVERS, SUITES, Suite, tuning_twin
from sdlps_gym.model.spec import FieldError, suggest, whole_number
from sdlps_gym.packages import OUR_PACKAGES
from sdlps_gym.simulation.plans import Progress
from sdlps_gym.storage.files import PathLike
from sdlps_gym.storage.versioned import library_versions

_MOST_SERVERS = 10_000
_DECIDING = [
    f"sdlps_cli.unseen.{module}"
    for module in ("blinding", "capping", "cell", "entrants", "scoring", "servers")
]


def run_unseen(
    out: PathLike,
    policies: Sequence[str] | None = None,
    *,
    suite: str = "unseen",
    servers: int = SERVERS,
    jobs: int | None = None,
    tuning: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Progress | None = None,
    reused: Progress | None = None,
) -> UnseenResults:
    """Score policies on so many ``servers`` of each of a suite's sets, into a folder.

    The suites to report are ``unseen-test-v1`` and ``overload-test-v1``. With ``tuning``, a suite's
    twin on other servers runs in its place. Each has its own default ``policies`` and ``jobs``.
    Policies are named as for ``--policy``. Cells are run and reused as by ``run_benchmark``, so a
    factory or a saved model, which may depend on anything, is run on every call. A cell that fails
    ends the call.
    """
    if not isinstance(suite, str) or suite not in SUITES:
        raise FieldError("suite", f"{suite!r:.60} is unknown; {suggest(suite, SUITES)}")
    suite = tuning_twin(suite) if tuning else suite
    plan, folder = SUITES[suite], Path(out)
    jobs = whole_number("jobs", plan.jobs if jobs is None else jobs, 100, 10**9)
    drawn = plan.servers(whole_number("servers", servers, FEWEST_SERVERS, _MOST_SERVERS))
    cells = _plan_cells(plan, plan.policies if policies is None else policies, drawn, jobs)
    claim_folder(folder, overwrite)

    def count(saved: list[ServersOutcome | None]) -> None:
        if reused:
            reused(len(saved) - saved.count(None), len(saved))

    dispatcher = Dispatcher(folder, workers, scheduler)
    outcomes = dispatcher.outcomes(cells, progress, count, stop_at_failure=True)
    results = UnseenResults(
        suite=suite, objective=plan.objective, jobs=jobs, versions=library_versions(), blinded=True
    )
    _gather(results, cells, outcomes)
    from sdlps_cli.unseen.report import render_reports  # It loads matplotlib.

    write_folder(folder, results, render_reports)
    return results


def _plan_cells(
    suite: Suite, policies: Sequence[str], servers: list[tuple[int, str]], jobs: int
) -> list[ServersCell]:
    """Group after group of servers, so that a policy that fails does so early."""
    if isinstance(policies, str) or not policies or not all(isinstance(p, str) for p in policies):
        raise FieldError("policies", f"must be a list of names, not {policies!r:.60}")
    sources = read_sources(*OUR_PACKAGES)
    plain = deciding_code(sources, *_DECIDING, without=("sdlps_agents",))
    with_agents = deciding_code(sources, *_DECIDING, "sdlps_agents.stored.agent")
    parts: list[dict[str, Any]] = [
        {"label": "the best static level", "code": plain, "identity": digest("hindsight")}
    ]
    for label, (name, *more) in rows_of(map(as_entry, policies)).items():
        if more:
            raise FieldError("policies", f"these suites pool no seeds; label each of {label!r}")
        code = with_agents if needs_agents(name) else plain
        parts.append({"label": label, "code": code} | packed_entrant(name, suite.objective))
    starts = range(0, len(servers), SERVERS_IN_A_CELL)
    groups = [tuple(servers[start : start + SERVERS_IN_A_CELL]) for start in starts]
    return [
        ServersCell(kind=kind, servers=group, jobs=jobs, **part)
        for kind, group, part in product(suite.kinds, groups, parts)
    ]


def _gather(
    results: UnseenResults, cells: list[ServersCell], outcomes: list[ServersOutcome]
) -> None:
    policies: dict[str, PolicyRecord] = {}
    for cell, outcome in zip(cells, outcomes, strict=True):
        results.servers |= outcome.servers
        if not cell.name:
            continue
        if cell.label not in policies:
            identity = digest(cell.code, cell.name, cell.files, cell.packages)
            policies[cell.label] = PolicyRecord(name=cell.label, identity=identity, told="")
        policy = policies[cell.label]
        results.cost(policy).update(outcome.costs)
        policy.most_jobs |= outcome.most_jobs
        policy.features = outcome.features or policy.features
        policy.told = all_told(policy.told, outcome.told)
    results.policies = list(policies.values())
