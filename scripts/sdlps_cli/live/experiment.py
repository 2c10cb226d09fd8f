"""The whole of ``sdlps live``: measure, fit, predict, compare, and keep all that in a folder."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from sdlps_cli.console import announce, warn
from sdlps_cli.live.comparison import Contest, Ordered
from sdlps_cli.live.curve import DEFAULT_LEVELS, Curve, sizes_file
from sdlps_cli.live.generator import Generator
from sdlps_cli.live.losses import Losses
from sdlps_cli.live.results import PICTURE, Comparison
from sdlps_cli.report.folder import FIGURES, RESULTS, TEXTS, pdf_name, write_folder
from sdlps_gym import Policy, Scenario
from sdlps_gym.scenarios.scenario_file import write_scenario
from sdlps_gym.storage.files import refuse_existing

DEFAULT_LOAD = 0.7
CURVE, SCENARIO = "curve.csv", "scenario.toml"
_CURVE_ROUNDS = 3


@dataclass
class Experiment:
    """The settings of a run. Each level is measured for ``seconds``, and each block lasts as long.

    ``load`` and ``losses`` are those of a scenario that is fitted.
    ``results`` is set once two rounds are complete, also if the run is then interrupted.
    """

    out: Path
    levels: Sequence[int] = DEFAULT_LEVELS
    load: float = DEFAULT_LOAD
    seconds: float = 5.0
    rounds: int = 5
    seed: int = 0
    overwrite: bool = False
    losses: Losses = field(default_factory=Losses)
    results: Comparison | None = None

    def run(
        self,
        generator: Generator,
        make_policies: Callable[[Scenario], Mapping[str, Policy | Ordered]],
        scenario: Scenario | None = None,
    ) -> Comparison:
        """Compare the policies that are made for the scenario, which is fitted if none is given."""
        fitted = [] if scenario else [CURVE, sizes_file(Path(CURVE)).name, SCENARIO]
        for name in (RESULTS, PICTURE, pdf_name(PICTURE), FIGURES, *TEXTS, *fitted):
            refuse_existing(self.out / name, self.overwrite)
        curve = Curve()
        if scenario is None:
            scenario = self._fit(generator, curve)
            for warning in curve.warnings():
                warn(warning)
        announce("Preparing and simulating the policies")
        contest = Contest(generator, scenario, make_policies(scenario), self.seconds, self.seed)
        contest.results.points = [(hold.level, hold.throughput) for _, hold in curve.points()]
        try:
            contest.run(self.rounds)
        finally:
            if contest.results.rounds > 1:
                self._keep(contest.results)
        return contest.results

    def _fit(self, generator: Generator, curve: Curve) -> Scenario:
        try:
            curve.measure(generator, self.levels, self.seconds, _CURVE_ROUNDS)
        finally:
            if curve.points():
                curve.write(self.out / CURVE, self.overwrite)
        scenario = curve.scenario(self.out.name, self.load, self.losses)
        write_scenario(scenario, self.out / SCENARIO, overwrite=self.overwrite)
        return scenario

    def _keep(self, results: Comparison) -> None:
        self.results = results
        from sdlps_cli.live.report import render_reports

        write_folder(self.out, results, render_reports, self.overwrite)
