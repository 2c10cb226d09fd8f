"""``sdlps train``: settings from the command line, a real kill, and bad input."""

import subprocess
import sys
import time
from pathlib import Path

import pytest

TRAIN = ("train", "paper-scv4-0.8", "--set", "validation_jobs=2000", "--set", "envs=64")


def test_settings_reach_the_run_and_its_folder_is_a_policy(run):
    extra = ("--set", "decay=False", "--set", "shaping=rollout", "--feature", "ages")
    network = ("--set", 'policy_kwargs={net_arch=[8],activation_fn="Tanh"}')
    settings = run(*TRAIN, *extra, *network, "--steps", "2048", "--out", "a", "--json")["settings"]
    assert (settings["decay"], settings["shaping"]) == (False, "rollout")
    assert settings["hyperparameters"]["policy_kwargs"]["net_arch"] == [8]
    found = run("evaluate", "paper-scv4-0.8", "--policy", "a", "--jobs", "2000", "--json")
    assert found["method"] == "simulate" and "from 1 to 8" in found["policy_note"]


@pytest.mark.long
def test_a_killed_run_resumes_to_the_same_curve(run):
    command = (*TRAIN, "--steps", "40000", "--out")
    with subprocess.Popen([sys.executable, "-m", "sdlps_cli", *command, "killed"]) as process:
        while process.poll() is None and not Path("killed/checkpoint.safetensors").exists():
            time.sleep(0.01)
        process.kill()
    assert '"finished": false' in Path("killed/run.json").read_text()
    assert run(*command, "killed", "--json")["curve"] == run(*command, "whole", "--json")["curve"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--set", "gamma"), "KEY=VALUE"),
        (("--set", "gama=0.9"), "did you mean 'gamma'"),
        (("--algo", "td3"), "algo"),
        (("--set", "batch_size=1"), "ppo refuses"),
    ],
)
def test_bad_input_is_named_and_leaves_no_folder(run, arguments, message):
    assert message in run(*TRAIN, *arguments, "--out", "a", code=2)
    assert not Path("a").exists()


def test_a_search_is_labelled_wherever_its_figure_appears_and_exports(run):
    short = ("--steps", "3000000", "--set", "episode_jobs=2000", "--set", "validation_jobs=200000")
    trained = run("train", "paper-scv19-0.9", "--algo", "ars", *short, "--out", "a")
    for printed in (trained, run("evaluate", "paper-scv19-0.9", "--policy", "a")):
        assert "ars (model-free), without the model" in printed and "Observes Z, Q." in printed
        assert "reset to a seed" in printed
    run("export", "paper-scv19-0.9", "--policy", "a", "--out", "a.json")
    agent, table = (
        run("evaluate", "paper-scv19-0.9", "--policy", name, "--json") for name in ("a", "a.json")
    )
    assert table["mean_jobs"] == pytest.approx(agent["mean_jobs"], rel=1e-9)
    assert agent["training"]["steps"] > 3_000_000 and table["training"] is None


def test_pretrained_is_a_policy_in_every_command(run, ran):
    found = run("evaluate", "database", "--policy", "pretrained", "--json")
    rows = run("benchmark", "database", "--policy", "pretrained", "--json")
    row = rows["scenarios"][0]["policies"][-1]
    assert (row["mean_jobs"], row["training"]["uses_model"]) == (found["mean_jobs"], False)
    Path("mine.toml").write_text(run("scenarios", "database").replace("62", "60"))
    error = run("evaluate", "mine.toml", "--policy", "pretrained", code=2)
    assert "sdlps train mine.toml --algo ars" in error
    assert run("benchmark", "mine.toml", "--policy", "pretrained", code=2) == error
