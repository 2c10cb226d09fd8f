"""The speed of evaluation, and how it scales."""

import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import ciw
import numpy as np

from sdlps_baselines import job_records, make_baseline
from sdlps_gym import (
    Policy,
    Scenario,
    TablePolicy,
    load_scenario,
    random_server,
    simulate,
    simulate_many,
)
from sdlps_gym.engine import metering
from sdlps_gym.simulation.episodes import CompiledEpisodes
from sdlps_gym.simulation.lineup import Lineup
from sdlps_gym.simulation.plans import Plan
from timing.rows import Row, seconds, side_by_side

LEVEL, LOAD = 4, 0.8
JOBS = 4_000_000
EVENTS_PER_JOB = 2.2  # an arrival and a departure, and a tenth more for the warm-up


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


def event_cost(scenario: Scenario, table: Any, in_service: int, waiting: int) -> float:
    """Nanoseconds for an event of the evaluation loop, from this starting state."""
    lineup = Lineup(scenario, start={"in_service": in_service, "waiting": waiting})
    lineup.enter([TablePolicy(table)])
    meters, histograms = Plan(scenario, 0, 1, 0, JOBS).meters(1), np.zeros((1, metering.BINS), int)
    spent = seconds(lambda: list(lineup.run(0, meters, histograms)))
    ends = meters[["departures", "refused", "timed_out", "first_tokens"]].item()
    return spent / (JOBS + sum(ends) + 2 * meters["evictions"].item()) * 1e9  # each is read again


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
    lined = scenario.replace({"line": {"max_waiting": 8, "timeout": 10}, "clients.deadline": 20})
    table = TablePolicy.static(LEVEL, scenario.max_level).levels
    lossy, plain = (partial(event_cost, each, table, 0, 0) for each in (lined, scenario))
    pairs = side_by_side(lossy, plain, rounds)
    yield Row("An event with a line and a deadline / without", "ns", pairs, most=1.5)
    long, short = (partial(peak_megabytes, lined.with_load(3), n) for n in (10**7, 10**6))
    yield Row("Memory for ten times the jobs at load 3", "MB", side_by_side(long, short, 1), most=1)
    for label, unit, measure, most, repeats in (
        ("Time", "s", evaluation_seconds, 10, min(rounds, 3)),
        ("Memory", "MB", peak_megabytes, 1, 1),
    ):
        long, short = (partial(measure, scenario, jobs) for jobs in (10**7, 10**6))
        pairs = side_by_side(long, short, repeats)
        yield Row(f"{label} for ten times the jobs", unit, pairs, most=most)


def parts(rounds: int) -> Iterator[Row]:
    """What another cost or server adds to an event of the paper's queue, and what records take."""

    def event_of(scenario: Scenario, level: int = LEVEL) -> Callable[[], float]:
        table = TablePolicy.static(level, scenario.max_level).levels
        return partial(event_cost, scenario, table, 0, 0)

    paper, chat = load_scenario("paper-scv4-0.8"), load_scenario("llm-chat").with_load(0.8)
    function = paper.replace({"cost": lambda in_service, waiting: in_service + waiting**1.5})
    pairs = side_by_side(event_of(function), event_of(paper), rounds)
    yield Row("An event with a function as the cost / the mean", "ns", pairs, most=1.2)
    pairs = side_by_side(event_of(chat, 256), event_of(paper), rounds)
    yield Row("An event of a `tokens` server / the paper's", "ns", pairs, most=3)
    tenfold = {"server.memory": 240_000, "sizes.mean": 2500, "prompts.mean": 10_000}
    longer = chat.replace(tenfold | {"arrivals.rate": 1e-6}).with_load(0.8)
    pairs = side_by_side(event_of(longer, 256), event_of(chat, 256), rounds)
    yield Row("An event with ten times the tokens / with those of `llm-chat`", "ns", pairs, most=1)
    policy, jobs = TablePolicy.static(LEVEL, paper.max_level), 1_000_000
    recorded = partial(seconds, partial(job_records, paper, policy, jobs=jobs))
    pairs = side_by_side(recorded, partial(evaluation_seconds, paper, jobs), rounds)
    yield Row("A million job records / evaluating those jobs", "s", pairs, most=3)


def self_tuning(rounds: int) -> Iterator[Row]:
    """An event under self-tuning and the generalist, with the simulation's own cost."""
    from sdlps_agents import load_generalist

    servers = [random_server(seed, changing) for seed in range(5) for changing in (False, True)]
    limiter, agent = make_baseline("self-tuning", servers[0]), load_generalist(servers[0].max_level)

    def cost(policy: Policy) -> float:
        runs = [CompiledEpisodes(server, limiter.features) for server in servers]
        spent = seconds(lambda: [each.play([policy], [0], 50_000) for each in runs])
        return spent / sum(each.steps for each in runs) * 1e6

    pairs = side_by_side(partial(cost, limiter), lambda: 2.0, rounds)
    yield Row("An event under self-tuning / 2 µs", "µs", pairs, most=1)
    pairs = side_by_side(partial(cost, agent), partial(cost, limiter), rounds)
    yield Row("An event under the generalist / under self-tuning", "µs", pairs, most=1)
