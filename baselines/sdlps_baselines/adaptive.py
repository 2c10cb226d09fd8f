"""The diffusion policy for the load and size variability that have lately been seen."""

import math
from itertools import product

import numpy as np

from sdlps_baselines.diffusion import solve_diffusion
from sdlps_baselines.diffusion.problem import supposed_problem
from sdlps_baselines.tuning import best_of
from sdlps_gym import CompiledPolicy, Scenario, compile_rule, load_scenario
from sdlps_gym.compiling.fields import Fields, Rest, SeenLastEvent, pack
from sdlps_gym.model.spec import FieldError, whole_number
from sdlps_gym.scenarios.catalog import ScenarioLike
from sdlps_gym.simulation.stability import require_stable_level

# The control problem is solved in advance on this grid, and the rule takes the nearest solution.
_LOADS, _SCVS, _POINTS = 10, 9, 192  # loads 0.05 to 0.95; 1 + SCV from 1.19 to 304, doubling
_SCV_SHIFT = 0.25  # keeps the first SCV above zero
_REACH = 100_000.0  # the largest tabulated workload, in mean residual sizes
_SIZE_WINDOW = 2000  # jobs; the second moment needs many
_RATE_WINDOWS = (20, 100, 500)


class _Settings(Fields):
    peak_rate: float
    max_level: float
    time_window: float
    spacing: float  # of the logarithms of the tabulated workloads
    curves: Rest  # by load, then by SCV, then by workload


class _Memory(Fields):
    rate: float
    mean: float  # of the sizes, as is the mean square
    square: float


@compile_rule
def _rule(settings: _Settings, memory: _Memory, seen: SeenLastEvent) -> int:
    duration, size = seen.duration, seen.size
    memory.rate *= math.exp(-duration / settings.time_window)
    if size >= 0:
        memory.mean += (size - memory.mean) / _SIZE_WINDOW
        memory.square += (size * size - memory.square) / _SIZE_WINDOW
    else:
        memory.rate += 1 / settings.time_window
    serving, waiting = int(seen.serving), int(seen.waiting)
    if waiting == 0:
        return serving

    spread = min(max(memory.square / memory.mean**2, 1.0), 1e9)  # 1 + SCV, or 2 m_e / m
    load = memory.rate * memory.mean / settings.peak_rate
    row = int(min(load * _LOADS, _LOADS - 1))
    column = max(min(int(math.log2(spread) - _SCV_SHIFT + 0.5), _SCVS - 1), 0)
    curve = (row * _SCVS + column) * _POINTS
    while waiting > 0 and serving < settings.max_level:
        workload = min(serving + 1 + (waiting - 1) * 2 / spread, _REACH)
        place = min(math.log(workload) / settings.spacing, _POINTS - 1.000001)
        below, above = settings.curves[curve + int(place)], settings.curves[curve + int(place) + 1]
        # The curves hold log k against log w, so that k = w / m_e interpolates exactly.
        if math.exp(below + (place - int(place)) * (above - below)) < serving + 0.5:
            break
        serving, waiting = serving + 1, waiting - 1
    return serving


def _curves(scenario: Scenario) -> np.ndarray:
    workloads = np.geomspace(1, _REACH, _POINTS)
    curves = []
    for row, column in product(range(_LOADS), range(_SCVS)):
        load, size_scv = (row + 0.5) / _LOADS, 2 ** (column + _SCV_SHIFT) - 1
        # Bursts are met as changes of load, so the arrivals' SCV is that of the gaps alone.
        model = supposed_problem(scenario, load, scenario.arrival_scv, size_scv)
        curves.append(solve_diffusion(model).level(workloads * model.mean_residual_size))
    return np.log(np.maximum(curves, 1e-3)).ravel()


def adaptive_diffusion_policy(scenario: ScenarioLike, window: int | None = None) -> CompiledPolicy:
    """The diffusion policy for running estimates of the load and of the sizes' SCV.

    The arrival rate is averaged over about ``window`` mean interarrival times, which is tuned by
    simulation if not given. Estimates start at the long-run values, and overload counts as a load
    of 0.95.
    """
    queue = load_scenario(scenario).for_training()
    require_stable_level(queue, "diffusion-adaptive")
    if queue.server.memory:
        problem = "would take the readings and evictions of this server for arrivals"
        raise FieldError("diffusion-adaptive", f"{problem}; use diffusion-tuned")
    windows = _RATE_WINDOWS if window is None else (whole_number("window", window, 1),)
    fixed = {"peak_rate": queue.rates.max(), "max_level": queue.max_level, "curves": _curves(queue)}
    spacing = math.log(_REACH) / (_POINTS - 1)
    square = 2 * queue.mean_size * queue.mean_residual_size
    memory = pack(_Memory, rate=queue.arrival_rate, mean=queue.mean_size, square=square)
    policies = []
    for gaps in windows:
        settings = pack(_Settings, time_window=gaps / queue.arrival_rate, spacing=spacing, **fixed)
        note = (
            f"Takes the load of the last {gaps} or so arrivals to be lasting, and the arrivals' "
            "SCV to be that of the scenario's gaps."
        )
        policies.append(CompiledPolicy(_rule, settings, memory, ["last_event"], note))
    return best_of(queue, policies) if window is None else policies[0]
