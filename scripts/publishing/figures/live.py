"""Figures of the runs on real targets."""

import math
from dataclasses import dataclass
from statistics import geometric_mean

from publishing.figures.benchmarks import Tally
from sdlps_cli.live import results as live
from sdlps_cli.live.tables import table
from sdlps_cli.report.formats import Table
from sdlps_gym import Estimate, InputError


@dataclass
class Run:
    """One run. A policy goes by its name, or by the remark in its brackets, such as ``best``."""

    results: live.Comparison

    @property
    def table(self) -> Table:
        """Without its title, since a page has its own."""
        return table(self.results)._replace(title="")

    @property
    def names(self) -> list[str]:
        """Of the policies. The first is the simulator's pick."""
        return [trial.name for trial in self.results.trials]

    @property
    def peak(self) -> float:
        """The most requests a second of the fitted curve."""
        return max(self.results.curve)

    def trial(self, name: str) -> live.Trial:
        """A policy's record."""
        for trial in self.results.trials:
            if trial.name == name or trial.name.endswith(f" ({name})"):
                return trial
        raise InputError(f"{name} did not run on {self.results.target}")

    def measured(self, name: str) -> Estimate:
        """Its answers in time a second."""
        return self.results.goodput(self.trial(name))

    def predicted(self, name: str) -> Estimate:
        """Those that the simulator gave it."""
        if found := self.trial(name).predicted_goodput:
            return found
        raise InputError(f"{name} has no predicted goodput on {self.results.target}")

    def over(self, name: str, rival: str) -> Estimate:
        """Its measured goodput over a rival's, paired by round."""
        if found := self.trial(name).goodput_over(self.trial(rival)):
            return found
        raise InputError(f"{rival} answered too little in time for a ratio")


@dataclass
class Live:
    """Figures of the workloads on PostgreSQL. The first trial of each is the simulator's pick."""

    workloads: list[live.Comparison]

    @property
    def rivals(self) -> Tally:
        """The other policies against that pick."""
        ratios = [t.over(w.trials[0]) for w in self.workloads for t in w.trials[1:]]
        wins = sum(ratio.value + ratio.half_width < 1 for ratio in ratios if ratio)
        losses = sum(ratio.value - ratio.half_width > 1 for ratio in ratios if ratio)
        return Tally(wins, len(ratios) - wins - losses, losses)

    def slowest(self, predicted: bool) -> list[str]:
        """The policy of each workload with the longest predicted time, or else measured one."""

        def seconds(trial: live.Trial) -> float:
            found = trial.predicted if predicted else trial.measured()
            return found.value if found else math.inf

        return [max(each.trials, key=seconds).name for each in self.workloads]

    @property
    def _times(self) -> list[tuple[float, float]]:
        """Measured and predicted seconds, wherever both are finite."""
        return [
            (measured.value, trial.predicted.value)
            for each in self.workloads
            for trial in each.trials
            if trial.predicted and (measured := trial.measured())
        ]

    @property
    def constant_guess(self) -> float:
        """The geometric mean of those measured times, in seconds."""
        return geometric_mean(measured for measured, _ in self._times)

    def ratios(self, guess: float | None = None) -> list[float]:
        """Each measured time over its prediction, or over one guess for them all."""
        return [measured / (guess or predicted) for measured, predicted in self._times]

    def within(self, factor: float, guess: float | None = None) -> int:
        """How many of those ratios are within this factor of one."""
        return sum(1 / factor <= ratio <= factor for ratio in self.ratios(guess))
