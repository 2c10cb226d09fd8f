"""A complete queue: server, arrivals and sizes, and the quantities that follow from them."""

import hashlib
import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import ValidationInfo, field_validator, model_validator

from sdlps_gym.model.arrivals import Arrivals
from sdlps_gym.model.cost import Cost
from sdlps_gym.model.distribution import Sizes
from sdlps_gym.model.losses import Clients, Line
from sdlps_gym.model.phases import check_durations
from sdlps_gym.model.server import Server
from sdlps_gym.model.spec import FieldError, Spec, with_changes
from sdlps_gym.model.tabulated import is_samples, is_scipy
from sdlps_gym.model.trace import Trace, check_use

_LABELS = {"name", "description", "time_unit", "work_unit"}
_JOBS, _MISSED = (Cost.model_construct(kind=kind) for kind in ("jobs", "missed"))
_MARGIN = 1 + 1e-12  # keeps rounding from passing a rate that only equals the load


class Scenario(Spec):
    """A problem instance: a server, arrivals, job sizes and a cost. It is validated and immutable.

    Each part may be a dictionary. ``arrivals`` (the interarrival times) and ``sizes`` may also be
    samples or ``scipy.stats`` distributions. ``time_unit`` and ``work_unit`` are labels only. With
    a trace, the rates, means and SCVs here are those of the part that is evaluated. A load that no
    policy can carry is refused, unless a ``line`` makes the buffer finite.

    ``cost`` may also be a function ``f(in_service, waiting)``, a cost per unit time. If none is
    given, it is the share of jobs missed where there is a ``line`` or ``clients``, and otherwise
    the mean number of jobs. ``prompts`` are a ``tokens`` server's prompt lengths, and are given as
    sizes are.
    """

    name: str = "custom"
    description: str = ""
    time_unit: str = ""
    work_unit: str = ""
    server: Server
    arrivals: Arrivals
    sizes: Sizes
    trace: Trace | None = None
    line: Line | None = None
    clients: Clients | None = None
    cost: Cost = _JOBS
    prompts: Sizes | None = None

    def __init__(self, /, **fields: Any) -> None:
        super().__init__(**{k: v for k, v in fields.items() if k != "cost" or v is not None})

    def __setstate__(self, state: dict[Any, Any]) -> None:
        super().__setstate__(state)
        self._default_the_cost()

    @field_validator("cost", mode="before")
    @classmethod
    def _tabulate_cost(cls, value: Any, info: ValidationInfo) -> Any:
        if callable(value) and "server" in info.data:
            return Cost.from_function(value, info.data["server"].max_level)
        return {"kind": value} if isinstance(value, str) else value

    @field_validator("arrivals", "sizes", "prompts", mode="before")
    @classmethod
    def _tabulate(cls, value: Any, info: ValidationInfo) -> Any:
        part = Arrivals if info.field_name == "arrivals" else Sizes
        if is_scipy(value):
            return part.from_scipy(value)
        return part.from_samples(value) if is_samples(value) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._default_the_prompts()
        check_use(self.trace, self.arrivals.from_trace, self._traced_amounts)
        self._check_memory()
        self._check_load()
        self._default_the_cost()
        self.cost.check_for(self.max_level, self.can_miss, lambda: self.queue_decay(self.capacity))
        if schedule := self.server.schedule:
            gap = 1 / self.arrival_rate
            if self.arrivals.from_trace:  # A replay runs on until it drains, at whatever level.
                gap = max(gap, 0.01 * self.mean_size / self.rates[1:].min())
            check_durations("server.schedule.durations", schedule.durations, gap)
        self.for_training()  # The other part of a trace must be a valid scenario too.
        return self

    @property
    def _default_cost(self) -> Cost:
        return _MISSED if self.can_miss else _JOBS

    def _default_the_cost(self) -> None:
        if "cost" not in self.model_fields_set:
            vars(self)["cost"] = self._default_cost

    def queue_decay(self, rate: float) -> float:
        """The tail's decay rate d at this service rate: P(Q jobs wait) falls like ``exp(-d Q)``.

        It is exact for a Markov queue, and otherwise an estimate.
        """
        load, variability = self.offered_work / rate, self.arrival_scv + self.size_scv
        if self.line or not variability:
            return np.inf
        if load >= 1 or self.sizes.is_heavy_tailed:
            return 0.0
        return float(np.log1p(2 * (1 - load) / (load * variability)))

    def _check_load(self) -> None:
        if self.line or self.carries(self.capacity):
            return
        who, peak = ("policy", "mean peak") if self.server.schedule else ("level", "peak")
        raise FieldError(
            "arrivals.rate",
            f"no {who} can carry this load: {self.arrival_rate:.4g} jobs of mean size "
            f"{self.mean_size:.4g} bring {self.offered_work:.4g} work per unit time, and the "
            f"server's {peak} rate is {self.capacity:.4g}. To study overload, add a [line]",
        )

    @property
    def _traced_amounts(self) -> dict[str, Sizes]:
        """What a job brings from the trace, by the name of its column there."""
        amounts = {"sizes": self.sizes, "prompts": self.prompts}
        return {name: shape for name, shape in amounts.items() if shape and shape.from_trace}

    def _default_the_prompts(self) -> None:
        logged = self.trace and self.trace.prompts is not None
        if self.server.memory and logged and not self.prompts:
            resampled = self.sizes.distribution == "resampled" or not self.arrivals.from_trace
            vars(self)["prompts"] = Sizes(distribution="resampled" if resampled else "trace")

    def _check_memory(self) -> None:
        memory = self.server.memory
        if self.prompts and not memory:
            raise FieldError("prompts", "apply only to a server of the kind 'tokens'")
        if memory and not self.prompts:
            raise FieldError("prompts", "are required for a tokens server: give their mean")
        if memory and memory <= (usual := self.mean_prompt + self.mean_size):
            problem = f"holds {memory:,.0f} tokens, and the average job needs {usual:,.0f}"
            raise FieldError("server.memory", f"{problem} for its prompt and its output")

    @cached_property
    def _traced(self) -> Trace:
        """The whole trace at the scenario's rate and means."""
        assert self.trace is not None
        means = {name: shape.mean for name, shape in self._traced_amounts.items()}
        return self.trace.scaled(self.arrivals.rate if self.arrivals.from_trace else None, means)

    def trace_gaps(self) -> NDArray[np.float64]:
        """The interarrival times of the replayed trace: one fewer than there are jobs."""
        return np.diff(self._traced.times[self._traced.split :])

    def trace_sizes(self) -> NDArray[np.float64]:
        """The sizes that are replayed or resampled."""
        return self._traced.columns["sizes"][self._traced.split :]

    def trace_prompts(self) -> NDArray[np.float64]:
        """The prompts that are replayed or resampled."""
        return self._traced.columns["prompts"][self._traced.split :]

    @property
    def objective(self) -> Any:
        """The kind of the cost, such as ``"jobs"`` or ``"missed"``."""
        return self.cost.kind

    @property
    def can_miss(self) -> bool:
        """Whether a job can be missed: refused (blocked), timed out (reneging) or answered late."""
        return bool(self.line or self.clients)

    @property
    def shares_service(self) -> bool:
        """Whether the server is the paper's: processor sharing, at a rate set by the current Z."""
        return self.server.kind == "shared"

    @property
    def rates(self) -> NDArray[np.float64]:
        """The service rate, in work per unit time, with 0, 1, ..., ``max_level`` jobs in service.

        A changing server's is averaged over time. A ``tokens`` server's is an upper bound, which
        ignores evictions.
        """
        if not self.server.memory:
            return self.server.table()
        held = self.mean_prompt + self.mean_residual_size  # by a job, over the tokens that it makes
        if self.prompts and self.prompts.from_trace and self.sizes.from_trace:
            sizes = self.trace_sizes()
            held = float(np.average(self.trace_prompts() + sizes / 2, weights=sizes))
        return self.server.token_rates(held, self.mean_prompt / self.mean_size)

    @property
    def phase_rates(self) -> NDArray[np.float64]:
        """A row like ``rates`` for each phase of the server; a fixed server has one."""
        if not self.server.schedule:
            return self.rates[None]
        return np.array([curve.table() for curve in self.server.phases])

    @property
    def capacity(self) -> float:
        """The highest long-run service rate under any policy: the time average of the peak rate."""
        return float(self.server.time_average(self.phase_rates.max(axis=1)))

    @property
    def cycle(self) -> float:
        """The longer of the mean cycles of the arrivals and the server; zero without schedules."""
        schedules = self.arrivals.schedule, self.server.schedule
        return max((schedule.cycle for schedule in schedules if schedule), default=0.0)

    @property
    def max_level(self) -> int:
        """The most jobs that can be in service."""
        return self.server.max_level

    @cached_property
    def arrival_rate(self) -> float:
        """Jobs per unit time, in the long run."""
        if self.arrivals.from_trace:
            return float(1 / self.trace_gaps().mean())
        return self.arrivals.mean_rate()

    @cached_property
    def arrival_scv(self) -> float:
        """The SCV of the interarrival times, before any schedule modulates them."""
        return _scv(self.trace_gaps()) if self.arrivals.from_trace else self.arrivals.shape_scv()

    @cached_property
    def mean_size(self) -> float:
        """The mean work that a job brings."""
        return float(self.trace_sizes().mean()) if self.sizes.from_trace else self.sizes.mean_size()

    @cached_property
    def mean_prompt(self) -> float:
        """The mean tokens of a prompt; zero where jobs have none."""
        if self.prompts and self.prompts.from_trace:
            return float(self.trace_prompts().mean())
        return self.prompts.mean_size() if self.prompts else 0.0

    @cached_property
    def size_scv(self) -> float:
        """The variance of job sizes over their squared mean."""
        return _scv(self.trace_sizes()) if self.sizes.from_trace else self.sizes.shape_scv()

    @property
    def mean_residual_size(self) -> float:
        """The mean work left in a job found in service: ``m_e = m (1 + SCV) / 2``."""
        return self.mean_size * (1 + self.size_scv) / 2

    @property
    def offered_work(self) -> float:
        """Work that arrives per unit time."""
        return self.arrival_rate * self.mean_size

    @property
    def load(self) -> float:
        """Offered work as a share of the peak of ``rates``.

        It can pass 1 on a changing server, whose load then needs a level that follows the phase.
        """
        return float(self.offered_work / self.rates.max())

    @property
    def stable_levels(self) -> tuple[int, ...]:
        """The static levels whose service rate, averaged over time, exceeds the offered work."""
        return tuple(np.flatnonzero(self.carries(self.rates)).tolist())

    @property
    def usable_levels(self) -> tuple[int, ...]:
        """The static levels with a steady state: the stable ones, or all if there is a ``line``."""
        return tuple(range(1, self.max_level + 1)) if self.line else self.stable_levels

    def carries(self, rate: Any) -> Any:
        """Whether this service rate, or each of an array of them, exceeds the offered work."""
        return rate > self.offered_work * _MARGIN

    @property
    def is_stationary(self) -> bool:
        """Whether arrivals are a renewal process: no schedule, no replay."""
        return self.arrivals.schedule is None and not self.arrivals.from_trace

    @property
    def is_poisson(self) -> bool:
        """Whether arrivals are a Poisson process of constant rate."""
        return self.is_stationary and self.arrivals.distribution == "exponential"

    @property
    def is_markov(self) -> bool:
        """Whether (Z, Q) is a Markov chain, so that the exact methods apply.

        That needs a fixed ``shared`` server, Poisson arrivals, and exponential or H* sizes. No job
        may be missed, since that depends on how long it has been there.
        """
        memoryless = ("exponential", "degenerate-hyperexponential")
        fixed = self.shares_service and self.server.schedule is None and not self.can_miss
        return fixed and self.is_poisson and self.sizes.distribution in memoryless

    def replace(self, changes: Mapping[str, Any]) -> "Scenario":
        """A copy with the values at dotted paths changed: ``{"arrivals.rate": 0.9}``.

        A path may go through a list: ``"server.schedule.curves[1].rate"``.
        """
        fields = self._fields("python", with_cost="cost" in self.model_fields_set)
        if self.trace:
            fields["trace"] = self.trace.model_dump()
        return Scenario(**with_changes(fields, changes))

    def with_load(self, load: float) -> "Scenario":
        """A copy whose arrival rate gives this ``load`` (on the busier part of a split trace)."""
        if not 0 < load < (most := np.inf if self.line else self.capacity / self.rates.max()):
            raise FieldError("load", f"must lie between 0 and {most:.4g}, not {load}")
        rate = self._traced.rate if self.arrivals.from_trace else self.arrival_rate
        busiest = max(self.load, self.for_training().load)
        return self.replace({"arrivals.rate": rate * load / busiest})

    def without_losses(self) -> "Scenario":
        """This queue with an infinite buffer and no deadline. It must still carry its load."""
        if not self.can_miss:
            return self
        cost = {"cost": None} if self.cost.counts_misses else {}
        return self.replace({"line": None, "clients": None, **cost})

    def for_training(self) -> "Scenario":
        """This queue on the part of its trace that is not held out; itself if none is."""
        if self.trace is None or not self.trace.holdout:
            return self
        changes: dict[str, Any] = {f"{name}.mean": None for name in self._traced_amounts}
        changes["trace"] = self._traced.before_holdout()
        if self.arrivals.from_trace:
            changes["arrivals.rate"] = None
        return self.replace(changes)

    def _fields(self, mode: str, with_cost: bool) -> dict[str, Any]:
        """All that is not at its default, but for the trace."""
        fields = self.model_dump(mode=mode, exclude_defaults=True, exclude={"trace", "cost"})
        if with_cost:
            fields["cost"] = self.cost.model_dump(mode=mode, exclude_defaults=True)
        return fields

    def to_dict(self) -> dict[str, Any]:
        """Plain data that ``from_dict`` turns back into this scenario."""
        fields = self._fields("json", with_cost="cost" in self.model_fields_set)
        for part in {"arrivals", "sizes", "prompts"} & fields.keys():
            fields[part] = {"distribution": getattr(self, part).distribution} | fields[part]
        if self.trace:
            columns = self.trace.model_dump(exclude_none=True)
            fields["trace"] = {key: np.asarray(value).tolist() for key, value in columns.items()}
        return fields

    def fingerprint(self) -> str:
        """A short hash of everything but the name, the description and the names of the units."""
        fields = self._fields("json", with_cost=self.cost != self._default_cost)
        fields = {key: value for key, value in fields.items() if key not in _LABELS}
        if self.trace:
            fields["trace"] = [self.trace.digest, self.trace.holdout]
        return hashlib.sha256(json.dumps(fields, sort_keys=True).encode()).hexdigest()[:16]


def _scv(values: NDArray[np.float64]) -> float:
    return float(values.var() / values.mean() ** 2)
