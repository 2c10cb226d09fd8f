"""Learned and designed policies in a gate, on a server that obeys the model and on another."""

from pathlib import Path

import numpy as np
import pytest
from services import PEAK, Service, SharingService
from virtual_time import run

from sdlps_agents import load_generalist
from sdlps_baselines import Envoy, SelfTuning
from sdlps_gym import TablePolicy

GUIDE = Path(__file__).parents[3] / "docs" / "guides" / "a-real-server.md"
POLICIES = {
    "Level 8, the curve's peak": lambda: TablePolicy.static(8, 256),
    "`self-tuning`": lambda: SelfTuning(highest=256).policy(),
    "The same, `highest=32`": lambda: SelfTuning(highest=32).policy(),
    "`generalist` for `jobs`": lambda: load_generalist(256, "jobs"),
    "`generalist` for `missed`": lambda: load_generalist(256, "missed"),
    "`envoy`": lambda: Envoy(highest=256).policy(),
    "Level 256": lambda: TablePolicy.static(256, 256),
}


async def batch(kind, label, seed, calls):
    return (await kind(POLICIES[label](), seed, max_waiting=calls).offer(calls, 0))[1] / PEAK


async def surge(kind, label, seed, calls):
    service = kind(POLICIES[label](), seed, max_waiting=30, order="newest")
    return await service.surge(calls) / PEAK


@pytest.mark.parametrize("kind", [SharingService, Service])
def test_self_tuning_holds_near_the_peak_speed_in_a_surge(kind):
    assert min(run(surge(kind, "`self-tuning`", seed, 3000)) for seed in range(3)) > 0.75


@pytest.mark.long
@pytest.mark.parametrize("label", POLICIES)
def test_the_guide_s_table_is_what_a_gate_gives(label):
    shares = [
        100 * np.array([run(play(kind, label, seed, calls)) for seed in range(5)])
        for kind in (SharingService, Service)
        for play, calls in ((batch, 1500), (batch, 15_000), (surge, 10_000))
    ]
    row = " | ".join([label, *(f"{min(each):.0f} to {max(each):.0f}" for each in shares)])
    print(f"| {row} |")
    assert f"| {row} |" in GUIDE.read_text(encoding="utf-8").splitlines()
