"""What a learner with no model finds out first: the best static level, and the queue's scales.

Everything here comes from episodes of an environment, through Gymnasium's interface.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import count, islice
from typing import NamedTuple

import numpy as np

from sdlps_agents.aids.basic import Array, level_unit
from sdlps_agents.search.linear import KNOTS, SearchInputs, knots_around, pace_feature
from sdlps_gym import Event, TablePolicy
from sdlps_gym.engine.observation import feature_columns
from sdlps_gym.simulation.episodes import Episodes

_LEVELS_AT_ONCE, _FINALISTS = 16, 4
_SHORT_EPISODES, _LONG_EPISODES, _LONG = 16, 24, 10  # a long episode is this many short ones
# Ten times the length gives ten times the mean under overload, and 3.2 times at critical load.
_GROWING = 2.5
_TOLERABLE = 1.5  # times the best level's cost
_WATCHED_EPISODES, _MOST_STEPS, _STEPS_PER_LEVEL = 4, 200_000, 200
_KNOT_GAIN, _USUAL_GAIN = 2.0, 0.5
_RIDGE = 0.07  # an input that varies less than this is not magnified further


class Watched(NamedTuple):
    """Episodes side by side, as arrays by step and episode."""

    observations: Array
    durations: Array
    departed: Array


class Survey:
    """Tries static levels on common episodes of ``jobs`` arrivals, on the seeds from ``seed`` on.

    ``level`` is the best, with ``cost`` and ``mean_jobs``; those from ``lowest`` to ``highest`` did
    nearly as well. ``settles`` is False if even under the best level the queue grew with the
    episode. All that it is told is the ``threshold`` of the cost, if that has one.
    """

    def __init__(
        self,
        episodes: Episodes,
        features: Sequence[str],
        jobs: int,
        seed: int,
        threshold: int | None = None,
    ) -> None:
        self.threshold = threshold
        self._episodes, self._features, self._jobs = episodes, tuple(features), jobs
        self._seeds = count(seed)
        self.max_level = int(episodes.env.action_space.n) - 1  # type: ignore[attr-defined]

        self._short_means: dict[int, float] = {}
        costs = self._screen()
        finalists = sorted(costs, key=costs.__getitem__)[:_FINALISTS]
        seeds = list(islice(self._seeds, _LONG_EPISODES))
        long_costs, means, self.arrival_rate = self._try(finalists, seeds, _LONG * jobs)
        best = long_costs.argmin()
        self.level, self.mean_jobs = finalists[best], float(means[best])
        self.cost = float(long_costs[best])
        self.settles = self.mean_jobs < _GROWING * self._short_means[self.level]
        poor = [level for level, cost in costs.items() if cost > _TOLERABLE * costs[self.level]]
        below = max((level for level in poor if level < self.level), default=0)
        above = min((level for level in poor if level > self.level), default=np.inf)
        tolerable = [level for level in costs if below < level < above]
        self.lowest, self.highest = min(tolerable), max(tolerable)

    def _try(
        self, levels: Sequence[int], seeds: Sequence[int], jobs: int
    ) -> tuple[Array, Array, float]:
        """Each level's cost and mean number of jobs, and the arrival rate."""
        tables = [TablePolicy.static(level, self.max_level) for level in levels]
        meters = self._episodes.measure(tables, seeds, jobs)
        (totals, weights), times = self._episodes.totals(meters), meters["time"]
        means = meters["job_time"].sum(1) / times.sum(1)
        return totals.sum(1) / weights.sum(1), means, float(jobs / times[0].mean())

    def _screen(self) -> dict[int, float]:
        """The costs of the levels that a search from coarse to fine tries on short episodes."""
        seeds, low, high = list(islice(self._seeds, _SHORT_EPISODES)), 1, self.max_level
        costs: dict[int, float] = {}
        while True:
            spacing = np.linspace if high < low + _LEVELS_AT_ONCE else np.geomspace
            grid = set(spacing(low, high, _LEVELS_AT_ONCE).round().astype(int).tolist())
            if not (levels := sorted(grid - costs.keys())):
                return costs
            found, means, _ = self._try(levels, seeds, self._jobs)
            costs |= zip(levels, found.tolist(), strict=True)
            self._short_means |= zip(levels, means.tolist(), strict=True)
            best = min(costs, key=costs.__getitem__)
            low = max((level for level in costs if level < best), default=best)
            high = min((level for level in costs if level > best), default=best)

    @cached_property
    def _watched(self) -> Watched:
        """Episodes under levels that are drawn, now and then, from around the best one."""
        env, steps, rows = self._episodes.env, min(2 * self._jobs, _MOST_STEPS), []
        for seed in islice(self._seeds, _WATCHED_EPISODES):
            offsets = np.random.default_rng(seed).normal(size=steps // _STEPS_PER_LEVEL + 1)
            levels = self.level + offsets * level_unit(self.level)
            env.reset(seed=seed)
            for level in levels.round().clip(1, self.max_level).repeat(_STEPS_PER_LEVEL)[:steps]:
                observation, _, _, _, info = env.step(int(level))
                rows.append((observation, info["duration"], info["event"] == Event.DEPARTURE))
        self._episodes.steps += len(rows)
        columns = (np.array(column) for column in zip(*rows, strict=True))
        return Watched(*(np.stack(np.split(c, _WATCHED_EPISODES), axis=1) for c in columns))

    @cached_property
    def _sizes(self) -> Array:
        """The coefficients of Z and Q in the workload proxy."""
        seen = self._watched.observations[..., :3].reshape(-1, 3).astype(float)
        return np.linalg.lstsq(seen[:, :2], seen[:, 2])[0]

    @property
    def mean_size(self) -> float:
        """As the workload proxy shows it."""
        return float(self._sizes[1])

    @property
    def mean_residual_size(self) -> float:
        """As the proxy shows it; if no job was ever seen in service, the least that it can be."""
        return max(float(self._sizes[0]), self.mean_size / 2)

    def _paces(self) -> list[float]:
        """The usual speed or rate of completions by level: a smooth fit to what was watched."""
        seen, durations, departed = (part.reshape(-1, *part.shape[2:]) for part in self._watched)
        feature, serving = pace_feature(self._features), seen[:, 0].astype(int)
        if feature == "speed":
            column = feature_columns(self._features, self.max_level)[feature].start
            totals, exposures = np.bincount(serving, seen[:, column]), np.bincount(serving)
        else:
            during = serving + departed
            totals, exposures = np.bincount(during, departed), np.bincount(during, durations)
        levels = np.flatnonzero((totals > 0) & (exposures > 0))
        if feature is None or not levels.size:
            return [0.0] + [1.0] * self.max_level
        paces, weights = totals[levels] / exposures[levels], totals[levels] ** 0.25
        fit = np.polyfit(np.log(levels), np.log(paces), min(2, len(levels) - 1), w=weights)
        everywhere = np.arange(1, self.max_level + 1).clip(levels[0], levels[-1])
        return [0.0, *np.exp(np.polyval(fit, np.log(everywhere))).tolist()]

    @cached_property
    def search_inputs(self) -> SearchInputs:
        """A linear policy's inputs, centred and whitened over the decisions that were watched.

        The bounded inputs are so alike that a search over them would crawl along a narrow valley.
        """
        scales = self.mean_jobs, 1 / self.arrival_rate, self.mean_size, self.mean_residual_size
        plain = SearchInputs(self._features, self.max_level, self.level, *scales, self._paces())
        state, rows = None, []
        for observations in self._watched.observations:
            values, state = plain.read(observations, state)
            rows.append(values[:, 1:])
        serving, waiting = self._watched.observations[..., :2].transpose(2, 0, 1)
        close = (waiting > 0) & (np.abs(serving + 0.5 - self.level) < 2 * plain.unit)
        chosen = close if close.sum() > plain.count else waiting > 0
        # A decision matters in proportion to the queue that waits on it.
        values, stakes = np.array(rows)[chosen], waiting[chosen]
        spreads, axes = np.linalg.eigh(np.cov(values.T, bias=True, aweights=stakes))
        whitening = axes / np.sqrt(spreads + _RIDGE**2) @ axes.T
        mixing = np.eye(plain.count)
        mixing[1:] = np.column_stack((-whitening @ np.average(values, 0, stakes), whitening))
        # However many inputs there are, the same noise in each weight then moves the level as far.
        mixing /= plain.count**0.5
        if self.threshold is None:
            return replace(plain, mixing=mixing.tolist())
        # The knots are apart already, and the watched episodes seldom reach them.
        both = _KNOT_GAIN * np.eye(plain.count + KNOTS)
        both[: plain.count, : plain.count] = _USUAL_GAIN * mixing
        return replace(plain, mixing=both.tolist(), knots=knots_around(self.threshold))
