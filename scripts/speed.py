"""Time sdlps-gym beside Ciw and CartPole, and print each ratio with its spread and its target.

    python scripts/speed.py [--markdown] [--rounds N] [--only NAME ...]

Each round times both sides of a ratio one after the other, so that a busy machine slows both.
"""

import argparse
import asyncio
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from typing import Any, NamedTuple
from unittest import mock

import ciw
import gymnasium
import numpy as np
from rich.console import Console
from rich.table import Table

from sdlps_baselines import make_baseline
from sdlps_gym import (
    Policy,
    Scenario,
    SdLPSVectorEnv,
    TablePolicy,
    load_scenario,
    random_server,
    simulate,
    simulate_many,
)
from sdlps_gym.engine import metering
from sdlps_gym.live import Gate
from sdlps_gym.simulation.episodes import CompiledEpisodes
from sdlps_gym.simulation.lineup import Lineup
from sdlps_gym.simulation.plans import Plan

LEVEL, LOAD, BATCH = 4, 0.8, 1024
JOBS = 4_000_000
EVENTS_PER_JOB = 2.2  # an arrival and a departure, and a tenth more for the warm-up
PPO_STEPS = 200_000

Pair = tuple[float, float]


class Row(NamedTuple):
    """Two measurements from each round, and the bound on the first over the second."""

    label: str
    unit: str
    pairs: list[Pair]
    least: float | None = None
    most: float | None = None

    def _meets(self, ratio: float) -> bool:
        """Judged as it is printed, to three digits."""
        return (self.least or 0) <= float(f"{ratio:.3g}") <= (self.most or np.inf)

    def cells(self) -> list[str]:
        """The row as it is printed."""
        ratios = [first / second for first, second in self.pairs]
        ratio, target, met = statistics.median(ratios), "", ""
        if self.least or self.most:
            target = f"≥ {self.least:g}" if self.least else f"≤ {self.most:g}"
            some = any(map(self._meets, ratios))
            met = "yes" if self._meets(ratio) else "in some rounds" if some else "no"
        sides = " / ".join(_figure(side) for side in np.median(self.pairs, axis=0))
        spread = f"{_figure(min(ratios))} to {_figure(max(ratios))}" if len(ratios) > 1 else ""
        return [self.label, f"{sides} {self.unit}", _figure(ratio), spread, target, met]


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:#.3g}"


def seconds(work: Callable[[], Any], clock: Callable[[], float] = time.process_time) -> float:
    """The time that one call takes: processor time, unless another clock is given."""
    started = clock()
    work()
    return clock() - started


def side_by_side(
    first: Callable[[], float], second: Callable[[], float], rounds: int
) -> list[Pair]:
    """Alternate two measurements, after one of each to fill the caches."""
    return [(first(), second()) for _ in range(rounds + 1)][1:]


def shared_server(rates: list[float], arrival_rate: float = LOAD) -> Scenario:
    """Poisson arrivals and exponential sizes on this curve."""
    fields = {"arrivals": {"rate": arrival_rate}, "sizes": {"mean": 1.0}}
    return Scenario.from_dict(fields | {"server": {"rates": rates}})


def evaluation_seconds(scenario: Scenario, jobs: int = JOBS, threads: int = 1) -> float:
    """A whole call of ``simulate``: sampling, percentiles and intervals included."""
    policy = TablePolicy.static(LEVEL, scenario.max_level)
    call = partial(simulate, scenario, policy, jobs=jobs, replications=20, threads=threads)
    return seconds(call)


def ciw_rate(jobs: int = 10_000) -> float:
    """Thousands of events a second from Ciw's processor-sharing node."""
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(LOAD)],
        service_distributions=[ciw.dists.Exponential(1.0)],
        number_of_servers=[LEVEL],
    )
    ciw.seed(0)
    simulation = ciw.Simulation(network, node_class=ciw.PSNode)
    return 2 * jobs / seconds(lambda: simulation.simulate_until_max_customers(jobs)) / 1e3


def evaluation(rounds: int) -> Iterator[Row]:
    """``simulate`` against Ciw on the same queue, and on two threads against one."""
    scenario = shared_server([1.0] * LEVEL)
    events = EVENTS_PER_JOB * JOBS
    pairs = side_by_side(lambda: events / evaluation_seconds(scenario) / 1e3, ciw_rate, rounds)
    yield Row("Evaluation on one thread / Ciw", "thousand events/s", pairs, least=400)

    def rate(threads: int) -> float:
        call = partial(evaluation_seconds, scenario, 2 * JOBS, threads)
        return 2 * events / seconds(call, time.perf_counter) / 1e6

    pairs = side_by_side(partial(rate, 2), partial(rate, 1), rounds)
    yield Row("Two threads / one", "million events/s", pairs, least=1.7)


def sharing(rounds: int) -> Iterator[Row]:
    """A network against a table, and tables on shared jobs against the same tables one by one."""
    from sdlps_agents import train

    scenario, jobs = load_scenario("bursty"), JOBS // 2
    run: dict[str, Any] = {"jobs": jobs, "replications": 20, "threads": 1}
    tables = [TablePolicy.static(level, scenario.max_level) for level in range(1, 9)]
    with tempfile.TemporaryDirectory() as folder:
        short = {"steps": 50_000, "checkpoints": 1, "features": ["arrival_rate", "ages"]}
        agent = train(scenario, folder, overrides=short)

    def rate(policy: Policy) -> float:
        return EVENTS_PER_JOB * jobs / seconds(partial(simulate, scenario, policy, **run)) / 1e6

    pairs = side_by_side(partial(rate, tables[2]), partial(rate, agent), rounds)
    yield Row("A table / a PPO agent with features", "million events/s", pairs, most=8)
    apart = partial(seconds, lambda: [simulate(scenario, table, **run) for table in tables])
    together = partial(seconds, partial(simulate_many, scenario, tables, **run))
    pairs = side_by_side(apart, together, rounds)
    yield Row("Eight tables apart / on shared jobs", "s", pairs, least=1.5)


def step_rate(env: Any, steps: int, count: int | None = None) -> float:
    """Thousands of steps a second under random actions, which are drawn beforehand."""
    # Levels 2 to 5 are stable; under any others the queue would only fill.
    low, high = (0, 2) if env.spec.id.startswith("CartPole") else (2, 6)
    drawn = np.random.default_rng(0).integers(low, high, (steps, count or 1))
    env.reset(seed=0)

    def single() -> None:
        for action in drawn[:, 0].tolist():
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    def vector() -> None:
        for actions in drawn:
            env.step(actions)

    return drawn.size / seconds(vector if count else single) / 1e3


def stepping(rounds: int) -> Iterator[Row]:
    """Both environments against CartPole's."""
    names = "SdLPS-v0", "CartPole-v1"
    ours, theirs = (partial(step_rate, gymnasium.make(name), 10_000) for name in names)
    pairs = side_by_side(ours, theirs, rounds)
    yield Row("One environment / CartPole-v1", "thousand steps/s", pairs, least=1)
    batches = (gymnasium.make_vec(name, BATCH, "vector_entry_point") for name in names)
    ours, theirs = (partial(step_rate, envs, 2000, BATCH) for envs in batches)
    pairs = side_by_side(ours, theirs, rounds)
    yield Row(f"{BATCH:,} environments / CartPole's", "thousand steps/s", pairs, least=1.5)


def intervals(rounds: int) -> Iterator[Row]:
    """An event in the interval environment against one in ``simulate``, at the same level."""
    scenario = load_scenario("paper-scv4-0.8")
    envs: Any = gymnasium.make_vec("SdLPSInterval-v0", BATCH, scenario=scenario)
    actions = np.full((BATCH, 1), 2 * np.log(LEVEL) / np.log(scenario.max_level) - 1)

    def stepped() -> float:
        envs.reset(seed=0)
        before = envs.totals.events
        spent = seconds(lambda: [envs.step(actions) for _ in range(200)])
        return spent / (envs.totals.events - before) * 1e9

    def simulated() -> float:
        return evaluation_seconds(scenario) / (EVENTS_PER_JOB * JOBS) * 1e9

    pairs = side_by_side(stepped, simulated, rounds)
    yield Row(f"An event in {BATCH:,} interval environments / in `simulate`", "ns", pairs, most=1.5)


def event_cost(scenario: Scenario, table: Any, in_service: int, waiting: int) -> float:
    """Nanoseconds for an event of the evaluation loop, from this starting state."""
    lineup = Lineup(scenario, start={"in_service": in_service, "waiting": waiting})
    lineup.enter([TablePolicy(table)])
    meters, histograms = Plan(scenario, 0, 1, 0, JOBS).meters(1), np.zeros((1, metering.BINS), int)
    spent = seconds(lambda: list(lineup.run(0, meters, histograms)))
    return spent / (JOBS + meters["departures"][0]) * 1e9


def cost_at_level(level: int) -> float:
    """The load is critical and the line long, so that exactly ``level`` jobs are in service."""
    table = TablePolicy.static(level, level).levels
    return event_cost(shared_server([1.0] * level, 1 - 1e-9), table, level, 100_000)


def cost_with_waiting(waiting: int) -> float:
    """A slow level under a shorter line and a fast one under a longer hold it at this length."""
    table = np.ones((3, waiting + 1), int)
    table[:, -1] = 2
    return event_cost(shared_server([0.25, 4.0], 1.0), table, 1, waiting)


def peak_megabytes(scenario: Scenario, jobs: int) -> float:
    """The most memory that an evaluation holds. Its compiled loop cannot allocate any."""
    tracemalloc.start()
    evaluation_seconds(scenario, jobs)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def scaling(rounds: int) -> Iterator[Row]:
    """How the cost grows with the level, the line, a changing server and the length of a run."""
    pairs = side_by_side(partial(cost_at_level, 256), partial(cost_at_level, 4), rounds)
    yield Row("An event at level 256 / at level 4", "ns", pairs, most=2)
    pairs = side_by_side(partial(cost_with_waiting, 10**5), partial(cost_with_waiting, 10), rounds)
    yield Row("An event with 100,000 waiting / with 10", "ns", pairs, most=1)
    changing = load_scenario("shifting-mix")
    fixed = changing.replace({"server": {"rates": changing.rates[1:].tolist()}})
    table = TablePolicy.static(13, changing.max_level).levels
    moving, still = (partial(event_cost, server, table, 0, 0) for server in (changing, fixed))
    pairs = side_by_side(moving, still, rounds)
    yield Row("An event on a changing server / on a fixed one", "ns", pairs, most=1.5)
    scenario = load_scenario("paper-scv4-0.8")
    for label, unit, measure, most, repeats in (
        ("Time", "s", evaluation_seconds, 10, min(rounds, 3)),
        ("Memory", "MB", peak_megabytes, 1, 1),
    ):
        long, short = (partial(measure, scenario, jobs) for jobs in (10**7, 10**6))
        pairs = side_by_side(long, short, repeats)
        yield Row(f"{label} for ten times the jobs", unit, pairs, most=most)


def self_tuning(rounds: int) -> Iterator[Row]:
    """An event under the self-tuning limiter, with the simulation's own cost, on random servers."""
    servers = [random_server(seed, changing) for seed in range(5) for changing in (False, True)]
    policy = make_baseline("self-tuning", servers[0])

    def cost() -> float:
        runs = [CompiledEpisodes(server, policy.features) for server in servers]
        spent = seconds(lambda: [each.play([policy], [0], 50_000) for each in runs])
        return spent / sum(each.steps for each in runs) * 1e6

    pairs = side_by_side(cost, lambda: 2.0, rounds)
    yield Row("An event under self-tuning / 2 µs", "µs", pairs, most=1)


def start_up(rounds: int) -> Iterator[Row]:
    """A new interpreter's way from the first import to the first step, by the wall clock."""
    program = (
        "import time; started = time.perf_counter(); import gymnasium, sdlps_gym;"
        "env = gymnasium.make('SdLPS-v0'); env.reset(seed=0); env.step(3);"
        "print(time.perf_counter() - started)"
    )
    with tempfile.TemporaryDirectory() as folder:
        # A warm cache includes Python's bytecode, which the first, discarded run writes here.
        settings = os.environ | {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}
        command = [sys.executable, "-c", program]
        pairs = side_by_side(
            lambda: float(subprocess.check_output(command, env=settings)), lambda: 1.5, rounds
        )
    yield Row("Import to first step / 1.5 s", "s", pairs, most=1)


def training(rounds: int) -> Iterator[Row]:
    """The environment's share of one PPO run, bare and with the adapter and training aids."""
    from sdlps_agents import train
    from sdlps_agents.vec_env import SdLPSVecEnv

    spent = {"step": 0.0, "step_wait": 0.0}

    def timed(owner: type, name: str) -> Any:
        method = getattr(owner, name)

        def wrapper(*arguments: Any) -> Any:
            started = time.process_time()
            result = method(*arguments)
            spent[name] += time.process_time() - started
            return result

        return mock.patch.object(owner, name, wrapper)

    def run(steps: int) -> float:
        with tempfile.TemporaryDirectory() as folder:
            overrides = {"steps": steps, "checkpoints": 1}
            return seconds(lambda: train("paper-scv4-0.8", folder, overrides=overrides))

    run(PPO_STEPS // 10)
    with timed(SdLPSVectorEnv, "step"), timed(SdLPSVecEnv, "step_wait"):
        total = run(PPO_STEPS)
    yield Row("The environment / a PPO run", "s", [(spent["step"], total)], most=0.1)
    yield Row("With its adapter and training aids / a PPO run", "s", [(spent["step_wait"], total)])


def slot_cost(slot: Callable[[], Any], requests: int = 50_000) -> float:
    """Microseconds to take a free slot and give it back, in an asyncio task."""

    async def serve() -> None:
        for _ in range(requests):
            async with slot():
                pass

    return seconds(lambda: asyncio.run(serve())) / requests * 1e6


def gate_kilobytes(policy: Policy, requests: int) -> float:
    """The most memory that a new gate holds over so many requests."""
    tracemalloc.start()
    slot_cost(Gate(policy).slot, requests)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e3


def gate(rounds: int) -> Iterator[Row]:
    """A gate's slot against a semaphore's, and its memory."""
    semaphore, tuning = asyncio.Semaphore(LEVEL), make_baseline("self-tuning", "database")
    for label, policy, most in (
        ("a table", TablePolicy.static(LEVEL, LEVEL), 10),
        ("self-tuning", tuning, None),
    ):
        ours, theirs = partial(slot_cost, Gate(policy).slot), partial(slot_cost, lambda: semaphore)
        pairs = side_by_side(ours, theirs, rounds)
        yield Row(f"A gate's slot under {label} / asyncio.Semaphore", "µs", pairs, most=most)
    pairs = [(gate_kilobytes(tuning, 10**6), gate_kilobytes(tuning, 10**5))]
    yield Row("A gate's memory over a million requests / 100,000", "kB", pairs, most=1)


def main() -> None:
    """Run the measurements that were asked for, and print their table."""
    every = evaluation, sharing, stepping, intervals, scaling, self_tuning, start_up, training, gate
    groups = {group.__name__: group for group in every}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--markdown", action="store_true", help="print the table as Markdown")
    parser.add_argument("--rounds", type=int, default=11, choices=range(1, 100), metavar="N")
    parser.add_argument("--only", nargs="+", choices=groups, default=groups)
    options = parser.parse_args()

    header = ["Ratio", "Medians", "Median ratio", "Range", "Target", "Met"]
    rows = []
    with Console(stderr=True).status("") as status:
        for name in options.only:
            status.update(f"Measuring {name}")
            rows += [row.cells() for row in groups[name](options.rounds)]
    if options.markdown:
        for cells in (header, ["---"] * len(header), *rows):
            print("| " + " | ".join(cells) + " |")
    else:
        table = Table(*header)
        for cells in rows:
            table.add_row(*cells)
        Console().print(table)
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numba", "gymnasium", "Ciw"))
    machine = f"{os.cpu_count()} {platform.machine()} cores; Python {platform.python_version()}"
    print(f"\n{options.rounds} rounds; {machine}, {libraries}.")


if __name__ == "__main__":
    main()
