"""Policies on a real target: each is simulated first, and then they take turns on the same load."""

import os
import platform
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sdlps_cli.console import announce
from sdlps_cli.live.curve import in_turn
from sdlps_cli.live.generator import MOST_REQUESTS, WARM_UP, Generator, tail
from sdlps_cli.live.losses import Losses, deadline_in_seconds, line_in_seconds
from sdlps_cli.live.results import Block, Comparison, Trial
from sdlps_gym import (
    Estimate,
    Evaluation,
    Event,
    InputError,
    Policy,
    Scenario,
    SdLPSEnv,
    TablePolicy,
    simulate,
)
from sdlps_gym.live import Gate
from sdlps_gym.live.control import seconds_per_unit
from sdlps_gym.storage.versioned import library_versions

UNLIMITED = "unlimited"
_MOST_IN_FLIGHT = 256  # with no limit: what a client's sockets and threads can be relied on for
PREDICTION_JOBS = 1_000_000
_PROBE = 0.3  # of a block's length


class _AboveScenario(TablePolicy):
    """A static level that the scenario lacks."""


class Ordered(NamedTuple):
    """A policy behind the scenario's line, but in an order of its own."""

    policy: Policy
    order: str


def static(level: int, scenario: Scenario) -> TablePolicy:
    """A static level. One above the scenario's highest is predicted at that highest's speed."""
    if level <= scenario.max_level:
        return TablePolicy.static(level, scenario.max_level, f"Level {level}.")
    note = f"Level {level}, predicted at the speed of level {scenario.max_level}."
    return _AboveScenario.static(level, level, note)


def unlimited(scenario: Scenario) -> TablePolicy:
    """No limit but the load generator's own."""
    return static(max(_MOST_IN_FLIGHT, scenario.max_level), scenario)


def arrival_times(scenario: Scenario, seconds: float, seed: int) -> list[float]:
    """The times of the scenario's arrivals over so many seconds."""
    env, unit = SdLPSEnv(scenario), seconds_per_unit(scenario)
    env.reset(seed=seed, options={"trace_row": "random"} if scenario.arrivals.from_trace else {})
    times: list[float] = []
    while len(times) < MOST_REQUESTS:
        info = env.step(1)[-1]
        if info["clock"] * unit >= seconds:
            return times
        if info["event"] == Event.ARRIVAL:
            times.append(info["clock"] * unit)
    raise InputError(f"seconds: a block would have over {MOST_REQUESTS:,} requests; shorten it")


def _predict(policy: Policy, scenario: Scenario, seed: int) -> Evaluation:
    if type(policy) is _AboveScenario:
        level, rates = scenario.max_level, scenario.rates[1:].tolist()
        if scenario.cost.counts_misses:  # Each further job in service makes them all later.
            level = int(policy.levels.max())
            rates += rates[-1:] * (level - len(rates))
            scenario = scenario.replace({"server": {"rates": rates}})
        policy = static(level, scenario)
    return simulate(scenario, policy, jobs=PREDICTION_JOBS, seed=seed)


def _trial(name: str, policy: Policy, scenario: Scenario, seed: int) -> Trial:
    def estimate(value: float | None, spread: float | None, scale: float) -> Estimate | None:
        return None if value is None else Estimate(value * scale, (spread or 0.0) * scale)

    found, unit = _predict(policy, scenario, seed), seconds_per_unit(scenario)
    return Trial(
        name=name,
        note=getattr(policy, "note", ""),
        features=list(getattr(policy, "features", ())),
        line=line_in_seconds(scenario),
        predicted=estimate(found.mean_sojourn, found.mean_sojourn_half_width, unit),
        predicted_goodput=estimate(found.goodput, found.goodput_half_width, 1 / unit),
    )


class _Contender:
    """A policy's gate. Its clock runs only in its own blocks, so that they make one run."""

    def __init__(self, generator: Generator, policy: Policy, scenario: Scenario) -> None:
        self._generator, self._elapsed, self._since = generator, 0.0, generator.now()
        line, self._deadline = line_in_seconds(scenario), deadline_in_seconds(scenario)
        options = line.model_dump() if line else {"max_waiting": MOST_REQUESTS}
        self._gate = Gate(policy, scenario=scenario, clock=self._clock, **options)

    def _clock(self) -> float:
        return self._elapsed + self._generator.now() - self._since

    def run(self, times: list[float], seconds: float, seed: int) -> Block:
        self._since = self._generator.now()
        block = self._generator.send(self._gate, times, seconds, seed, self._deadline)
        self._elapsed = self._clock()
        return block


@dataclass
class Contest:
    """Blocks of ``seconds`` under each policy. ``results`` always holds the complete rounds."""

    generator: Generator
    scenario: Scenario
    policies: Mapping[str, Policy | Ordered]
    seconds: float
    seed: int

    def __post_init__(self) -> None:
        scenario, unit = self.scenario, seconds_per_unit(self.scenario)
        entrants = {
            name: (each.policy, Losses(order=each.order).apply(scenario))
            if isinstance(each, Ordered)
            else (each, scenario)
            for name, each in self.policies.items()
        }
        self._contenders = [_Contender(self.generator, *each) for each in entrants.values()]
        trials = [_trial(name, *each, self.seed) for name, each in entrants.items()]
        self.results = Comparison(
            target=self.generator.target.name,
            arrival_rate=scenario.arrival_rate / unit,
            size_scv=scenario.size_scv,
            curve=(scenario.rates[1:] / scenario.mean_size / unit).tolist(),
            block_seconds=self.seconds,
            seed=self.seed,
            trials=trials,
            machine=f"{os.cpu_count()} {platform.machine()} cores, {platform.system()}",
            versions=library_versions(),
            deadline=deadline_in_seconds(scenario),
        )

    def run(self, rounds: int) -> None:
        """Within a round, every policy gets the same arrivals."""
        trials = self.results.trials
        seeds = np.random.SeedSequence(self.seed).generate_state(rounds).tolist()
        length = (1 + WARM_UP) * self.seconds
        if self.results.can_miss:  # Otherwise the last in line would find the server to themselves.
            length += tail(self.seconds, self.results.deadline)
        self._probe()
        for round, seed in enumerate(seeds):
            times = arrival_times(self.scenario, length, seed)
            if not times or times[-1] < WARM_UP * self.seconds:
                raise InputError(f"seconds: no request arrives in a block of {self.seconds:g} s")
            blocks = {}
            for place in in_turn(len(trials), round):
                announce(f"Policies, round {round + 1} of {rounds}: {trials[place].name}")
                blocks[place] = self._contenders[place].run(times, self.seconds, seed)
            if all(block.failed > block.finished for block in blocks.values()):
                failed = sum(block.failed for block in blocks.values())
                finished = sum(block.finished for block in blocks.values())
                raise self.generator.failure(failed, failed + finished)
            for place, block in blocks.items():
                trials[place].blocks.append(block)
            self._probe()

    def _probe(self) -> None:
        hold = self.generator.hold(int(self.scenario.rates.argmax()), _PROBE * self.seconds)
        if hold.errors > hold.finished:
            raise self.generator.failure(hold.errors, hold.errors + hold.finished)
        self.results.capacities.append(hold.throughput)
