"""The numbers behind the paper's table and figures, as plain data."""

from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import numpy as np

from sdlps_baselines.diffusion import (
    DiffusionProblem,
    diffusion_policy,
    literal_rule_tables,
    solve_diffusion,
    stationary_law,
)
from sdlps_baselines.exact import EventTables, evaluate_exact, solve_optimal
from sdlps_baselines.scaling import scaled_scenario
from sdlps_baselines.static import approximate_mean_jobs, best_static_level
from sdlps_gym import Evaluation, Scenario, TablePolicy, load_scenario, paired_difference, simulate

Record = dict[str, Any]
Simulator = Callable[[Scenario, int], Evaluation]

FORMAT, VERSION = "sdlps-reproduction", 1

_PUBLISHED = {  # Table 1 by size SCV and arrival rate: optimal, diffusion, and the gap in percent
    (4, 0.7): (1.739, 1.744, 0.29),
    (4, 0.8): (2.854, 2.885, 1.09),
    (4, 0.9): (4.873, 4.893, 0.41),
    (19, 0.7): (2.90, 2.94, 1.38),
    (19, 0.8): (6.51, 6.63, 1.84),
    (19, 0.9): (14.24, 14.33, 1.01),
}
_SWEPT = ("paper-scv19-0.7", "paper-scv19-0.8", "paper-scv19-0.9")
_DISTRIBUTIONS = ("hyperexponential", "lognormal", "weibull")
_WORST_SHOWN = 3  # times the formula's least; worse levels are too near instability to simulate
_HUMP = "1 - (k - 5)^2 / 30"
_SCALED, _SCALED_DISTRIBUTION = "paper-scv4-0.8", "lognormal"
# The exact chain, and the time that a simulation needs to settle, grow fast with the scale.
_FORMULA_SCALES, _SCALES, _OPTIMAL_SCALES = (1, 2, 4, 8, 16, 32, 64), (1, 2, 4, 8), (1, 2, 4)


def compute(jobs: int, seed: int, progress: Callable[[int, int], None]) -> Record:
    """Everything that ``sdlps reproduce`` shows. Each simulated point has ``jobs`` jobs."""
    total = len(_DISTRIBUTIONS) * sum(len(_shown_levels(name)) for name in _SWEPT)
    total += len(_SCALES)
    done = 0

    def simulate_level(scenario: Scenario, level: int) -> Evaluation:
        nonlocal done
        policy = TablePolicy.static(level, scenario.max_level)
        evaluation = simulate(scenario, policy, jobs=jobs, seed=seed)
        done += 1
        progress(done, total)
        return evaluation

    return {
        "format": FORMAT,
        "version": VERSION,
        "release": version("sdlps-gym"),
        "jobs": jobs,
        "seed": seed,
        "choices": (
            "The paper names neither its size distributions nor its hump. These are ours: "
            f"{', '.join(_DISTRIBUTIONS)}; and the drift {_HUMP}."
        ),
        "static_levels": [_static_sweep(name, simulate_level) for name in _SWEPT],
        "table": [_table_row(*case) for case in _PUBLISHED],
        "rate_curve": load_scenario(_SCALED).rates[1:].tolist(),
        "hump": _hump(),
        "algorithms": _algorithms(),
        "scaling": _scaling(simulate_level),
    }


def _diffusion_mean_jobs(scenario: Scenario) -> float:
    mean_jobs = evaluate_exact(scenario, diffusion_policy(scenario)).mean_jobs
    assert mean_jobs is not None  # Under a long queue the policy holds the fastest level.
    return mean_jobs


def _table_row(size_scv: int, arrival_rate: float) -> Record:
    scenario = load_scenario(f"paper-scv{size_scv}-{arrival_rate}")
    optimal, diffusion = solve_optimal(scenario).mean_jobs, _diffusion_mean_jobs(scenario)
    level, published = best_static_level(scenario), _PUBLISHED[size_scv, arrival_rate]
    return {
        "size_scv": size_scv,
        "arrival_rate": arrival_rate,
        "published": dict(zip(("optimal", "diffusion", "gap_percent"), published, strict=True)),
        "optimal": optimal,
        "diffusion": diffusion,
        "gap_percent": 100 * (diffusion / optimal - 1),
        "literal": evaluate_exact(scenario, EventTables(*literal_rule_tables(scenario))).mean_jobs,
        "static_level": level,
        "static": approximate_mean_jobs(scenario, level),
    }


def _shown_levels(name: str) -> list[int]:
    most = _WORST_SHOWN * approximate_mean_jobs(name, best_static_level(name))
    return [k for k in load_scenario(name).stable_levels if approximate_mean_jobs(name, k) <= most]


def _means(runs: list[Evaluation]) -> Record:
    return {key: [getattr(run, key) for run in runs] for key in ("mean_jobs", "half_width")}


def _static_sweep(name: str, simulate_level: Simulator) -> Record:
    scenario, levels = load_scenario(name), _shown_levels(name)
    simulated = {}
    for distribution in _DISTRIBUTIONS:
        varied = scenario.replace({"sizes.distribution": distribution})
        runs = [simulate_level(varied, level) for level in levels]
        best = int(np.argmin(_means(runs)["mean_jobs"]))
        gaps = [paired_difference(run, runs[best]) for run in runs]
        ties = [k for k, gap in zip(levels, gaps, strict=True) if gap.value <= gap.half_width]
        ties.remove(levels[best])
        simulated[distribution] = _means(runs) | {"best_level": levels[best], "tied_levels": ties}
    return {
        "arrival_rate": scenario.arrival_rate,
        "size_scv": scenario.size_scv,
        "levels": levels,
        "formula": {
            "mean_jobs": [approximate_mean_jobs(scenario, level) for level in levels],
            "best_level": best_static_level(scenario),
        },
        "simulated": simulated,
    }


def _hump() -> Record:
    def drift(level: Any) -> Any:
        return 1 - (level - 5) ** 2 / 30

    policies = []
    for scv, most_work in ((10, 150), (0.3, 10)):
        problem = DiffusionProblem(drift=drift, max_level=10, arrival_scv=scv, size_scv=scv)
        solution, work = solve_diffusion(problem), np.linspace(0, most_work, 401)
        chosen = solution.level(work)
        jobs = problem.jobs(work, chosen)
        policies.append({"scv": scv, "jobs": jobs.tolist(), "level": chosen.tolist()})
    levels = np.linspace(0, 10, 101)
    return {
        "formula": _HUMP,
        "level": levels.tolist(),
        "drift": drift(levels).tolist(),
        "policies": policies,
    }


def _algorithms() -> Record:
    name = _SWEPT[1]
    newton, bisection = solve_diffusion(name), solve_diffusion(name, "bisection")
    return {
        "scenario": name,
        "average_cost": newton.average_cost,
        "newton": list(newton.iterates),
        "bisection": list(bisection.iterates),
    }


def _scaling(simulate_level: Simulator) -> Record:
    """Mean jobs here are those of the scaled systems, not yet divided by the scale."""
    scenario, level = load_scenario(_SCALED), best_static_level(_SCALED)
    varied = scenario.replace({"sizes.distribution": _SCALED_DISTRIBUTION})
    runs = [simulate_level(scaled_scenario(varied, r), r * level) for r in _SCALES]

    def exact(scales: tuple[int, ...], mean_jobs: Callable[[Scenario, int], Any]) -> Record:
        means = [mean_jobs(scaled_scenario(scenario, r), r) for r in scales]
        return {"scales": list(scales), "mean_jobs": means}

    static = exact(_FORMULA_SCALES, lambda system, r: approximate_mean_jobs(system, r * level))
    diffusion = exact(_SCALES, lambda system, _: _diffusion_mean_jobs(system))
    optimal = exact(_OPTIMAL_SCALES, lambda system, _: solve_optimal(system).mean_jobs)
    return {
        "scenario": _SCALED,
        "static": {
            "level": level,
            "limit": stationary_law(scenario, level).mean_jobs,
            "series": {
                "H*": static,
                _SCALED_DISTRIBUTION: {"scales": list(_SCALES)} | _means(runs),
            },
        },
        "dynamic": {
            "limit": solve_diffusion(scenario).average_cost,
            "series": {"diffusion policy": diffusion, "optimum": optimal},
        },
    }
