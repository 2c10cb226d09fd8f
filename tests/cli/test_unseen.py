"""``sdlps benchmark unseen``: its scores, what entrants are told, resuming, and its reports."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binom, gmean, quantile_test

from sdlps_baselines import make_baseline
from sdlps_cli.plotting import Picture
from sdlps_cli.unseen import read_unseen, scoring
from sdlps_cli.unseen.entrants import BLIND_BASELINES, stand_in
from sdlps_cli.unseen.statistics import spread
from sdlps_cli.unseen.suites import SUITES
from sdlps_gym import SdLPSEnv, TablePolicy, random_server
from sdlps_gym.policies.policy_file import write_policy
from sdlps_gym.simulation.episodes import Episodes

ROOT = Path(__file__).parents[2]
SAMPLE = ROOT / "tests" / "formats" / "unseen-v1.json"
SMALL = "benchmark", "unseen-tuning", "--servers", 2, "--jobs", 500, "--out", "out"
MINE = """
from pathlib import Path
from sdlps_gym import TablePolicy

def blind(scenario):
    with Path("shown.txt").open("a") as shown:
        print(scenario.name, file=shown)
    return TablePolicy.static(6, scenario.max_level)

def told(scenario):
    return blind(scenario)

told.knows_server = True

def broken(scenario):
    if len(Path("shown.txt").read_text().split()) == 3:
        raise RuntimeError("no luck")
    return blind(scenario)
"""


@pytest.fixture
def unseen(run, ran, monkeypatch):
    """Run the small suite in this process, and return its results."""
    monkeypatch.setattr("sdlps_cli.unseen.report.scores_picture", lambda _: Picture(b"", b"", ""))
    Path("mine.py").write_text(MINE)
    Path("shown.txt").touch()

    def unseen(*policies, code=0):
        said = run(*SMALL, "--workers", 1, *(f"--policy={name}" for name in policies), code=code)
        return said if code else read_unseen("out/results.json")

    return unseen


def test_scores_are_those_of_the_environment_on_the_same_jobs(unseen):
    results = unseen("self-tuning", "static:1")
    assert len(results.servers) == 4
    for name, record in results.servers.items():
        server = random_server(record.seed, record.changing)
        names = "self-tuning", "static:1", f"static:{record.level}"
        policies = [make_baseline(name, server) for name in names]
        job_time, time = Episodes(SdLPSEnv(server, ["completions"])).play(
            policies, [record.seed], 500
        )
        stored = [*(policy.mean_jobs[name] for policy in results.policies), record.mean_jobs]
        assert stored == pytest.approx((job_time / time).ravel())


@pytest.mark.parametrize("name", BLIND_BASELINES)
def test_the_baselines_that_are_told_nothing_need_nothing(name):
    server = random_server(SUITES["unseen-tuning"].seeds(1)[0])
    blind, told = make_baseline(name, stand_in()), make_baseline(name, server)
    assert blind.note == told.note
    if not isinstance(blind, TablePolicy):
        assert [*blind.settings, *blind.memory] == [*told.settings, *told.memory]


def test_a_factory_sees_the_server_only_if_the_report_says_so(unseen):
    write_policy(TablePolicy.static(6, 256), "six.json")
    results = unseen("mine.py:blind", "mine.py:told", "six.json", "static:6", "static")
    shown = Path("shown.txt").read_text().split()
    assert shown.count("unseen") == 4
    assert [name for name in shown if name != "unseen"] == list(results.servers)
    assert [policy.told == "the true server" for policy in results.policies] == [0, 1, 0, 0, 1]
    assert "| mine.py:told | the true server |" in Path("out/results.md").read_text()
    assert len({tuple(policy.mean_jobs.values()) for policy in results.policies[:4]}) == 1


def test_a_run_that_stopped_goes_on_and_a_factory_is_run_again_on_every_server(unseen, ran):
    error = unseen("static:6", "mine.py:broken", code=2)
    assert "mine.py:broken failed: on the server changing-" in error and "no luck" in error
    assert not Path("out/results.json").exists()
    Path("shown.txt").write_text("a b c d ")
    ran.clear()
    unseen("static:6", "mine.py:broken")
    assert ran == [("fixed", "mine.py:broken"), ("changing", "mine.py:broken")]
    unseen("static:7")
    assert len(read_unseen("out/earlier/results-1.json").policies) == 2


@pytest.mark.long
def test_an_edit_to_what_a_policy_imports_reaches_every_server(run, monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(tmp_path)
    Path("own.py").write_text(
        "import own_level, sdlps_gym\npolicy = sdlps_gym.TablePolicy.static(own_level.LEVEL, 256)"
    )
    for level in (2, 30):
        Path("own_level.py").write_text(f"LEVEL = {level}")
        run(*SMALL, "--workers=1", "--policy=own.py:policy", f"--policy=static:{level}")
        own, static = read_unseen("out/results.json").policies
        assert own.mean_jobs == static.mean_jobs


def test_the_figures_and_their_intervals():
    scores = np.exp(np.random.default_rng(0).normal(size=100))
    found, ranked = spread(scores), np.sort(scores)
    for figure, share in ((found.median, 0.5), (found.nine_in_ten, 0.9)):
        assert np.mean(scores <= figure.value) == share
        low, high = np.searchsorted(ranked, figure[1:]) + 1
        assert 0.95 <= binom.cdf(high - 1, 100, share) - binom.cdf(low - 1, 100, share) < 0.98
    margin = np.exp(1.984 * np.log(scores).std(ddof=1) / 10)
    mean = gmean(scores)
    assert found.geometric_mean == pytest.approx((mean, mean / margin, mean * margin), rel=1e-4)
    assert (found.worst, found.failures) == (ranked[-1], np.sum(ranked > 2))


@pytest.mark.parametrize("count", [2, 5, 6, 28, 29, 100])
def test_a_quantile_s_interval_is_scipy_s_even_with_ties_and_open_ends(count):
    scores = np.random.default_rng(count).choice([0.9, 1, 1.1, 1.5, 7, np.inf], count)
    found = spread(scores)
    for figure, share in ((found.median, 0.5), (found.nine_in_ten, 0.9)):
        low, high = quantile_test(scores, p=share).confidence_interval(0.95)
        assert figure[1:] == (0 if np.isnan(low) else low, np.inf if np.isnan(high) else high)


def test_version_1_is_redrawn_and_names_stay_text(run):
    content = json.loads(SAMPLE.read_text())
    content["policies"][0]["name"] = "=<b>$x_"
    Path("given.json").write_text(json.dumps(content))
    first, second = run("benchmark", "given.json", "--out", "out", "--json")["policies"]
    assert first["fixed"]["geometric_mean"]["value"] == pytest.approx(2)
    assert (first["changing"]["worst"], second["changing"]["worst"]) == (1, None)
    page = Path("out/report.html").read_text()
    assert "=&lt;b&gt;$x_" in page and "<b>" not in page and "cannot be made for 1" in page
    assert r"\$x\_" in Path("out/results.tex").read_text()
    rows = list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))
    assert (rows[0]["policy"], rows[0]["score"], rows[-1]["score"]) == ("'=<b>$x_", "1.0", "")
    assert Path("out/summary.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("unseen --policy self-tunin", "self-tuning"),
        ("unseen --policy static:300", "from 1 to 256"),
        ("unseen --policy ppo", "trains no ppo"),
        ("unseen --policy pretrained", "one built-in scenario"),
        ("unseen --servers 1", "servers: must be a whole number"),
        ("unseen --seed 3", "--seed: does not apply"),
        ("unseen database", "runs alone"),
        ("database --servers 5", "only to the suites of random servers"),
        ("overload --policy ppo", "overload trains no ppo"),
        ("overload --policy gone.json", "gone.json"),
        ("overload unseen", "runs alone"),
    ],
)
def test_bad_input_is_refused_before_any_work(run, arguments, cause):
    assert cause in run("benchmark", *arguments.split(), code=2)
    assert not Path("runs").exists()


def test_the_published_results_are_those_of_today_s_limiter():
    results = read_unseen(ROOT / "docs" / "results" / "unseen.json")
    for name in ("fixed-0", "changing-0"):
        record = results.servers[name]
        server = random_server(record.seed, record.changing)
        policy = make_baseline("self-tuning", server)
        found = scoring.cold_cost(server, policy, record.seed, results.jobs)
        assert found == pytest.approx(results.policies[0].mean_jobs[name], rel=0.01)


@pytest.mark.long
def test_models_and_agents_enter_in_worker_processes(run):
    from stable_baselines3 import PPO

    from sdlps_agents import make_vec_env, train
    from sdlps_gym import RandomServers

    PPO("MlpPolicy", make_vec_env(RandomServers(), 2, features=["completions"])).save("event.zip")
    PPO("MlpPolicy", make_vec_env(RandomServers(), 2, env_id="SdLPSInterval-v0")).save("held.zip")
    train(stand_in(), "agent", regime="plain", overrides={"steps": 5000, "checkpoints": 1})
    names = "event.zip,features=completions", "held.zip,hold=true", "agent"
    found = run(*SMALL, "--workers", 2, "--json", *(f"--policy={name}" for name in names))
    event, held, *_ = (policy["told"] for policy in found["policies"])
    assert "workload proxy" in event and "default interval" in held
    assert all(policy["fixed"]["worst"] > 0.9 for policy in found["policies"])
