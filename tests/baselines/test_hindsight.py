"""The search for the best static level in hindsight, against trying every level."""

import pytest

from sdlps_baselines.hindsight import best_in_hindsight
from sdlps_gym import TablePolicy, random_server, seeds
from sdlps_gym.simulation.episodes import CompiledEpisodes


@pytest.mark.parametrize("changing", [False, True])
@pytest.mark.parametrize("number", range(4))
def test_the_search_finds_what_trying_every_level_does(number, changing):
    server = random_server(seeds.derive("tuning", number), changing)
    tables = [TablePolicy.static(level, 256) for level in range(1, 257)]
    job_time, time = CompiledEpisodes(server).play(tables, [3], 10_000)
    costs, found = (job_time / time).ravel(), best_in_hindsight(server, 3, 10_000)
    assert found.mean_jobs == costs[found.level - 1] == pytest.approx(costs.min(), rel=1e-3)
