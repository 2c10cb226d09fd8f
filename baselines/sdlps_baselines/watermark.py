"""vLLM's watermark, for jobs that hold memory: admit one only if some memory would stay free."""

from typing import Any

import numpy as np

from sdlps_baselines.tuning import coarse_to_fine
from sdlps_gym import CompiledPolicy, InputError, Scenario, compile_rule, load_scenario
from sdlps_gym.compiling.fields import Fields, Seen, pack
from sdlps_gym.model.spec import FieldError, require_number
from sdlps_gym.scenarios.catalog import ScenarioLike

_THOUSANDTHS = np.r_[0:60:5, 60:200:10, 200:501:25]  # the shares that tuning chooses from


class _Settings(Fields):
    share: float
    level: float


class _Seen(Seen):
    free: float
    needed: float  # by the next job in line


@compile_rule
def _rule(settings: _Settings, memory: Any, seen: _Seen) -> int:
    return int(min(seen.serving + (seen.free - seen.needed >= settings.share), settings.level))


class WatermarkPolicy(CompiledPolicy):
    """vLLM's rule: admit the next job if the share ``watermark`` of the memory would stay free.

    An empty server takes any job, and no more than ``level`` jobs are ever in service.
    """

    def __init__(self, watermark: float, level: int) -> None:
        require_number("watermark", watermark, positive=False)
        if watermark >= 1:
            raise FieldError("watermark", f"must be a share below 1, such as 0.03, not {watermark}")
        self.watermark = watermark
        note = f"Admits a job if {100 * watermark:g}% of the memory would stay free."
        settings = pack(_Settings, share=watermark, level=level)
        super().__init__(_rule, settings, [0.0], ["memory"], note, level, idle_features=None)


def watermark_policy(scenario: ScenarioLike, watermark: float | None = None) -> WatermarkPolicy:
    """The ``WatermarkPolicy`` for a ``tokens`` server. With no ``watermark``, it is tuned."""
    queue = load_scenario(scenario).for_training()
    if not queue.server.memory:
        raise InputError(f"watermark: needs jobs that hold memory, and {queue.name} has none")
    return _tuned(queue) if watermark is None else WatermarkPolicy(watermark, queue.max_level)


def _tuned(scenario: Scenario) -> WatermarkPolicy:
    def policy(thousandths: int) -> WatermarkPolicy:
        return WatermarkPolicy(thousandths / 1000, scenario.max_level)

    best = coarse_to_fine(scenario, _THOUSANDTHS, policy)
    if best is None:
        raise InputError(f"watermark-tuned: no watermark carries the load of {scenario.name}")
    chosen = policy(best)
    chosen.note += " That share was tuned by simulation."
    return chosen
