"""Any model of ``SdLPSUnseen-v0`` chooses the environment's levels, wherever it is run."""

import asyncio
import pickle

import gymnasium
import numpy as np
import pytest
import torch
from queue_cases import queue
from sb3_contrib import ARS, RecurrentPPO
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from virtual_time import run

from sdlps_agents import ModelPolicy, SdLPSVecEnv, load_model, make_vec_env
from sdlps_cli.policies import resolve_policy
from sdlps_gym import Event, InputError, SdLPSEnv, SdLPSUnseenEnv, random_server, simulate
from sdlps_gym.live import Gate
from sdlps_gym.policies.adapting import as_policy
from sdlps_gym.policies.unseen import UnseenActor, UnseenNetwork
from sdlps_gym.simulation.episodes import CompiledEpisodes

RATES = [n / (1 + (n - 1) * (0.05 + 0.01 * n)) / 4 for n in range(1, 33)]
SIZES = {"distribution": "lognormal", "mean": 1.0, "scv": 4}
SERVER = queue(RATES, {"rate": 0.85}, SIZES)
LOSSY = queue(RATES, {"rate": 1.2}, SIZES, line={"max_waiting": 5, "order": "newest"})
STEPS, SMALL = 12, {"buffer_size": 64, "learning_starts": 64}
ON_POLICY = {"n_steps": 8, "batch_size": 16, "n_epochs": 1}


def vec_env(scenario, count, seed):
    how = {"scenario": scenario, "autoreset_mode": "same_step"}
    env = SdLPSVecEnv(gymnasium.make_vec("SdLPSUnseen-v0", count, **how))
    env.seed(seed)
    return env


def trained(algorithm=PPO, normalise=False, frames=1, **shape):
    env = vec_env(SERVER, 2, seed=0)
    env = VecNormalize(env) if normalise else env
    env = VecFrameStack(env, frames) if frames > 1 else env
    network = "MlpLstmPolicy" if algorithm is RecurrentPPO else "MlpPolicy"
    more = {SAC: SMALL, TD3: SMALL, ARS: {}}.get(algorithm, ON_POLICY)
    model = algorithm(network, env, seed=0, policy_kwargs={"net_arch": [8], **shape}, **more)
    if algorithm is not ARS:
        model.learn(16)
    with torch.no_grad():  # A new network hardly moves the level.
        for parameter in model.policy.parameters():
            parameter.normal_(0, 0.05 if normalise else 0.25)
    return model


def in_the_environment(model, scenario=SERVER, frames=1):
    """The info of each step, with the model run as Stable-Baselines3 would."""
    env = vec_env(scenario, 1, seed=3)
    if normaliser := model.get_vec_normalize_env():
        env = VecNormalize(env, training=False)
        env.obs_rms = normaliser.obs_rms
    env = VecFrameStack(env, frames) if frames > 1 else env
    seen, state, infos = env.reset(), None, []
    for _ in range(STEPS):
        action, state = model.predict(seen, state, deterministic=True)
        seen, _, _, (info,) = env.step(action)
        infos.append(info)
    assert len({info["level"] for info in infos}) > 1
    return infos


def by_predict(policy, scenario=SERVER):
    """The level before each event, and each event's kind, time and departed job."""
    env = SdLPSEnv(scenario, policy.features)
    seen, state, levels, events = env.reset(seed=3)[0], None, [], []
    for _ in range(128 * STEPS):
        level, state = policy.predict(seen, state)
        seen, _, _, _, info = env.step(level)
        left = env.departed_job.number if info["event"] == Event.DEPARTURE else None
        levels.append(int(level))
        events.append((info["event"], info["clock"], left))
    return levels, events


def in_a_gate(thing, events):
    """The gate's level before each of the same events."""
    now, slots, tasks, levels = [0.0], [], [], []
    gate = Gate(thing, clock=lambda: now[0])

    async def play():
        for event, now[0], left in events:
            levels.append(gate.level)
            if event == Event.ARRIVAL:
                slots.append(gate.slot())
                tasks.append(asyncio.create_task(slots[-1].__aenter__()))
            else:
                await tasks[left]
                slots[left].release()
            await asyncio.sleep(0)

    run(play())
    return levels


@pytest.mark.parametrize(
    ("how", "kind"),
    [
        ({}, UnseenNetwork),
        ({"normalise": True}, UnseenNetwork),
        ({"algorithm": SAC}, UnseenNetwork),
        ({"algorithm": TD3}, UnseenNetwork),
        ({"algorithm": ARS}, UnseenNetwork),
        ({"activation_fn": torch.nn.Softsign, "normalise": True}, UnseenActor),
        ({"algorithm": RecurrentPPO, "lstm_hidden_size": 4}, UnseenActor),
        ({"frames": 2}, UnseenActor),
    ],
    ids=["ppo", "normalised", "sac", "td3", "ars", "softsign", "recurrent", "stacked"],
)
def test_every_route_chooses_the_environments_levels(how, kind, tmp_path):
    model, frames = trained(**how), how.get("frames", 1)
    infos = in_the_environment(model, frames=frames)
    expected = np.repeat([info["level"] for info in infos], 128).tolist()
    thing = ModelPolicy(model, frames=frames) if frames > 1 else model
    policy = as_policy(thing)
    levels, events = by_predict(policy)
    assert type(policy) is kind and levels == expected
    # A gate first asks at its first event, and not before.
    assert in_a_gate(thing, events)[1:] == expected[1:]

    model.save(tmp_path / "model.zip")
    if normaliser := model.get_vec_normalize_env():
        normaliser.save(tmp_path / "vecnormalize.pkl")
    loaded = resolve_policy(f"{tmp_path / 'model.zip'},frames={frames}", SERVER)
    assert type(loaded) is kind and by_predict(loaded)[0] == expected


def test_the_compiled_loop_and_predict_give_the_environments_cost():
    model = trained()
    infos = in_the_environment(model)
    _, events = by_predict(as_policy(model))
    ends = [step for step in range(STEPS) if events[128 * step + 127][0] == Event.ARRIVAL]
    infos = infos[: ends[-1] + 1]
    jobs, cost = (sum(info[key] for info in infos) for key in ("arrivals", "cost"))
    policies = [as_policy(model), pickle.loads(pickle.dumps(as_policy(model)))]
    episodes = CompiledEpisodes(SERVER, ["completions"])
    assert episodes.play(policies, [3], jobs)[0] == pytest.approx(cost, rel=1e-12)
    assert episodes.play([ModelPolicy(model)], [3], jobs)[0] == pytest.approx(cost, rel=1e-12)


def test_refusals_are_events_to_the_policy_as_they_are_to_the_environment():
    model = trained()
    levels, events = by_predict(as_policy(model), LOSSY)
    assert Event.REFUSAL in {event for event, *_ in events}
    assert levels[::128] == [info["level"] for info in in_the_environment(model, LOSSY)]


def test_a_batch_by_predict_gives_the_figure_of_the_compiled_loop():
    model = trained()
    actor = UnseenActor(
        lambda seen, states, _: (model.predict(seen, None, None, True)[0], states), 32
    )
    compiled, called = (simulate(LOSSY, p, jobs=3000, replications=3) for p in (model, actor))
    assert called.missed == compiled.missed > 0
    assert called.mean_jobs == pytest.approx(compiled.mean_jobs, rel=1e-9)


def test_the_highest_level_is_the_servers_unless_one_is_given():
    model = trained()
    assert as_policy(model).max_level == 32
    assert as_policy(model, random_server(0)).max_level == 256
    assert as_policy(ModelPolicy(model, highest=5), random_server(0)).max_level == 5
    assert simulate(queue(), model, jobs=1000).stable
    model.policy.action_net.bias.data += 100  # It asks for as much as it may.
    assert Gate(model, scenario=queue([1.0, 2.0])).level == 2 < Gate(model).level
    assert make_vec_env(n_envs=2, env_id="SdLPSUnseen-v0").get_attr("scenario")[0].max_level == 256
    with pytest.raises(InputError, match=r"^highest: "):
        ModelPolicy(model, highest=0)
    with pytest.raises(InputError, match=r"^features: "):
        ModelPolicy(model, features=["ages"])
    with pytest.raises(InputError, match=r"^hold: "):
        ModelPolicy(model, hold=True)


def test_a_model_of_the_single_environment_works_too():
    model = PPO("MlpPolicy", SdLPSUnseenEnv(SERVER), seed=0, **ON_POLICY | {"batch_size": 8})
    policy = as_policy(model.learn(8))
    assert isinstance(policy, UnseenNetwork) and not policy.note


@pytest.mark.parametrize("bounds", [(-1.0, 1.0), (0.0, 4.0)])
@pytest.mark.parametrize("env_id", ["SdLPSUnseen-v0", "SdLPSInterval-v0"])
def test_a_model_behind_rescale_action_chooses_the_environments_levels(env_id, bounds, tmp_path):
    env = gymnasium.make(env_id, scenario=SERVER)
    env = gymnasium.wrappers.RescaleAction(env, *np.float32(bounds))
    model = PPO("MlpPolicy", env, seed=0, **ON_POLICY | {"batch_size": 8})
    model.policy.action_net.bias.data += 0.2 + sum(bounds) / 2
    model.save(tmp_path / "model.zip")
    seen = env.reset(seed=3)[0]
    level = env.step(model.predict(seen, deterministic=True)[0])[4]["level"]
    assert 1 < level < 32
    for thing in (model, load_model(tmp_path / "model.zip", SERVER)):
        policy = as_policy(thing, SERVER)
        assert policy.predict(SdLPSEnv(SERVER, policy.features).reset(seed=3)[0])[0] == level
        assert ("RescaleAction" in policy.note) == (bounds[0] == 0)
        assert simulate(SERVER, thing, jobs=1000).stable


def test_a_lost_normaliser_is_warned_of_and_a_foreign_one_is_refused(tmp_path):
    def save(seed, server):
        env = VecNormalize(vec_env(server, 16, seed))
        model = PPO("MlpPolicy", env, n_steps=256, batch_size=4096, n_epochs=1, seed=seed).learn(1)
        model.save(tmp_path / f"model{seed}.zip")
        env.save(tmp_path / "vecnormalize.pkl")

    save(1, SERVER)
    with pytest.warns(UserWarning, match="scaled observations"):
        load_model(tmp_path / "model1.zip", SERVER, normaliser=False)
    save(100, LOSSY)
    assert load_model(tmp_path / "model100.zip", highest=9).as_unseen().max_level == 9
    with pytest.raises(InputError, match="nothing shows"):
        load_model(tmp_path / "model1.zip")
