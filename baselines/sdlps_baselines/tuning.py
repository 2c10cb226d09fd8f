"""Choosing among policies by simulation, on jobs that no reported result uses."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from sdlps_baselines.exact import exact_static_level
from sdlps_gym import InputError, Policy, Scenario, TablePolicy, load_scenario, seeds, simulate_many
from sdlps_gym.arrays import Ints
from sdlps_gym.engine.metering import on_time
from sdlps_gym.policies.resolving import resolve
from sdlps_gym.scenarios.catalog import ScenarioLike
from sdlps_gym.simulation.plans import Plan
from sdlps_gym.simulation.routes import measure
from sdlps_gym.simulation.stability import NoStableLevelError, require_stable_level

Candidate = TypeVar("Candidate", bound=Policy)

_SCREENING_JOBS, _FINALISTS, _FINAL_JOBS = 400_000, 3, 3_000_000
_TRIED_AT_ONCE = 12
_NEARLY_AS_FAST = 0.9
_JOBS_PER_DRAW = 10_000  # A shorter trace counts as this long, since each draw takes memory.


class _Redraws(Plan):
    """Every replication is the trace itself, with its own draw of what the trace leaves open."""

    def prepare(self, queues: NDArray[Any], replications: Any) -> None:
        super().prepare(queues, 0)


def is_repeatable(scenario: Scenario) -> bool:
    """Whether every run is the same one, since a trace records all that could be random."""
    server = scenario.server.schedule
    recorded = all(
        each.distribution == "trace" for each in (scenario.sizes, scenario.prompts) if each
    )
    return recorded and not (server and server.kind == "bursts")


def tuning_costs(
    scenario: Scenario, candidates: Sequence[Policy], jobs: int, stage: int = 0
) -> NDArray[np.float64]:
    """Each policy's cost in each replication; infinite if it is unstable.

    All see the same jobs, which are new at each ``stage``. A trace is replayed as often as ``jobs``
    allows, unless nothing would differ.
    """
    seed = seeds.derive("tuning", stage)
    if not scenario.arrivals.from_trace:
        runs = min(20, jobs // 100_000)  # Long replications suit heavy tails.
        found = simulate_many(
            scenario, candidates, jobs=jobs, seed=seed, replications=runs, threads=1
        )
        return np.array([each.replicates or [np.inf] * runs for each in found])
    rows = len(scenario.trace_gaps()) + 1
    draws = 1 if is_repeatable(scenario) else max(jobs // max(rows, _JOBS_PER_DRAW), 2)
    costs = np.full((len(candidates), draws), np.inf)
    policies = [resolve(candidate, scenario) for candidate in candidates]
    replays = measure(_Redraws(scenario, seed, draws, 0, rows), policies, 1, lambda *_: None)
    for cost, replay in zip(costs, replays, strict=True):
        if replay.measured and scenario.cost.counts_misses:
            cost[:] = 1 - on_time(replay.measured.meters) / rows
        elif replay.measured:
            total = "sojourn" if scenario.cost.is_mean and not scenario.can_miss else "cost"
            cost[:] = replay.measured.meters[total] / rows * scenario.arrival_rate
    return costs


def best_of(scenario: Scenario, candidates: Sequence[Candidate]) -> Candidate:
    """The policy of least cost: a short run picks finalists, and a longer one the winner."""
    return candidates[_best_place(scenario, candidates)[0]]


def _best_place(scenario: Scenario, candidates: Sequence[Policy]) -> tuple[int, float]:
    places = list(range(len(candidates)))
    if len(candidates) > _FINALISTS:
        screened = tuning_costs(scenario, candidates, _SCREENING_JOBS).mean(1)
        places = screened.argsort(kind="stable")[:_FINALISTS].tolist()
    costs = tuning_costs(scenario, [candidates[place] for place in places], _FINAL_JOBS).mean(1)
    return places[int(costs.argmin())], float(costs.min())


def coarse_to_fine(
    scenario: Scenario, values: Ints, policy: Callable[[int], Policy], geometric: bool = False
) -> int | None:
    """The value whose policy does best; None if that is unstable.

    A few values are tried, evenly or geometrically spaced, and then those around the best.
    """
    while True:
        places = np.linspace(0, len(values) - 1, _TRIED_AT_ONCE).round().astype(int)
        if geometric and len(values) > _TRIED_AT_ONCE:
            wanted = np.geomspace(float(values[0]), float(values[-1]), _TRIED_AT_ONCE)
            places = values.searchsorted(wanted.round())
        places = np.unique(places)
        best, cost = _best_place(scenario, [policy(value) for value in values[places].tolist()])
        if len(places) == len(values):
            return int(values[best]) if cost < np.inf else None
        values = values[places[max(best - 1, 0)] : places[min(best + 1, len(places) - 1)] + 1]


def simulated_static_level(scenario: ScenarioLike) -> int:
    """The static level of least simulated cost, by a coarse-to-fine search of ``usable_levels``."""
    queue = load_scenario(scenario).for_training()
    if not queue.line:
        require_stable_level(queue, "static-tuned")
    static = partial(TablePolicy.static, max_level=queue.max_level)
    # Levels that the memory cannot fill are all alike, so there the low ones need the closer look.
    level = coarse_to_fine(queue, np.array(queue.usable_levels), static, bool(queue.server.memory))
    if level is None:
        problem = f"found no static level with a finite cost on {queue.name}"
        raise NoStableLevelError("static-tuned", problem)
    return level


@lru_cache(maxsize=16)
def tuned_level(scenario: Scenario) -> int:
    """The level of ``static-tuned``, from which other tuned baselines start."""
    exact = exact_static_level(scenario)
    return exact[0] if exact else simulated_static_level(scenario)


def stable_range(scenario: Scenario, level: int) -> tuple[int, int]:
    """The ends of the unbroken run of stable levels that includes this one.

    Behind a line every level is stable, so those count that are nearly as fast as this one.
    """
    stable, rates = set(scenario.stable_levels), scenario.rates
    if scenario.line and level in scenario.usable_levels:
        stable = set(np.flatnonzero(rates >= _NEARLY_AS_FAST * rates[level]).tolist())
    if level not in stable:
        raise InputError(f"level: {level} cannot carry the load of {scenario.name}")
    lowest = highest = level
    while lowest - 1 in stable:
        lowest -= 1
    while highest + 1 in stable:
        highest += 1
    return lowest, highest
