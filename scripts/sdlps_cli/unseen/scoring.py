"""The work on one server: the best static level in hindsight, and each policy on the same jobs."""

from contextlib import suppress
from typing import NamedTuple

from sdlps_baselines import NoExactMethodError
from sdlps_baselines.hindsight import best_in_hindsight
from sdlps_cli.policies import policy_kind
from sdlps_cli.unseen.blinding import blinded
from sdlps_cli.unseen.capping import capped
from sdlps_cli.unseen.entrants import EVERYTHING, NOTHING, all_told, entrant, stand_in
from sdlps_cli.unseen.records import SCORES, ServerRecord
from sdlps_cli.unseen.servers import SERVER_KINDS
from sdlps_gym import InputError, Policy, Scenario, TablePolicy
from sdlps_gym.engine.metering import on_time
from sdlps_gym.model.losses import Objective
from sdlps_gym.policies.probing import own_copy
from sdlps_gym.policies.resolving import resolve
from sdlps_gym.policies.snapshots import restoring
from sdlps_gym.scenarios.random_servers import LEVELS, SHARED
from sdlps_gym.simulation.plans import Plan
from sdlps_gym.simulation.routes import measure
from sdlps_gym.simulation.stability import NoStableLevelError


class _ColdRun(Plan):
    """It has an end, so even a policy that is unstable in the long run has a cost."""

    spares_unstable = False


class Task(NamedTuple):
    """The policies to run on a server. Its seed is also that of its jobs."""

    seed: int
    kind: str
    jobs: int
    policies: list[str]
    known: ServerRecord | None
    server_kind: str = SHARED


class Figure(NamedTuple):
    """What one policy observed, and its cost; None if it cannot be made for the server.

    ``told`` is what it learned of the server besides what it was made from. ``most_jobs`` is
    as for ``cold_run``.
    """

    features: tuple[str, ...]
    cost: float | None
    told: str = ""
    most_jobs: int | None = None


def objective_of(server: Scenario) -> Objective:
    """By which of the suites' two scores it is judged."""
    return "missed" if server.cost.counts_misses else "jobs"


def cold_run(scenario: Scenario, policy: Policy, seed: int, jobs: int) -> tuple[float, int | None]:
    """The cost from an empty server and a new policy, until ``jobs`` have come, and the most jobs.

    The cost is the mean number of jobs, or the share not answered in time, with those still there.
    The most jobs that were there at once are None where misses count, since a line bounds them.
    """
    plan = _ColdRun(scenario, seed, 1, 0, jobs)
    measured = measure(plan, [resolve(policy, scenario)], 1, lambda *_: None)[0].measured
    assert measured is not None
    (meter,) = measured.meters
    if scenario.cost.counts_misses:
        return float((jobs - on_time(meter)) / jobs), None
    most_jobs = max(meter["most_jobs"], meter["longest_queue"])
    return float(meter["job_time"] / meter["time"]), int(most_jobs)


def cold_cost(scenario: Scenario, policy: Policy, seed: int, jobs: int) -> float:
    """The cost of a ``cold_run``."""
    return cold_run(scenario, policy, seed, jobs)[0]


def server_record(server: Scenario, seed: int, jobs: int, kind: str = "") -> ServerRecord:
    """The server with its best static level in hindsight. With no kind, it is fixed or changing."""
    level, cost = best_in_hindsight(server, seed, jobs)
    own = {"seed": seed, "kind": kind, "changing": server.server.schedule is not None}
    own |= {"server_kind": server.server.kind, "description": server.description}
    _, most_jobs = cold_run(server, TablePolicy.static(level, server.max_level), seed, jobs)
    best = {"level": level, SCORES[objective_of(server)].cost: cost, "most_jobs": most_jobs}
    return ServerRecord.model_validate(own | best)


def run_task(task: Task) -> tuple[ServerRecord, list[Figure]]:
    """The server's record, and a figure for each policy."""
    server = SERVER_KINDS[task.kind].draw(task.seed, kind=task.server_kind)
    record = task.known or server_record(server, task.seed, task.jobs, task.kind)
    return record, [figure_on(name, server, task.seed, task.jobs) for name in task.policies]


def figure_on(name: str, server: Scenario, seed: int, jobs: int) -> Figure:
    """What the named policy does on the server, from a cold start."""
    try:
        if server.max_level != LEVELS:
            with suppress(InputError):  # It may exist only for the family's highest level.
                return _play(name, server, server.max_level, seed, jobs)
        return _play(name, server, LEVELS, seed, jobs)
    except (NoStableLevelError, NoExactMethodError):
        return Figure((), None)
    except Exception as error:  # A user's policy may raise anything.
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"on the server {server.name}: {cause}") from error


def _play(name: str, server: Scenario, levels: int, seed: int, jobs: int) -> Figure:
    """Make the policy, for a stand-in of so many ``levels`` if it is told nothing, and run it."""
    entered, told = entrant(name), list[str]()
    shown = stand_in(levels, objective_of(server)) if entered.told == NOTHING else server
    # Whatever it keeps of this server is gone before the next one, and before the next policy.
    with restoring(entered.make):
        policy = entered.make(shown)
        features = tuple(getattr(policy, "features", ()))
        if "ages" in features and shown.max_level != server.max_level:  # a column for each level
            return Figure(features, None)
        with restoring(policy):
            if entered.told == EVERYTHING:
                policy = resolve(own_copy(policy), server)
            elif policy_kind(name) != "baseline":
                policy, told = blinded(policy, server, shown)
            if server.max_level != LEVELS:
                policy = capped(resolve(policy, server), server.max_level)
            cost, most_jobs = cold_run(server, policy, seed, jobs)
    return Figure(features, cost, all_told(*told), most_jobs)
