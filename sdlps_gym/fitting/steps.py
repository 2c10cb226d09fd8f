"""A ``tokens`` server from the measured times of its steps."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from sdlps_gym.arrays import Floats
from sdlps_gym.fitting.curve import rounded
from sdlps_gym.model.server import Server
from sdlps_gym.readers.steps import StepTimes

DEFAULT_LEVELS = 256
_GOOD, _POOR = 0.04, 0.1  # mean relative errors
_CLEARLY_BETTER = 2 / 3  # of a line's error
_DIFFERENT_PROMPTS = 1.5  # a ratio of the tokens that a job holds


@dataclass(frozen=True, eq=False)
class StepFit:
    """A language model's (``tokens``) server, fitted to the step times of ``measured`` batches.

    ``fitted`` has the fitted time of a decoding step for each batch, in seconds.
    """

    server: Server
    measured: StepTimes
    fitted: Floats
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    @property
    def step_errors(self) -> Floats:
        """The fit's relative error in each batch's time for a decoding step."""
        return abs(self.fitted / self.measured.step - 1)

    @property
    def reading_errors(self) -> Floats:
        """The fit's relative error in each batch's time to read its prompts (prefill)."""
        return abs((self.server.per_read or 0.0) / self.measured.reading - 1)


def fit_steps(measured: StepTimes, memory: float, levels: int | None) -> StepFit:
    """Least squares on relative errors: a line in the jobs, or else a time for each batch size."""
    jobs, step, levels = measured.jobs, measured.step, levels or DEFAULT_LEVELS
    notes, warnings = list(measured.notes), list(measured.warnings)
    sizes, size_of = np.unique(jobs, return_inverse=True)
    each = measured.held / jobs
    # With one length of prompt, the tokens held are in step with the jobs.
    separable = any(np.ptp(np.log(each[jobs == n])) > np.log(_DIFFERENT_PROMPTS) for n in sizes)
    held = measured.held * separable
    if not separable:
        warnings.append(
            f"No batch size was measured with prompts of different lengths, so the steps are those "
            f"of jobs that hold about {each.mean():,.0f} tokens; give -npp several lengths."
        )

    def fit(*terms: Floats) -> tuple[Floats, Floats, float]:
        design = np.column_stack((*terms, held)) / step[:, None]
        scale = np.where(design.any(0), design.max(0), 1)
        weights = optimize.nnls(design / scale, np.ones(step.size))[0] / scale
        return weights, design @ weights * step, float(abs(design @ weights - 1).mean())

    weights, fitted, error = fit(np.ones(step.size), jobs)
    least = 1e-6 * step.min()  # A step must take some time.
    shape: dict[str, object]
    shape = {"step_time": rounded(max(weights[0], least)), "per_job": rounded(weights[1])}
    table = fit(np.eye(sizes.size)[size_of])
    if error > _GOOD and table[2] < _CLEARLY_BETTER * error:
        notes.append(
            f"A straight line misses the steps by {error:.0%} on average, so each batch size has "
            "a time of its own."
        )
        weights, fitted, error = table
        times = _at_every_level(sizes, np.maximum(weights[:-1], least), levels)
        shape = {"step_times": [rounded(time) for time in times]}
    if error > _POOR:
        warnings.append(
            f"The fit misses the steps by {error:.0%} on average. If the table has several models "
            "or cards, keep one with --where."
        )
    # A median, since the first batch of a run often includes warming up.
    costs = {"per_held": rounded(weights[-1]), "per_read": rounded(np.median(measured.reading))}
    reach = {"levels": levels, "measured_levels": min(int(sizes[-1]), levels)}
    server = Server.from_dict({"kind": "tokens", "memory": memory} | reach | shape | costs)
    if levels > sizes[-1]:
        notes.append(f"Steps with over {sizes[-1]:g} jobs are not measured but extrapolated.")
    return StepFit(server, measured, fitted, tuple(notes), tuple(warnings))


def _at_every_level(sizes: Floats, times: Floats, levels: int) -> Floats:
    """Straight lines between the measured sizes. The last goes on, unless it falls."""
    level = np.arange(1, levels + 1)
    slope = max((times[-1] - times[-2]) / (sizes[-1] - sizes[-2]), 0)
    return np.interp(level, sizes, times) + slope * np.maximum(level - sizes[-1], 0)
