"""``sdlps train unseen`` and ``overload``: one agent for all servers."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch

from sdlps_agents import Agent, Generalist, load_agent, resolve_settings, train
from sdlps_agents.learners.networks import build_network
from sdlps_agents.training.generalist import GeneralistRecipe
from sdlps_gym import InputError, SdLPSUnseenEnv, load_scenario, random_server, simulate
from sdlps_gym.engine.unseen.view import LOSS_COLUMNS, WIDTH
from sdlps_gym.simulation.episodes import CompiledEpisodes

SAMPLE = Path(__file__).parents[2] / "formats" / "run-v4"
TINY = {
    "steps": 96,
    "envs": 4,
    "n_steps": 8,
    "batch_size": 16,
    "n_epochs": 1,
    "checkpoints": 3,
    "validation_jobs": 2000,
    "policy_kwargs": {"net_arch": [8]},
}


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    return train("unseen", tmp_path_factory.mktemp("run"), seed=2, overrides=TINY)


def test_the_folder_holds_the_best_checkpoint_and_no_pickle(agent):
    assert {path.name for path in agent.folder.iterdir()} == {"run.json", "weights.safetensors"}
    assert [point["steps"] for point in agent.curve] == [0, 32, 64, 96]
    best = min(agent.curve[:0:-1], key=lambda point: point["score"])
    assert isinstance(agent, Generalist) and agent.chosen_steps == best["steps"]
    assert (agent.steps, agent.events, agent.objective) == (96, 96 * 128, "jobs")
    assert agent.uses_model and agent.features == ("completions",)


def test_the_loaded_agent_acts_as_the_trained_network_does_in_the_environment(agent):
    network = build_network(agent.settings, WIDTH, 1)
    weights = safetensors.torch.load_file(agent.folder / "weights.safetensors")
    network.load_state_dict(weights)
    server = random_server(4)
    env, costs, arrivals = SdLPSUnseenEnv(server), [0.0], [0]
    seen, _ = env.reset(seed=1)
    while len(costs) < 20 or env.batch.queues["event"] != 1:
        seen, *_, info = env.step(network.predict(seen, deterministic=True)[0])
        costs, arrivals = [*costs, info["cost"]], [*arrivals, info["arrivals"]]
    found, _ = CompiledEpisodes(server, agent.features).play([agent], [1], sum(arrivals))
    assert found.item() == pytest.approx(sum(costs), rel=1e-12)
    assert not weights["mlp_extractor.policy_net.0.weight"][:, LOSS_COLUMNS].any()


def test_an_interrupted_run_resumes_to_the_same_weights(agent, tmp_path):
    def interrupt(done, _):
        if done >= 64:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train("unseen", tmp_path, seed=2, overrides=TINY, progress=interrupt)
    with pytest.warns(UserWarning, match="has not finished"):
        assert len(load_agent(tmp_path).curve) == 2
    resumed = train("unseen", tmp_path, seed=2, overrides=TINY)
    assert resumed.curve == agent.curve and resumed.events == agent.events
    assert np.array_equal(resumed.compiled().settings, agent.compiled().settings)
    with pytest.raises(InputError, match="other settings"):
        train("overload", tmp_path, seed=2, overrides=TINY)


def test_the_other_objective_and_the_plain_reward_train_too(tmp_path):
    other = train("overload", tmp_path, overrides=TINY | {"twin": False, "steps": 32})
    assert other.objective == "missed" and not other.uses_model and "missed" in other.note


def test_validation_minds_one_bad_server_among_many():
    class Fixed:
        def __init__(self, actions):
            self.model, self.predict = self, lambda seen: (actions(seen), None)

    def sensible(seen):
        return seen[:, 32] + 0.1  # towards the highest lower bound of the middle memory

    def one_astray(seen):
        return np.where(np.arange(len(seen)) == 0, -1.0, sensible(seen))

    settings = resolve_settings("unseen", overrides={"validation_jobs": 500_000})
    recipe = GeneralistRecipe(settings, 0)
    good, again, bad = (recipe.validate(Fixed(f)) for f in (sensible, sensible, one_astray))
    assert good == again and bad.value > 2 * good.value


@pytest.mark.parametrize(
    ("arguments", "key"),
    [
        ({"algo": "dqn"}, "algo"),
        ({"regime": "scratch"}, "regime"),
        ({"overrides": {"features": ["ages"]}}, "features"),
        ({"overrides": {"scaling": True}}, "regime"),
        (
            {"overrides": {"policy_kwargs": {"activation_fn": "Mish"}}},
            "policy_kwargs.activation_fn",
        ),
    ],
)
def test_what_does_not_apply_is_refused_before_training(arguments, key, tmp_path):
    with pytest.raises(InputError, match=f"^{key}: "):
        train("unseen", tmp_path / "run", **arguments)
    assert not (tmp_path / "run").exists()


def test_a_stored_run_of_version_4_gives_its_figure():
    assert json.loads((SAMPLE / "run.json").read_text())["version"] == 4
    stored = load_agent(SAMPLE, "database")
    assert stored.max_level == load_scenario("database").max_level
    found = simulate(random_server(1, True), load_agent(SAMPLE), jobs=20_000, replications=2)
    assert found.mean_jobs == pytest.approx(4.70719959682091, rel=1e-9)


def test_a_folder_that_does_not_fit_is_refused(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "run")
    with pytest.raises(InputError, match="for all servers"):
        Agent(folder)
    with pytest.raises(InputError, match=r"^hold: "):
        load_agent(folder, hold=True)
    with pytest.raises(InputError, match="for one scenario"):
        Generalist(SAMPLE.with_name("run-v3"))
    shutil.copy(SAMPLE.with_name("run-v3") / "weights.safetensors", folder)
    with pytest.raises(InputError, match="do not fit together"):
        load_agent(folder)


def test_on_entry_sets_the_kind_of_the_servers_for_training_and_validation():
    settings = resolve_settings("unseen", overrides=TINY | {"on_entry": 1.0})
    recipe = GeneralistRecipe(settings, 0)
    recipe.model()
    for env in (recipe.env, recipe._validation_env):
        env.reset(seed=0)
        assert {server.server.kind for server in env.batch.scenarios} == {"on-entry"}
    with pytest.raises(InputError, match="on_entry: belongs to an agent for all servers"):
        resolve_settings("database", overrides={"on_entry": 0.5})
