"""No run is judged on jobs that it learned from, or on those that results are reported on."""

import pytest

from sdlps_agents import train
from sdlps_agents.training.checkpoints import Checkpoints
from sdlps_agents.training.model_free import ModelFreeRecipe
from sdlps_gym import TablePolicy, seeds, simulate
from sdlps_gym.engine import batch

TINY = {"steps": 1024, "checkpoints": 2, "validation_jobs": 2000}
PPO = TINY | {"envs": 32, "n_steps": 16, "batch_size": 256}
RUNS = {
    "scratch": ("ppo", PPO),
    "model-free": ("ppo", PPO | {"episode_jobs": 200, "warm_start": False}),
    "search": ("ars", TINY | {"episode_jobs": 200, "n_delta": 2}),
    "interval": ("ppo", PPO),
    "interval, held": ("ppo", PPO | {"features": ["completions"]}),
}


def job_streams(name, folder, monkeypatch):
    """The keys of the streams of jobs that a run learns from, is judged on, and is reported on."""
    streams, purpose = {"training": set(), "validation": set(), "report": set()}, ["training"]

    def restart(*arguments, real=batch.restart):
        streams[purpose[-1]].update(arguments[6].tolist())
        real(*arguments)

    def judging(method):
        def judge(*arguments):
            purpose.append("validation")
            try:
                return method(*arguments)
            finally:
                purpose.pop()

        return judge

    monkeypatch.setattr(batch, "restart", restart)
    monkeypatch.setattr(Checkpoints, "_validate", judging(Checkpoints._validate))
    monkeypatch.setattr(ModelFreeRecipe, "conclude", judging(ModelFreeRecipe.conclude))
    algo, overrides = RUNS[name]
    regime = None if algo == "ars" else name.partition(",")[0]
    train("paper-scv4-0.8", folder, algo=algo, regime=regime, overrides=overrides)
    purpose.append("report")
    simulate("paper-scv4-0.8", TablePolicy.static(3, 13), jobs=1000, threads=1)
    return streams.values()


@pytest.mark.filterwarnings("ignore:Training ended", "ignore:No stable level")
@pytest.mark.parametrize("name", RUNS)
def test_training_validation_and_reports_share_no_jobs(name, tmp_path, monkeypatch):
    streams = job_streams(name, tmp_path, monkeypatch)
    assert all(streams) and len(set().union(*streams)) == sum(map(len, streams))


def test_validation_on_the_training_seeds_would_be_seen(tmp_path, monkeypatch):
    monkeypatch.setattr(seeds, "derive", lambda _, seed, real=seeds.derive: real("training", seed))
    training, validation, _ = job_streams("interval", tmp_path, monkeypatch)
    assert training & validation
