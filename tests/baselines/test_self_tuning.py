"""The self-tuning limiter as a whole."""

from sdlps_baselines import make_baseline
from sdlps_baselines.hindsight import best_in_hindsight
from sdlps_gym.simulation.episodes import CompiledEpisodes


def test_from_a_cold_start_it_nears_the_best_static_level():
    episodes = CompiledEpisodes("database", ["completions"])
    job_time, time = episodes.play([make_baseline("self-tuning", "database")], [0], 50_000)
    best = best_in_hindsight(episodes.env.scenario, 0, 50_000)
    assert job_time / time < 1.25 * best.mean_jobs
