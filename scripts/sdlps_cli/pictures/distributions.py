"""The long-run distributions of the number of jobs and of sojourn times, as tails."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator
from numpy.typing import NDArray

from sdlps_baselines import static_distribution
from sdlps_baselines.evaluation import exactly
from sdlps_baselines.exact import evaluate_exact, exact_jobs_distribution
from sdlps_cli.formatting import cost_text, with_interval
from sdlps_cli.pictures.panels import with_unit
from sdlps_gym import Evaluation, Scenario
from sdlps_gym.arrays import Floats
from sdlps_gym.policies.resolving import Resolved
from sdlps_gym.simulation.estimates import share_estimates
from sdlps_gym.simulation.plans import make_plan
from sdlps_gym.simulation.recordings import simulate_distributions
from sdlps_gym.simulation.summary import SHORT_RUN

_QUICK, _SLOW = (2_000_000, 20), (100_000, 10)  # jobs, and replications
_RAREST = 1e-4  # the lowest share that is drawn
_FAR_APART = 8  # Tails that end so many times apart get a logarithmic axis.


class Tail(NamedTuple):
    """The share beyond each point, and the half width of its 95% interval."""

    points: Floats
    shares: Floats
    half_widths: Floats


class LongRun(NamedTuple):
    """A policy's figures and tails. An unstable policy has no tails."""

    found: Evaluation
    jobs: Tail | None = None
    sojourns: Tail | None = None
    predicted: Tail | None = None  # by the paper, for a static level
    remark: str = ""


def long_run(scenario: Scenario, twin: Scenario | None, policy: Resolved, seed: int) -> LongRun:
    """From a run that is as long as is quick, and for the jobs from an exact method if one applies.

    ``twin`` is the scenario as the paper's model has it.
    """
    jobs, replications = _QUICK if policy.memoryless or policy.compiled else _SLOW
    run = simulate_distributions(make_plan(scenario, jobs, seed, replications), policy)
    found = run.evaluation
    if not found.stable:
        return LongRun(found, remark="unstable")
    by_jobs = _tail(np.arange(run.time_with.shape[1]), run.time_with)
    sojourns = _tail(run.sojourn_edges[1:], run.sojourns) if run.sojourns.any() else None
    remark = "short run" * (SHORT_RUN in found.note)
    # Behind a line, an exact law may hold a collapse that the simulated sojourn times do not.
    if scenario.is_markov and (exact := exactly(evaluate_exact, scenario, policy)) and exact.stable:
        shares = exact_jobs_distribution(scenario, policy)
        found, by_jobs = exact, _tail(np.arange(len(shares)), shares[None])
    return LongRun(found, by_jobs, sojourns, _predicted(twin, policy, by_jobs), remark)


def _tail(points: NDArray[Any], histograms: NDArray[Any]) -> Tail:
    """From a histogram for each replication, whose bins end at these points."""
    within = np.cumsum(histograms[:, ::-1], axis=1)[:, ::-1]
    shares, half_widths = share_estimates(within - histograms, within[:, 0])
    drawn = slice(np.count_nonzero(shares >= _RAREST) + 1)
    return Tail(points[drawn], shares[drawn], half_widths[drawn])


def _predicted(twin: Scenario | None, policy: Resolved, measured: Tail) -> Tail | None:
    level = policy.static_level
    if twin is None or twin.line or level is None or level not in twin.stable_levels:
        return None
    shares = static_distribution(twin, level).at_least(measured.points + 1)
    return Tail(measured.points, shares, np.zeros(len(shares)))


def draw_distributions(
    pair: Sequence[Axes], scenario: Scenario, runs: Sequence[tuple[str, LongRun]]
) -> None:
    """The tails of the jobs and of the sojourn times, from each policy's colour and long run."""
    left, right = pair
    for place, (colour, run) in enumerate(runs):
        width = 1.3 + 0.35 * (len(runs) - 1 - place)  # Policies that agree do not hide each other.
        _draw(left, run.jobs, colour, width)
        _draw(right, run.sojourns, colour, width)
        left.plot([], [], color=colour, label=_figures(scenario, run))
        if run.predicted:
            left.plot(*run.predicted[:2], color="0.1", gapcolor=colour, ls="--", lw=1.6, zorder=3)
    if any(run.predicted for _, run in runs):
        left.plot([], [], color="0.1", ls="--", lw=1, label="the paper's prediction")
    if (threshold := scenario.cost.threshold) is not None:
        left.axvline(threshold, color="0.6", lw=0.8, ls=":")
    title = "" if scenario.cost.is_mean else f"{scenario.cost.name}; "
    left.legend(fontsize="small", title=f"{title}mean jobs", title_fontsize="small")
    left.set(title="The distribution of jobs", xlabel="jobs in the system")
    left.set(ylabel="share of time with more")
    left.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    answered = " of answered jobs" if scenario.can_miss else ""
    right.set(title=f"The distribution of sojourn times{answered}")
    right.set(xlabel=with_unit("sojourn time", scenario.time_unit))
    right.set(ylabel="share of jobs that stay longer")
    _scale(left, [run.jobs for _, run in runs])
    _scale(right, [run.sojourns for _, run in runs])


def _figures(scenario: Scenario, run: LongRun) -> str:
    parts = []
    if not scenario.cost.is_mean and (cost := run.found.estimate("cost")):
        parts.append(cost_text(scenario.cost, *cost))
    if jobs := run.found.estimate("mean_jobs"):
        parts.append(with_interval(*jobs))
    return "; ".join(filter(None, (*parts, run.remark)))


def _draw(axes: Axes, tail: Tail | None, colour: str, width: float) -> None:
    if tail:
        points, shares, half_widths = tail
        axes.plot(points, shares, color=colour, lw=width)
        band = (shares - half_widths).clip(_RAREST / 10), shares + half_widths
        axes.fill_between(points, *band, color=colour, alpha=0.15, lw=0)


def _scale(axes: Axes, tails: Sequence[Tail | None]) -> None:
    ends = [tail.points[-1] or 1 for tail in tails if tail] or [1]
    plain = FuncFormatter(lambda value, _: f"{value:,.10g}")
    if max(ends) > _FAR_APART * min(ends):
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(min(ends) / 100)))
        axes.xaxis.set_major_formatter(plain)
    axes.set(yscale="log", ylim=(_RAREST, 1.3), xlim=(0, 1.02 * max(ends)))
    axes.yaxis.set(major_formatter=plain, minor_locator=NullLocator())
    axes.grid()
