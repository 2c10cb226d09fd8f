"""A target's curve and sizes: measured in rounds, stored as CSV, and fitted as a scenario."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sdlps_cli.console import announce
from sdlps_cli.live.generator import SATURATED, Generator, Hold
from sdlps_cli.live.losses import Losses
from sdlps_cli.report.formats import csv_text
from sdlps_gym import InputError, Scenario
from sdlps_gym.fitting import fit_scenario
from sdlps_gym.simulation.estimates import mean_estimate
from sdlps_gym.storage.files import write_atomic

VERSION = 1
DEFAULT_LEVELS = (1, 2, 4, 8, 16, 32)
_FEW_REQUESTS = 100  # at one level, over all rounds
_CARRIED = 0.5  # a load to fit at, until the scenario has its line


def in_turn(count: int, round: int) -> list[int]:
    """The order of so many things in a round. It reverses and rotates, so that drift evens out."""
    order = np.roll(np.arange(count), -(round // 2) * max(count // 3, 1)).tolist()
    return order[::-1] if round % 2 else order


def sizes_file(curve_file: Path) -> Path:
    """Where the sizes go, beside their curve."""
    return curve_file.with_suffix(".sizes.csv")


@dataclass
class Curve:
    """What has been measured so far: each hold with its round, and the lone requests."""

    holds: list[tuple[int, Hold]] = field(default_factory=list)
    lone: list[tuple[float, float]] = field(default_factory=list)

    def measure(
        self, generator: Generator, levels: Sequence[int], seconds: float, rounds: int
    ) -> None:
        """Time lone requests for ``seconds``, and hold each level for as long over the rounds."""
        announce("Timing lone requests")
        self.lone = generator.lone(seconds)
        for round in range(rounds):
            for place in in_turn(len(levels), round):
                announce(f"Curve, round {round + 1} of {rounds}: level {levels[place]}")
                self.holds.append((round + 1, generator.hold(levels[place], seconds / rounds)))
            holds = [hold for _, hold in self.holds[-len(levels) :]]
            if all(hold.errors > hold.finished for hold in holds):
                errors = sum(hold.errors for hold in holds)
                raise generator.failure(errors, errors + sum(hold.finished for hold in holds))

    def points(self) -> list[tuple[int, Hold]]:
        """The holds that belong on a curve: those in which a request succeeded."""
        return [(round, hold) for round, hold in self.holds if hold.finished]

    def sizes(self) -> np.ndarray:
        """The seconds that each lone request took."""
        return np.array([took for _, took in self.lone])

    def by_level(self) -> list[dict]:
        """Each level's mean throughput, its 95% interval over the rounds, and its counts."""
        rows = []
        for level in sorted({hold.level for _, hold in self.holds}):
            holds = [hold for _, hold in self.holds if hold.level == level]
            rates = [hold.throughput for hold in holds]
            rows.append(
                {
                    "level": level,
                    "throughput": float(np.mean(rates)),
                    "half_width": mean_estimate(rates).half_width if len(rates) > 1 else None,
                    "finished": sum(hold.finished for hold in holds),
                    "errors": sum(hold.errors for hold in holds),
                    "busy": float(np.mean([hold.busy for hold in holds])),
                }
            )
        return rows

    def warnings(self) -> Iterator[str]:
        """What may make the curve mislead."""
        rows = self.by_level()
        for levels, problem in (
            (
                [row for row in rows if row["busy"] > SATURATED],
                "the load generator had no time to spare, so it may have been the limit, and not "
                "the target. An async function's own computing counts as the generator's",
            ),
            (
                [row for row in rows if row["errors"]],
                f"{sum(row['errors'] for row in rows):,} requests failed. They are not throughput, "
                "and a hold with no success is left out of the curve",
            ),
            (
                [row for row in rows if 0 < row["finished"] < _FEW_REQUESTS],
                f"fewer than {_FEW_REQUESTS} requests finished, so the throughput is rough; "
                "measure for longer",
            ),
        ):
            if levels:
                named = ", ".join(str(row["level"]) for row in levels)
                yield f"At level{'s' * (len(levels) > 1)} {named}, {problem}."

    def write(self, path: Path, overwrite: bool) -> None:
        """Store the curve at ``path``, and the sizes beside it."""
        curve: list[list[object]] = [
            ["concurrency", "throughput", "round", "errors", "format_version"]
        ]
        for round, hold in self.points():
            curve.append([hold.level, f"{hold.throughput:.6g}", round, hold.errors, VERSION])
        sizes = [["time", "size", "format_version"]]
        sizes += [[f"{start:.6f}", f"{took:.6g}", str(VERSION)] for start, took in self.lone]
        write_atomic(path, csv_text(curve), overwrite=overwrite)
        write_atomic(sizes_file(path), csv_text(sizes), overwrite=overwrite)

    def scenario(self, name: str, load: float, losses: Losses) -> Scenario:
        """Poisson arrivals at this load on the fitted curve, with the lone requests' sizes."""
        levels = [hold.level for _, hold in self.points()]
        if len(set(levels)) < 2:
            raise InputError("target: succeeded at only one level, and a curve needs two")
        rates = [hold.throughput for _, hold in self.points()]
        fit = fit_scenario((levels, rates), name=name, load=_CARRIED, levels=max(levels))
        values = (self.sizes() / self.sizes().mean()).round(6).tolist()
        sizes = {"distribution": "discrete", "values": values, "weights": [1] * len(values)}
        return losses.apply(fit.scenario.replace({"sizes": sizes})).with_load(load)
