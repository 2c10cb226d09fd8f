"""The work on one server: the best static level in hindsight, and each policy on the same jobs."""

from typing import NamedTuple

from sdlps_baselines import NoExactMethodError
from sdlps_baselines.hindsight import best_in_hindsight
from sdlps_cli.policies import policy_kind
from sdlps_cli.unseen.blinding import blinded, own_copy
from sdlps_cli.unseen.entrants import EVERYTHING, all_told, entrant
from sdlps_cli.unseen.records import ServerRecord
from sdlps_gym import InputError, Policy, Scenario, random_server
from sdlps_gym.policies.adapting import examined
from sdlps_gym.policies.snapshots import restoring
from sdlps_gym.policies.tabulating import table_of
from sdlps_gym.simulation.plans import Plan
from sdlps_gym.simulation.routes import measure
from sdlps_gym.simulation.runs import run_compiled
from sdlps_gym.simulation.stability import NoStableLevelError

_RUNAWAY_WIDTH = 4096  # queues; a table's last column holds for all longer ones


class Task(NamedTuple):
    """The policies to run on a server. Its seed is also that of its jobs."""

    seed: int
    changing: bool
    jobs: int
    policies: list[str]
    known: ServerRecord | None


class Figure(NamedTuple):
    """What one policy observed, and its mean jobs; None if it cannot be made for the server.

    ``told`` is what it learned of the server besides what it was made from.
    """

    features: tuple[str, ...]
    mean_jobs: float | None
    told: str = ""


def cold_mean_jobs(scenario: Scenario, policy: Policy, seed: int, jobs: int) -> float:
    """The mean number of jobs from an empty server and a new policy, until ``jobs`` have come."""
    plan, policy = Plan(scenario, seed, 1, 0, jobs), examined(policy, scenario)
    measured = measure(plan, [policy], 1, lambda *_: None)[0].measured
    if measured is None:  # It is unstable in the long run, but this run has an end.
        table = table_of(policy, scenario, _RUNAWAY_WIDTH)
        assert table is not None  # Only a table is ever known to be unstable.
        (measured,) = run_compiled(plan, [table], 1, lambda *_: None)
    return float(measured.meters["job_time"][0] / measured.meters["time"][0])


def run_task(task: Task) -> tuple[ServerRecord, list[Figure]]:
    """The server's record, and a figure for each policy."""
    server = random_server(task.seed, task.changing)
    record = task.known or ServerRecord(
        seed=task.seed,
        changing=task.changing,
        description=server.description,
        **dict(
            zip(
                ("level", "mean_jobs"), best_in_hindsight(server, task.seed, task.jobs), strict=True
            )
        ),
    )
    return record, [_figure(name, server, task) for name in task.policies]


def _figure(name: str, server: Scenario, task: Task) -> Figure:
    try:
        entered = entrant(name)
        # Whatever it keeps of this server is gone before the next one, and before the next policy.
        with restoring(entered.make):
            policy, told = entered.policy_for(server), list[str]()
            features = tuple(getattr(policy, "features", ()))
            with restoring(policy):
                if entered.told == EVERYTHING:
                    policy = own_copy(policy)
                elif policy_kind(name) != "baseline":
                    policy, told = blinded(policy, server)
                mean_jobs = cold_mean_jobs(server, policy, task.seed, task.jobs)
    except (NoStableLevelError, NoExactMethodError):
        return Figure((), None)
    except Exception as error:  # A user's policy may raise anything.
        cause = error if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{name} failed on the server {server.name}: {cause}") from error
    return Figure(features, mean_jobs, all_told(*told))
