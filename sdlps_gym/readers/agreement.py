"""Whether a curve's level, throughput and latency agree, and what would make them."""

from dataclasses import dataclass, replace
from typing import Literal

from sdlps_gym.arrays import Floats
from sdlps_gym.readers import little
from sdlps_gym.readers.advice import ColumnChoice, TableFormat
from sdlps_gym.readers.axes import figures, may_be_a_level
from sdlps_gym.readers.headings import suggests_work
from sdlps_gym.readers.log import TimeUnit
from sdlps_gym.readers.outcomes import Failures
from sdlps_gym.readers.profile import Profile
from sdlps_gym.readers.questions import Option, QuestionError
from sdlps_gym.readers.table import Table
from sdlps_gym.readers.units import SECONDS, period_of, period_suggested

_PERIODS = ("s", "min", "h")


class CurveFormat(TableFormat):
    """How to read a curve. Whatever is left out is inferred from the file, or else asked for."""

    concurrency_column: ColumnChoice | None = None
    throughput_column: ColumnChoice | None = None
    throughput_per: TimeUnit | None = None
    throughput_counts: Literal["requests", "work"] | None = None
    failures: Failures | None = None
    latency_column: ColumnChoice | None = None
    latency_unit: TimeUnit | None = None
    levels_from: Literal["column", "latency"] | None = None


@dataclass(frozen=True)
class Agreement:
    """Little's law between a table's column of ``rates``, its ``latencies`` and any ``others``."""

    table: Table
    form: CurveFormat
    rates: Profile
    others: list[Profile]
    latencies: list[little.Latency]

    @property
    def _counts_requests(self) -> bool:
        """The law relates a request's latency to requests, and says nothing of tokens or bytes."""
        said = self.form.throughput_counts
        return said == "requests" if said else not suggests_work(self.rates.name)

    def _holds(self, level: Floats, rate: Floats, closely: bool = False) -> bool:
        usable = (each for each in self.latencies if each.is_mean or not closely)
        return any(each.agrees(level, rate, closely) for each in usable)

    def period(self, level: Floats | None) -> str:
        """The throughput's unit of time. A heading that only hints at one needs the law's word."""
        name = self.rates.name
        stated, hinted = self.form.throughput_per or period_of(name), period_suggested(name)
        if stated or not hinted:
            return stated or "s"
        for unit in (hinted, "s") if self._counts_requests else ():
            if level is not None and self._holds(level, self.rates.by_row / SECONDS[unit], True):
                return unit
        raise QuestionError(
            f"{self.table.path}: {name!r} may be a rate per {hinted}, not per second; say which "
            "with --throughput-per",
            [Option("throughput_per", hinted)],
        )

    def column_of_levels(self, rate: Floats) -> Profile | None:
        """The column that the law shows to be the concurrency, whatever its heading."""
        settings = (p for p in figures(self.others) if p.varies and may_be_a_level(p))
        return next((p for p in settings if self._holds(p.by_row, rate, closely=True)), None)

    def levels(self, rate: Floats) -> Floats:
        """The levels that the law gives."""
        if self._counts_requests and self.latencies:
            return little.levels_from(self.table, self.latencies, rate)
        settings = [p for p in figures(self.others) if p.varies and may_be_a_level(p)]
        raise QuestionError(
            f"{self.table.path}: found no column of concurrency; choose with --concurrency-column",
            [Option("concurrency_column", self.table.label(p.index)) for p in settings],
        )

    def check(self, levels: Profile, level: Floats, rate: Floats, period: str) -> None:
        """Question a ``level`` that the ``rate`` a second and the latency do not bear out."""
        if not (self.latencies and self._counts_requests) or self._holds(level, rate):
            return
        latency = self.latencies[0]
        how, ratio = little.disagreement(latency, levels.name, level, rate)
        cause = f"{self.table.path}: {how}"
        if self.form.levels_from == "column":
            self.table.warnings.append(f"{cause}. The levels are taken from that column.")
            return
        options = self._mending(level, rate, period)
        if not options and ratio < 1:
            options = [
                Option("levels_from", "latency", "which counts the requests in the server"),
                Option("levels_from", "column", "which counts clients that pause too"),
            ]
        raise QuestionError(
            f"{cause}. A unit or a column is wrong, or the clients pause between requests; "
            "--levels-from says whether to trust the column or the latency",
            options,
        )

    def _mending(self, level: Floats, rate: Floats, period: str) -> list[Option]:
        """The other units and columns under which the law holds."""
        label, latency = self.table.label, self.latencies[0]
        closely = latency.is_mean
        options = [
            Option("throughput_per", unit)
            for unit in _PERIODS
            if self._holds(level, rate * SECONDS[period] / SECONDS[unit], closely)
        ][: 1 + closely]
        for unit in little.LATENCY_UNITS if latency.unit and closely else ():
            if replace(latency, unit=unit).agrees(level, rate, closely):
                options.append(Option("latency_unit", unit))
        for other in (p for p in figures(self.others) if p.kind == "number" and p.varies):
            if other.is_whole and self._holds(other.by_row, rate, closely=True):
                options.append(Option("concurrency_column", label(other.index)))
            per_second = other.by_row / SECONDS[period_of(other.name) or "s"]
            if self._holds(level, per_second, closely=True):
                options.append(Option("throughput_column", label(other.index)))
        return options
