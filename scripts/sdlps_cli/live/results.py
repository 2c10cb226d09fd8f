"""What a comparison on a real target found, its statistics, and its file."""

import json
from typing import Literal

import numpy as np
from pydantic import BaseModel, Field, PositiveFloat

from sdlps_gym import Estimate, InputError
from sdlps_gym.model.losses import Line
from sdlps_gym.simulation.estimates import mean_estimate, ratio_replicates
from sdlps_gym.storage.files import PathLike
from sdlps_gym.storage.versioned import read_stored

FORMAT, VERSION = "sdlps-live", 2
"""Version 1 had no line and no deadline, which is what the defaults of the later keys say."""
PICTURE = "results.png"


class Block(BaseModel):
    """One policy's requests in one round.

    ``seconds`` is the total time in the system of the finished and the unfinished. ``lateness`` is
    the mean delay in sending one, and ``busy`` the share of the generator's time that was taken.
    The ``refused`` found the line full or timed out in it. The ``late`` are among the finished.
    """

    finished: int
    failed: int
    unfinished: int
    seconds: float
    mean_level: float
    lateness: float
    busy: float
    refused: int = 0
    late: int = 0


class Trial(BaseModel):
    """A policy's predicted mean seconds in the system, None if it is unstable, and its blocks.

    Where requests can be missed it also has a predicted goodput, and any ``line``, in seconds.
    """

    name: str
    note: str = ""
    features: list[str] = []
    predicted: Estimate | None
    blocks: list[Block] = []
    line: Line | None = None
    predicted_goodput: Estimate | None = None

    def total(self, field: str) -> np.ndarray:
        """This field of each block."""
        return np.array([getattr(block, field) for block in self.blocks], float)

    def share(self, field: str) -> float:
        """This count over all blocks, as a share of the requests that arrived."""
        ends = "finished", "failed", "unfinished", "refused"
        return float(self.total(field).sum() / max(sum(self.total(end).sum() for end in ends), 1))

    def in_time(self) -> np.ndarray:
        """Each block's answers that came in time."""
        return self.total("finished") - self.total("late")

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
        return _paired_ratio(self.mean_times(), other.mean_times())

    def goodput_over(self, other: "Trial") -> Estimate | None:
        """The same for its answers in time."""
        return _paired_ratio(self.in_time(), other.in_time())


def _paired_ratio(own: np.ndarray, theirs: np.ndarray) -> Estimate | None:
    both = np.isfinite(own + theirs)
    if np.count_nonzero(theirs[both]) < 2:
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
    arrival_rate: PositiveFloat
    size_scv: float
    curve: list[float] = Field(min_length=1)
    points: list[tuple[int, float]] = []
    block_seconds: PositiveFloat
    seed: int
    capacities: list[float] = []
    trials: list[Trial] = Field(min_length=1)
    machine: str
    versions: dict[str, str]
    deadline: float | None = None

    def to_json(self) -> str:
        """The text of the file."""
        return json.dumps(self.model_dump(), indent=2, ensure_ascii=False, allow_nan=False) + "\n"

    @property
    def can_miss(self) -> bool:
        """Whether a line or a deadline makes goodput the figure to compare."""
        return self.deadline is not None or any(trial.line for trial in self.trials)

    def goodput(self, trial: Trial) -> Estimate:
        """A policy's measured answers in time a second, with Student's interval over its blocks."""
        return mean_estimate(trial.in_time() / self.block_seconds)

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
    results = read_stored(path, Comparison, FORMAT, VERSION)
    if results.rounds < 2 or any(len(trial.blocks) != results.rounds for trial in results.trials):
        raise InputError(f"{path}: needs two rounds or more, with a block of each policy in each")
    if not results.capacities or max(results.curve) <= 0:
        raise InputError(f"{path}: needs a measured capacity, and a curve with a peak above 0")
    return results
