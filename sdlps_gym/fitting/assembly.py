"""A whole scenario from a curve, a log or both, with a statement of everything assumed."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from sdlps_gym.errors import InputError
from sdlps_gym.fitting.curve import CurveFit, CurveModel, rounded
from sdlps_gym.fitting.steps import StepFit
from sdlps_gym.fitting.traffic import (
    FEWEST_GAPS,
    dependence,
    fit_shape,
    overloads,
    scv_of,
    shape_with,
)
from sdlps_gym.model.arrivals import Arrivals
from sdlps_gym.model.distribution import MAX_SCV, Sizes
from sdlps_gym.model.losses import Line
from sdlps_gym.model.scenario import Scenario
from sdlps_gym.model.server import MAX_LEVELS
from sdlps_gym.model.spec import Count, FieldError, NonNegative, Positive
from sdlps_gym.model.trace import Trace
from sdlps_gym.readers.agreement import CurveFormat
from sdlps_gym.readers.log import LogFormat, RequestLog
from sdlps_gym.readers.selection import listed
from sdlps_gym.readers.units import duration
from sdlps_gym.scenarios.catalog import load_scenario

DEFAULT_LOAD = 0.8
DEFAULT_SIZE_SCV = 4.0
DEFAULT_HOLDOUT = 0.3
_FEWEST_TO_SPLIT = 100
LIGHT_LOAD = 0.2
_UNEVEN_LOAD = 0.1
_STAND_IN = "database"


class FitSettings(LogFormat, CurveFormat):
    """The options of ``sdlps fit``."""

    name: str | None = None
    memory: Positive | None = Field(default=None, ge=3, le=1e12)
    model: CurveModel = "auto"
    levels: Annotated[Count, Field(le=MAX_LEVELS)] | None = None
    arrivals: Literal["replay", "renewal"] = "replay"
    sizes: Literal["replay", "resampled", "fitted"] | None = None
    size_scv: NonNegative | None = Field(default=None, le=MAX_SCV)
    holdout: NonNegative | None = Field(default=None, lt=1)
    load: Positive | None = Field(default=None, lt=1)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.sizes == "replay" and self.arrivals == "renewal":
            raise FieldError("sizes", "can be replayed only with replayed arrivals; try resampled")
        return self


class OverloadError(InputError):
    """The log brings more work than the server can do at any level."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted ``scenario``, in seconds, with the measurements and assumptions behind it.

    ``curve`` is None without measurements, and ``log`` (as read, unscaled) without a log. ``notes``
    say how the input was read and what was assumed; ``warnings`` say what may mislead. A language
    model's server has ``steps`` in place of a ``curve``.
    """

    scenario: Scenario
    curve: CurveFit | None
    log: Trace | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    steps: StepFit | None = None

    @cached_property
    def offered_work(self) -> float:
        """Work that arrives per second, in the busier of the training and held-out parts."""
        return max(self.scenario.offered_work, self.scenario.for_training().offered_work)

    @property
    def load(self) -> float:
        """``offered_work`` as a share of the peak service rate."""
        return max(self.scenario.load, self.scenario.for_training().load)

    @property
    def overloaded_levels(self) -> set[int]:
        """The levels whose measured throughput is too low for that work, whatever the fit says."""
        if self.curve is None:
            return set()
        return self.curve.measured.overloaded(self.offered_work, self.scenario.max_level)


@dataclass
class Assembly:
    """Builds each part of the scenario in turn, and records what it assumes on the way."""

    settings: FitSettings
    curve: CurveFit | None
    requests: RequestLog | None
    steps: StepFit | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def finish(self, name: str) -> Fit:
        """The whole fit, as a scenario of this name."""
        log, fitted = None, self.curve or self.steps
        if fitted:
            self.notes += fitted.notes
            self.warnings += fitted.warnings
        if self.requests:
            self.notes += self.requests.notes
            self.warnings += self.requests.warnings
            prompts = self.requests.prompts if self.steps else None
            log = Trace(times=self.requests.times, sizes=self.requests.sizes, prompts=prompts)
        arrivals = self._arrivals(log)
        sizes, work_unit = self._sizes(log)
        server = fitted.server if fitted else load_scenario(_STAND_IN).server
        # A scenario must be stable, so it is first built with a line, which allows any load.
        draft = Scenario(
            name=name,
            time_unit="s",
            work_unit=work_unit,
            server=server,
            line=Line(),
            arrivals=Arrivals(**arrivals),
            sizes=Sizes(**sizes),
            prompts=self._prompts(log, sizes["distribution"]),
            trace=self._trace(log, arrivals["distribution"], sizes["distribution"]),
        )
        scenario = self._at_load(draft, log)
        if abs(scenario.load - (training := scenario.for_training().load)) > _UNEVEN_LOAD:
            self.warnings.append(
                f"The load is {training:.0%} in the training part of the log and "
                f"{scenario.load:.0%} in the held-out part: what suits one may not suit the other."
            )
        if log and scenario.arrivals.distribution == "trace":
            self._warn_of_overload(scenario, log)
        return Fit(scenario, self.curve, log, tuple(self.notes), tuple(self.warnings), self.steps)

    def _warn_of_overload(self, scenario: Scenario, log: Trace) -> None:
        """A mean load below one can hide stretches in which no level keeps up."""
        # The scenario may have scaled the log's times and sizes.
        evaluated = slice(scenario.trace.split if scenario.trace else 0, None)
        pace = scenario.arrival_rate * np.diff(log.times[evaluated]).mean()
        work = np.full(log.times.size, scenario.mean_size)
        if scenario.sizes.distribution == "trace" and log.sizes is not None:
            work *= log.sizes / log.sizes[evaluated].mean()
        work /= scenario.rates.max()
        if scenario.sizes.distribution == "trace" and log.prompts is not None:
            # The peak rate allows for prompts of the usual length for their output.
            usual = scenario.mean_prompt / scenario.mean_size * log.columns["sizes"]
            work += (scenario.server.per_read or 0.0) * (log.prompts - usual)
        stretches = overloads(log.times / pace, work)
        if stretches:
            worst = max(stretches, key=lambda stretch: stretch.length * (stretch.height - 1))
            share = sum(stretch.requests for stretch in stretches) / log.times.size
            self.warnings.append(
                f"Work arrives faster than the server's peak rate in {len(stretches)} long "
                f"stretch{'es' * (len(stretches) > 1)}, with {share:.0%} of the requests. The "
                f"worst lasts {duration(worst.length)} at {worst.height:.3g} times the peak, "
                f"over {worst.requests:,} requests. No level keeps up there, so the backlog weighs "
                "on every policy's result; a lower --load shrinks it."
            )

    def _arrivals(self, log: Trace | None) -> dict[str, Any]:
        if log is None:
            self.notes.append("Assumed, for want of a log: Poisson arrivals.")
            return {"distribution": "exponential", "rate": 1.0}
        gaps = np.diff(log.times)
        if not gaps.any():
            raise FieldError("log", "all its times are equal, so there is no arrival rate")
        replay = self.settings.arrivals == "replay"
        if gaps.size < FEWEST_GAPS:
            self.warnings.append(f"A log of {log.times.size} requests says little about a load.")
        if np.mean(gaps == 0) > 0.5:
            self.warnings.append(
                f"{np.mean(gaps == 0):.0%} of the requests share their time with the one before. "
                "If that is a coarse clock, arrivals seem burstier here than they were."
            )
        if evidence := dependence(gaps):
            effect = (
                "Replay keeps this, but the static formula and the diffusion policy ignore it."
                if replay
                else "The fitted arrivals lose this; --arrivals replay keeps it."
            )
            self.warnings.append(f"Arrivals are far from a renewal process: {evidence}. {effect}")
        if replay:
            return {"distribution": "trace"}
        self.notes.append(f"Arrivals are renewal, with the log's gap SCV of {scv_of(gaps):.3g}.")
        return fit_shape(gaps, "hyperexponential") | {"rate": rounded(1 / gaps.mean())}

    def _sizes(self, log: Trace | None) -> tuple[dict[str, Any], str]:
        """The sizes, and the unit of work that they share with the server."""
        settings = self.settings
        if self.requests is None or log is None or log.sizes is None:
            return self._assumed_sizes(), "request"
        if settings.size_scv is not None:
            raise FieldError("size_scv", "does not apply when a log gives the sizes")
        column, mean = self.requests.size_column or "", float(log.sizes.mean())
        if not mean:
            raise FieldError("size_column", f"{column!r} is zero throughout")
        how = settings.sizes or ("replay" if settings.arrivals == "replay" else "resampled")
        sizes: dict[str, Any] = {"distribution": "trace" if how == "replay" else how}
        if how == "fitted":
            sizes = fit_shape(log.sizes, "lognormal") | {"mean": rounded(mean)}
        if self.steps:
            return sizes, "token"
        if self.curve is None or settings.throughput_counts == "work":
            self.notes.append(
                f"Work is in the unit of {column!r}, of which a request has {mean:.4g}."
            )
            return sizes, column
        self.notes.append(
            f"The curve is taken to count requests of the log's mean size, {mean:.4g} in "
            f"{column!r}; --throughput-counts work takes it to count that column's unit."
        )
        return sizes | {"mean": 1.0}, "request"

    def _prompts(self, log: Trace | None, sizes: str) -> Sizes | None:
        """The prompts, which are replayed, resampled or fitted as the ``sizes`` are."""
        if log is None or log.prompts is None:
            return None
        if sizes in ("trace", "resampled"):
            return Sizes.from_dict({"distribution": sizes})
        return Sizes(**fit_shape(log.prompts, "lognormal"), mean=rounded(log.prompts.mean()))

    def _assumed_sizes(self) -> dict[str, Any]:
        settings = self.settings
        if settings.sizes or settings.throughput_counts == "work":
            key = "sizes" if settings.sizes else "throughput_counts"
            raise FieldError(key, "needs a log with sizes; choose their column with --size-column")
        scv = DEFAULT_SIZE_SCV if settings.size_scv is None else settings.size_scv
        shape = shape_with(scv, "degenerate-hyperexponential")
        note = f"Assumed: {shape['distribution']} sizes of SCV {scv:g}; --size-scv changes that."
        if self.requests and self.requests.size_choices:
            self.warnings.append(f"The log's sizes are not used; {self.requests.size_advice}")
        if self.requests and self.requests.latencies:
            self.warnings.append(
                f"Do not take sizes from {listed(self.requests.latencies)}: a latency is no size, "
                "since it includes waiting and sharing the server."
            )
        self.notes.append(note)
        return shape | {"mean": 1.0}

    def _trace(self, log: Trace | None, arrivals: str, sizes: str) -> Trace | None:
        holdout, sized = self.settings.holdout, sizes in ("trace", "resampled")
        if log is None or not (arrivals == "trace" or sized):
            if holdout:
                raise FieldError("holdout", "applies only when the log is replayed or resampled")
            return None
        rows = log.times.size
        if holdout is None:
            holdout = DEFAULT_HOLDOUT if rows >= _FEWEST_TO_SPLIT else 0.0
        trace = Trace(**(log.columns if sized else {"times": log.times}), holdout=holdout)
        if holdout:
            self.notes.append(
                f"Policies are tuned and trained on the first {trace.split:,} requests, and "
                f"evaluated on the last {rows - trace.split:,}; --holdout changes the share."
            )
        else:
            self.warnings.append(
                "Nothing is held out: policies are judged on what they learnt from."
            )
        return trace

    def _at_load(self, draft: Scenario, log: Trace | None) -> Scenario:
        """The draft without its line, at the load that was asked for, measured or assumed."""
        server, stand_in = draft.server, not (self.curve or self.steps)
        measured = max(draft.load, draft.for_training().load)
        load = self.settings.load or (measured if log and not stand_in else DEFAULT_LOAD)
        busier = "held-out" if measured == draft.load else "training"
        part = f" in the {busier} part of the log" if draft.trace and draft.trace.holdout else ""
        share = f"{100 * load:.3g}% of the peak throughput{part}"
        changes: dict[str, Any] = {"line": None}
        if stand_in:
            rate = rounded((server.rate or 0.0) * measured / load)
            changes["server"] = server.model_dump(exclude_defaults=True) | {"rate": rate}
            self.warnings.insert(
                0,
                f"The server is a stand-in, for want of a curve: the built-in {_STAND_IN!r} hump, "
                f"at a speed that makes the load {share}. Its levels say nothing about yours.",
            )
        elif log is None:
            changes["arrivals.rate"] = rounded(load / measured)
            assumed = "" if self.settings.load else ", by assumption; --load changes that"
            self.notes.append(f"The load is {share}{assumed}.")
        elif self.settings.load:
            rate = draft.arrivals.rate or float(1 / np.diff(log.times).mean())
            changes["arrivals.rate"] = rounded(rate * load / measured)
            self.notes.append(
                f"Arrivals run at {load / measured:.4g} times the log's pace: a load of {share}."
            )
        elif load >= 1:
            raise OverloadError(
                f"the log's load is {load:.3g} times the curve's peak throughput{part}, so no "
                "level can carry it; check the units, or scale it with --load"
            )
        elif load < LIGHT_LOAD:
            self.warnings.append(
                f"The log's load is only {share}, so levels will hardly differ; --load scales it."
            )
        else:
            self.notes.append(f"The log's own load is {share}.")
        return draft.replace(changes)
