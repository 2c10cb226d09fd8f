"""What a comparison on a real target found, its statistics, and its file."""

from typing import Literal

import numpy as np
from pydantic import BaseModel, Field

from sdlps_gym import Estimate
from sdlps_gym.simulation.estimates import mean_estimate, ratio_replicates
from sdlps_gym.storage.files import PathLike
from sdlps_gym.storage.versioned import read_stored

FORMAT, VERSION = "sdlps-live", 1


class Block(BaseModel):
    """One policy's requests in one round.

    ``seconds`` is the total time in the system of those that did not fail. ``lateness`` is the mean
    delay in sending one, and ``busy`` the share of the generator's time that was taken.
    """

    finished: int
    failed: int
    unfinished: int
    seconds: float
    mean_level: float
    lateness: float
    busy: float


class Trial(BaseModel):
    """A policy's predicted mean seconds in the system, None if it is unstable, and its blocks."""

    name: str
    note: str = ""
    features: list[str] = []
    predicted: Estimate | None
    blocks: list[Block] = []

    def total(self, field: str) -> np.ndarray:
        """This field of each block."""
        return np.array([getattr(block, field) for block in self.blocks], float)

    def mean_times(self) -> np.ndarray:
        """Each block's mean seconds in the system; NaN if it has no request that did not fail."""
        counts = self.total("finished") + self.total("unfinished")
        return self.total("seconds") / np.where(counts, counts, np.nan)

    def measured(self) -> Estimate | None:
        """The mean over the blocks, with Student's interval; None without two that have a mean."""
        means = self.mean_times()[np.isfinite(self.mean_times())]
        return mean_estimate(means) if len(means) > 1 else None

    def over(self, other: "Trial") -> Estimate | None:
        """Its measured time over another's. The blocks of a round are paired in the interval."""
        own, theirs = self.mean_times(), other.mean_times()
        both = np.isfinite(own + theirs)
        if both.sum() < 2:
            return None
        spread = mean_estimate(ratio_replicates(own[both], theirs[both])).half_width
        return Estimate(float(own[both].sum() / theirs[both].sum()), spread)


class Comparison(BaseModel):
    """The content of ``results.json``. Rates are requests per second.

    ``curve`` is the scenario's, from level 1, and ``points`` the measurements that it was fitted
    to. ``capacities`` is the throughput at its peak level, before each round and after the last.
    """

    format: Literal["sdlps-live"] = "sdlps-live"
    version: int = VERSION
    target: str
    arrival_rate: float
    size_scv: float
    curve: list[float] = Field(min_length=1)
    points: list[tuple[int, float]] = []
    block_seconds: float
    seed: int
    capacities: list[float] = []
    trials: list[Trial] = Field(min_length=1)
    machine: str
    versions: dict[str, str]

    @property
    def rounds(self) -> int:
        """The number of complete rounds."""
        return len(self.trials[0].blocks)

    @property
    def drift(self) -> np.ndarray:
        """Each measured capacity over the scenario's, less one."""
        return np.array(self.capacities) / max(self.curve) - 1


def read_comparison(path: PathLike) -> Comparison:
    """The results that ``sdlps live`` wrote."""
    return read_stored(path, Comparison, FORMAT, VERSION)
