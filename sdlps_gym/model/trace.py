"""A log of real requests, to replay or to resample."""

import hashlib
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from sdlps_gym.model.distribution import Sizes
from sdlps_gym.model.spec import LARGEST, SMALLEST, FieldError, NonNegative, Spec


def _column(name: str, values: Any) -> np.ndarray:
    try:
        column = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise FieldError(name, "must be a list of numbers") from None
    if column.ndim != 1 or column.size < 2:
        raise FieldError(name, "must be a list of at least two numbers")
    bad = np.flatnonzero(~(np.abs(column) <= LARGEST) | ((column < 0) & (name != "times")))
    if bad.size:
        raise FieldError(f"{name}[{bad[0]}]", f"cannot be {column[bad[0]]}")
    return column


class Trace(Spec):
    """Arrival ``times`` and, optionally, ``sizes`` and ``prompts`` of requests.

    Rows are sorted by time, equal times keeping their order. If ``holdout`` is above zero, it is
    the share of rows at the end that is held out for evaluation; the rest are for training and
    tuning.
    """

    model_config = ConfigDict(arbitrary_types_allowed=True)

    times: np.ndarray = Field(repr=False)
    sizes: np.ndarray | None = Field(default=None, repr=False)
    holdout: NonNegative = Field(default=0.0, lt=1)
    prompts: np.ndarray | None = Field(default=None, repr=False)

    @model_validator(mode="before")
    @classmethod
    def _sort(cls, fields: Any) -> Any:
        if not isinstance(fields, dict) or "times" not in fields:
            return fields
        given = ["times", *(name for name in ("sizes", "prompts") if fields.get(name) is not None)]
        columns = {name: _column(name, fields[name]) for name in given}
        order = np.argsort(columns["times"], kind="stable")
        for name, column in columns.items():
            if column.size != order.size:
                raise FieldError(name, f"needs one entry for each of {order.size} times")
            columns[name] = column[order]
            columns[name].flags.writeable = False
        return fields | columns

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        if self.holdout and not 2 <= self.split <= self.times.size - 2:
            raise FieldError("holdout", "must leave at least two rows in each part")
        return self

    @property
    def split(self) -> int:
        """The first row of the part that is evaluated."""
        return round(self.times.size * (1 - self.holdout)) if self.holdout else 0

    @cached_property
    def digest(self) -> str:
        """A hash of the rows."""
        sizes = b"" if self.sizes is None else self.sizes.tobytes()
        prompts = b"" if self.prompts is None else b"|" + self.prompts.tobytes()
        return hashlib.sha256(self.times.tobytes() + b"|" + sizes + prompts).hexdigest()

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """The columns that it has, by name."""
        named = {"times": self.times, "sizes": self.sizes, "prompts": self.prompts}
        return {name: column for name, column in named.items() if column is not None}

    @property
    def rate(self) -> float:
        """Requests per unit time, over all rows."""
        return float((self.times.size - 1) / (self.times[-1] - self.times[0]))

    def scaled(self, rate: float | None, means: Mapping[str, float | None]) -> "Trace":
        """The trace shifted to time 0, and rescaled to any given arrival rate and column means."""
        columns = self.columns | {"times": self.times - self.times[0]}
        if rate:
            columns["times"] = columns["times"] * (self.rate / rate)
        for name, mean in means.items():
            if mean:
                columns[name] = columns[name] * (mean / columns[name].mean())
        return Trace.from_dict({**columns, "holdout": self.holdout})

    def before_holdout(self) -> "Trace":
        """The rows that are for training and tuning."""
        return Trace.from_dict({name: each[: self.split] for name, each in self.columns.items()})

    def __eq__(self, other: object) -> bool:
        same_rows = isinstance(other, Trace) and self.digest == other.digest
        return same_rows and self.holdout == getattr(other, "holdout", None)

    def __hash__(self) -> int:
        return hash((self.digest, self.holdout))


def check_use(trace: Trace | None, replays: bool, taken: Mapping[str, Sizes]) -> None:
    """Refuse a trace that cannot give the arrivals, if it ``replays``, and these columns."""
    if trace is None:
        if replays or taken:
            raise FieldError("trace", "is required when arrivals or sizes come from a trace")
        return
    if not (replays or taken):
        raise FieldError("trace", "is unused: take the arrivals or the sizes from it")
    if replays and trace.times[-1] - trace.times[trace.split] < SMALLEST:
        raise FieldError("trace.times", "are all equal, so there is no arrival rate")
    for name, shape in taken.items():
        if shape.distribution == "trace" and not replays:
            problem = "'trace' needs replayed arrivals; try 'resampled'"
            raise FieldError(f"{name}.distribution", problem)
        if name not in trace.columns or trace.columns[name][trace.split :].max() < SMALLEST:
            raise FieldError(f"trace.{name}", "are missing or all zero")
