"""A server's rate curve from measurements of throughput against concurrency."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import optimize, special

from sdlps_gym.arrays import Floats
from sdlps_gym.fitting.measured import Measured
from sdlps_gym.model.server import MAX_LEVELS, Server
from sdlps_gym.model.spec import FieldError
from sdlps_gym.readers.curve import Measurements
from sdlps_gym.simulation.estimates import Estimate

CurveModel = Literal["auto", "usl", "interpolate"]

_PAST_PEAK = 1.25  # A fitted curve runs this far past its peak, so that too high a level shows.
_MOST_EXTRAPOLATION = 2  # times the highest measured concurrency


@dataclass(frozen=True, eq=False)
class CurveFit:
    """A ``server`` fitted to measurements of ``throughput`` per second at each ``concurrency``.

    ``parameters`` are those of the Universal Scalability Law, with its ``peak`` concurrency where
    it has one; they are empty for an interpolated curve. Their 95% intervals take the errors to be
    independent and of equal variance, and are infinite when three points fix three parameters.
    """

    server: Server
    concurrency: Floats
    throughput: Floats
    parameters: dict[str, Estimate]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def peak_level(self) -> int:
        """The lowest level with the highest throughput."""
        return int(self.server.table().argmax())

    @cached_property
    def measured(self) -> Measured:
        """The measurements by themselves, with their own ``peak``."""
        return Measured(self.concurrency, self.throughput)

    def is_measured(self, level: int) -> bool:
        """Whether a level lies within the range of the measurements."""
        return bool(self.concurrency.min() - 0.5 <= level <= self.concurrency.max() + 0.5)


def fit_curve(
    points: Measurements, model: CurveModel, levels: int | None, offered: float | None = None
) -> CurveFit:
    """Fit the law or interpolate; ``auto`` takes the law unless it cannot follow the points.

    Given the ``offered`` work, the law must also agree with them on which levels carry it.
    """
    concurrency, throughput = points.concurrency, points.throughput
    by_level = Measured(concurrency, throughput)
    highest = max(round(concurrency.max()), 1)
    notes, warnings = list(points.notes), list(points.warnings)
    if levels is None and highest > MAX_LEVELS:
        warnings.append(f"The curve is cut at the limit of {MAX_LEVELS} levels.")
    measured = min(highest, MAX_LEVELS)

    parameters: dict[str, Estimate] = {}
    if model == "usl" and by_level.levels.size < 3:
        raise FieldError("model", "usl needs three or more levels of concurrency; try interpolate")
    if model == "auto" and by_level.levels.size < 4:
        notes.append("The curve is interpolated: fewer than four levels cannot test a formula.")
    elif model != "interpolate":
        parameters = _fit_law(concurrency, throughput)
        law = [parameters[key].value for key in _LAW]
        if objection := by_level.objection(lambda n: _law(n, *law), offered):
            missed = f"The Universal Scalability Law {objection}"
            if model == "auto":
                parameters = {}
                notes.append(f"{missed}, so the curve is interpolated.")
            else:
                warnings.append(f"{missed}; --model interpolate follows them.")

    if parameters:
        peak = parameters["peak"].value if "peak" in parameters else 0
        reach = min(math.ceil(_PAST_PEAK * peak), _MOST_EXTRAPOLATION * measured, MAX_LEVELS)
        values = {key: rounded(parameters[key].value) for key in _LAW}
        shape = {"curve": "usl", **values, "levels": levels or max(measured, reach)}
    else:
        rates = by_level.at(np.arange(1.0, (levels or measured) + 1))
        shape = {"rates": [rounded(rate) for rate in rates]}
    server = Server.from_dict(shape | {"measured_levels": measured})
    if server.max_level > measured:
        how = "extrapolated" if parameters else "held at the last measured throughput"
        notes.append(f"Levels {measured + 1} to {server.max_level} are not measured but {how}.")
    return CurveFit(server, concurrency, throughput, parameters, tuple(notes), tuple(warnings))


_LAW = ("rate", "contention", "coherency")


def _law(n: Floats, rate: float, contention: float, coherency: float) -> Floats:
    # Below one job there is nobody to contend with.
    return rate * n / (1 + (contention + coherency * n) * np.maximum(n - 1, 0))


def _fit_law(n: Floats, throughput: Floats) -> dict[str, Estimate]:
    """Least squares on throughput, in units that make every parameter of order one."""
    reach, height = n.max(), throughput.max()
    scale = np.array([height / reach, 1 / reach, 1 / reach**2])

    # n / throughput is linear in 1, n - 1 and n (n - 1), which gives the start.
    others = np.maximum(n - 1, 0)
    terms = np.column_stack((np.ones_like(n), others / reach, n * others / reach**2))
    share = throughput / height
    linear = optimize.nnls(terms * (share**2 * reach / n)[:, None], share)[0]
    base = max(linear[0], 1e-3 * linear.sum() / reach)
    fit = optimize.least_squares(
        lambda x: _law(n, *(x * scale)) / height - share,
        np.array([1, *linear[1:]]) / base,
        bounds=(0, np.inf),
        x_scale="jac",
        xtol=1e-12,
        ftol=1e-12,
        gtol=1e-12,
    )
    rate, contention, coherency = np.where(fit.x < 1e-8, 0, fit.x) * scale
    spare = n.size - len(_LAW)
    inverse = np.linalg.pinv(fit.jac) * scale[:, None]

    def estimate(value: float, gradient: Floats) -> Estimate:
        if not spare:
            return Estimate(float(value), math.inf)
        error = math.hypot(*(gradient @ inverse)) * math.sqrt(2 * fit.cost / spare)
        return Estimate(float(value), float(special.stdtrit(spare, 0.975) * error))

    found = dict(zip(_LAW, map(estimate, (rate, contention, coherency), np.eye(3)), strict=True))
    if coherency > 0 and contention < 1:
        peak = math.sqrt((1 - contention) / coherency)
        found["peak"] = estimate(
            peak, -peak / 2 * np.array([0, 1 / (1 - contention), 1 / coherency])
        )
    return found


def rounded(value: float) -> float:
    """Six digits are more than any measurement has, and keep the scenario file readable."""
    return float(f"{value:.6g}")
