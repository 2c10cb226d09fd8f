"""The shipped agents for all servers in a gate: batches, quiet nights, surges and outages."""

import asyncio
from functools import cache

import numpy as np
import pytest
from services import PEAK, Service
from virtual_time import run

from sdlps_agents import load_generalist

OBJECTIVES = "jobs", "missed"


@pytest.fixture(scope="module", params=OBJECTIVES)
def batch_paces(request):
    async def play(seed):
        service, paces = Service(load_generalist(256, request.param), seed, max_waiting=5000), []
        for _ in range(3):
            await asyncio.sleep(3600)
            paces.append((await service.offer(1500, 0))[1])
        return paces

    return np.array([run(play(seed)) for seed in range(3)])


def test_batches_after_idle_spells_take_under_twice_the_least_time(batch_paces):
    assert batch_paces.min() > PEAK / 2


@pytest.mark.xfail(reason="both agents fall short, as the guide says", strict=True)
def test_batches_drain_near_the_peak_speed(batch_paces):
    assert batch_paces.min() > 0.75 * PEAK


@cache
def mornings(objective, night):
    """By seed, the shares answered of the first calls after so many quiet ones, and of the next."""

    async def play(seed):
        service = Service(load_generalist(256, objective), seed, max_waiting=30, order="newest")
        await service.offer(night, 0.01)
        return [(await service.offer(1500, 560))[0] for _ in range(2)]

    return np.array([run(play(seed)) for seed in range(3)])


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("night", [300, 2000])
def test_a_gate_recovers_from_a_quiet_night(objective, night):
    assert mornings(objective, night)[:, 1].min() > 0.97


LATE = pytest.mark.xfail(reason="it refuses about 4% of the first calls", strict=True)


@pytest.mark.parametrize(
    ("objective", "night"),
    [pytest.param("jobs", 300, marks=LATE), ("jobs", 2000), ("missed", 300), ("missed", 2000)],
)
def test_a_gate_is_ready_at_once_after_a_quiet_night(objective, night):
    assert mornings(objective, night)[:, 0].min() > 0.97


@cache
def surge_and_outage(objective):
    """By seed, the answers a second in a surge, and two shares answered after an outage."""

    async def play(seed):
        service = Service(load_generalist(256, objective), seed, max_waiting=30, order="newest")
        pace = await service.surge(3000)
        service.failing = 1.0
        await service.offer(300, 560)
        service.failing = 0.0
        return pace, *[(await service.offer(1500, 560))[0] for _ in range(2)]

    return np.array([run(play(seed)) for seed in range(3)])


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_gate_keeps_over_half_of_the_peak_speed_in_a_surge(objective):
    assert surge_and_outage(objective)[:, 0].min() > PEAK / 2


@pytest.mark.xfail(reason="both agents fall short, as the guide says", strict=True)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_gate_holds_near_the_peak_speed_in_a_surge(objective):
    assert surge_and_outage(objective)[:, 0].min() > 0.75 * PEAK


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_gate_recovers_from_a_surge_and_an_outage(objective):
    assert surge_and_outage(objective)[:, 2].min() > 0.97


@pytest.mark.xfail(reason="on one seed it refuses about 5% of the first calls", strict=True)
@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_gate_is_ready_at_once_after_an_outage(objective):
    assert surge_and_outage(objective)[:, 1].min() > 0.97
