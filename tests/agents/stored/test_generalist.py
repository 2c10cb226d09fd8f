"""The shipped agents for all servers: on servers, and with none of the heavy imports."""

import subprocess
import sys

import numpy as np
import pytest

from sdlps_agents import load_generalist, resolve_settings
from sdlps_baselines.hindsight import best_in_hindsight
from sdlps_cli.policies import resolve_policy
from sdlps_gym import InputError, load_scenario, random_server, seeds, surging_server
from sdlps_gym.simulation.episodes import CompiledEpisodes

OBJECTIVES = {"jobs": "unseen", "missed": "overload"}


@pytest.mark.parametrize(("objective", "suite"), OBJECTIVES.items())
def test_each_objective_has_an_agent_from_todays_preset(objective, suite):
    agent = load_generalist(highest=40, objective=objective)
    assert agent.finished and agent.settings == resolve_settings(suite)
    assert (agent.max_level, agent.features, agent.objective) == (40, ("completions",), objective)


def test_shipped_agents_load_and_run_a_gate_without_the_heavy_libraries():
    code = (
        "import sys; sys.modules.update(dict.fromkeys(['torch', 'stable_baselines3', 'scipy']));"
        "import sdlps_agents as a; from sdlps_gym.live import Gate; a.load_pretrained('bursty');"
        "print(Gate(a.load_generalist(highest=1)).level)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "1\n"


def test_the_name_takes_the_scenarios_objective_and_levels():
    database = load_scenario("database")
    agent = resolve_policy("generalist", database)
    assert (agent.objective, agent.max_level) == ("jobs", database.max_level)
    assert resolve_policy("generalist", surging_server(0)).objective == "missed"
    assert resolve_policy("generalist,objective=missed", database).objective == "missed"
    for name in ("generalist,objective=speed", "generalist,hold=true"):
        with pytest.raises(InputError, match="is unknown"):
            resolve_policy(name, database)


@pytest.mark.parametrize("highest", [0, 5000, 2.5, None])
def test_a_bad_highest_level_is_refused(highest):
    with pytest.raises(InputError, match=r"^highest: "):
        load_generalist(highest)


@pytest.mark.parametrize("changing", [False, True])
def test_it_is_mostly_near_the_best_level_in_hindsight(changing):
    agent, scores = load_generalist(256), []
    for seed in (seeds.derive("validation", 1000 + i) for i in range(5)):
        server = random_server(seed, changing)
        job_time, time = CompiledEpisodes(server, agent.features).play([agent], [seed], 30_000)
        scores.append((job_time / time).item() / best_in_hindsight(server, seed, 30_000).mean_jobs)
    assert np.median(scores) < 1.2  # The suites measure the worst cases, on far longer runs.
