"""``sdlps measure`` and ``sdlps live``: on a stand-in in virtual time, and on loopback servers."""

import asyncio
import itertools
import runpy
import signal
import socket
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from loopback import serving
from PIL import Image
from virtual_time import VirtualLoop

from sdlps_cli.live import comparison, generator
from sdlps_cli.live.curve import in_turn
from sdlps_cli.live.event_loop import LoadLoop
from sdlps_cli.live.results import read_comparison
from sdlps_cli.live.targets import open_target
from sdlps_gym import Scenario
from sdlps_gym.fitting import fit_scenario
from sdlps_gym.scenarios.scenario_file import write_scenario

ROOT = Path(__file__).parents[2]
STAND_IN = ROOT / "scripts" / "stand_in.py"
hump, SharedServer = map(runpy.run_path(str(STAND_IN)).get, ("hump", "SharedServer"))
TARGET = "target_module:request"
COMMANDS = [["measure"], ["live", "--policy", "static"]]


@pytest.fixture
def serve(monkeypatch):
    """Makes a function the ``TARGET``, by default in virtual time."""

    def serve(request, loop=VirtualLoop):
        module = SimpleNamespace(request=request, __spec__=asyncio.__spec__)
        monkeypatch.setitem(sys.modules, "target_module", module)
        monkeypatch.setattr(generator, "LoadLoop", loop)
        monkeypatch.setattr(comparison, "PREDICTION_JOBS", 200_000)

    return serve


def levels(*numbers):
    return [f"--level={number}" for number in numbers]


def rates(report):
    return {row["level"]: row["throughput"] for row in report["levels"]}


def write_server(rates, arrival_rate, **more):
    fields = {"server": {"rates": rates}, "arrivals": {"rate": arrival_rate}, "sizes": {"mean": 1}}
    write_scenario(Scenario(**fields, **more), "server.toml")
    return "--scenario=server.toml"


def test_measure_finds_a_known_curve_and_fit_reads_it(run, serve):
    serve(SharedServer().request)
    report = run("measure", TARGET, "--seconds", 6, "--json")
    for row in report["levels"]:  # Four standard errors of a Poisson count.
        error = 4 / np.sqrt(row["finished"])
        assert row["throughput"] == pytest.approx(hump(row["level"]), rel=error)
    assert report["sizes"]["mean"] == pytest.approx(1 / hump(1), rel=4 / np.sqrt(900))
    assert report["warnings"] == [] and "round 3 of 3: level 32" in run.warnings
    fit = fit_scenario("curve.csv", "curve.sizes.csv", load=0.5)
    assert sorted(fit.curve.concurrency) == sorted([*rates(report)] * 3)
    assert fit.log.sizes.mean() == pytest.approx(report["sizes"]["mean"], rel=1e-5)
    assert "already exists" in run("measure", TARGET, code=2)


def test_large_requests_that_outlast_a_hold_do_not_flatter_its_level(run, serve):
    sizes = itertools.cycle([30.4] + [0.4] * 49)
    serve(SharedServer(lambda _: 500, lambda: next(sizes)).request)
    report = run("measure", TARGET, *levels(1, 64), "--seconds", 3, "--json")
    assert rates(report) == pytest.approx({1: 500, 64: 500}, rel=0.1)


def test_errors_are_counted_and_are_not_throughput(run, serve):
    turns = itertools.count()

    async def request():
        await asyncio.sleep(0.01)
        if next(turns) % 4 == 0:
            raise OSError

    serve(request)
    report = run("measure", TARGET, *levels(1, 8), "--json")
    assert rates(report) == pytest.approx({1: 75, 8: 600}, rel=0.01)
    assert report["levels"][1]["errors"] == pytest.approx(1200, rel=0.01)
    assert "requests failed" in run.warnings


def test_a_load_generator_at_its_limit_is_named(run, serve):
    async def request():
        asyncio.get_running_loop().compute(0.001)
        await asyncio.sleep(0.01)

    serve(request)
    run("measure", TARGET, *levels(1, 4, 64), "--seconds", 1)
    assert "At level 64, the load generator had no time to spare" in run.warnings


def test_the_loop_counts_waiting_as_spare_time_and_a_callback_as_busy():
    with asyncio.Runner(loop_factory=LoadLoop) as runner:
        loop = runner.get_loop()
        start, busy = loop.time(), loop.busy_time()
        loop.call_soon(time.sleep, 0.05)
        runner.run(asyncio.sleep(0.5))
        assert 0.05 <= loop.busy_time() - busy < loop.time() - start - 0.1


def interrupted_after(requests):
    server, sent = SharedServer(), itertools.count()

    async def request():
        if next(sent) == requests:
            signal.raise_signal(signal.SIGINT)
        await server.request()

    return request


def test_measure_keeps_what_it_has_on_ctrl_c(run, serve):
    serve(interrupted_after(3000))
    assert "Interrupted after 3 of 18 holds" in run("measure", TARGET, code=130)
    assert fit_scenario("curve.csv").curve.concurrency.tolist() == [1, 2, 4]


def test_live_keeps_complete_rounds_on_ctrl_c(run, serve):
    serve(interrupted_after(850))
    scenario = write_server([hump(1), hump(2)], 100)
    run("live", TARGET, scenario, "--policy=static:2", "--seconds=2", code=130)
    assert read_comparison("runs/live/results.json").rounds == 2


def test_every_round_has_each_level_once_and_pairs_of_rounds_cancel_a_drift():
    orders = np.array([in_turn(7, round) for round in range(6)])
    assert (np.sort(orders) == np.arange(7)).all() and len(set(orders[:, 0])) > 3
    assert (orders.argsort().sum(axis=0) == 18).all()


def within_a_fifth(results):
    return all(
        trial.measured().value == pytest.approx(trial.predicted.value, rel=0.2)
        for trial in results.trials
    )


def test_live_measures_what_it_predicts_on_a_stand_in_in_virtual_time(run, serve):
    serve(SharedServer().request)
    options = "--policy=static", "--policy=static:12", "--seconds=12", "--rounds=3"
    shown = run("live", TARGET, *options, *levels(1, 2, 4, 8, 16))
    results = read_comparison("runs/live/results.json")
    assert within_a_fifth(results) and abs(results.drift.mean()) < 0.1
    assert results.arrival_rate == pytest.approx(0.7 * hump(7), rel=0.05)
    first, second = (trial.total("finished").tolist() for trial in results.trials)
    assert first == second and len(set(first)) == 3
    assert "Predicted, ms" in shown and "the capacity was" in shown
    assert Image.open("runs/live/results.png").width > 1000
    assert fit_scenario("runs/live/curve.csv").curve.concurrency.size == 18


def test_under_overload_live_predicts_goodput_and_which_policies_collapse(run, serve):
    serve(SharedServer().request)
    line = "--load=2", "--deadline=0.25", "--line-timeout=1", "--order=newest", "--order=oldest"
    options = "--policy=static:7", "--policy=unlimited", "--seconds=4", "--rounds=2"
    shown = run("live", TARGET, *line, *options, *levels(1, 2, 4, 16, 64))
    results = read_comparison("runs/live/results.json")
    holds, *collapse = results.trials
    assert [trial.line.order for trial in results.trials] == ["newest", "oldest"] * 2
    for goodput in (results.goodput(holds), holds.predicted_goodput):
        assert goodput.value == pytest.approx(hump(7), rel=0.1)
    for trial in collapse:
        assert max(results.goodput(trial).value, trial.predicted_goodput.value) < 0.05 * hump(7)
    ends = "finished", "failed", "unfinished", "refused"
    assert len({tuple(sum(map(trial.total, ends))) for trial in results.trials}) == 1
    assert "Answers in time" in shown and "lower bound" not in run.warnings
    assert Image.open("runs/live/results.png").width > 1000


def test_a_scenarios_own_line_is_in_its_unit_and_the_options_are_in_seconds(run, serve):
    serve(SharedServer(lambda _: 100).request)
    scenario = write_server([0.1], 0.15, time_unit="ms", line={"max_waiting": 0, "timeout": 50})
    options = "--policy=static:1", "--deadline=0.01", "--seconds=10", "--json"
    (trial,) = (report := run("live", TARGET, scenario, *options))["trials"]
    assert (trial["line"]["timeout"], report["deadline"]) == pytest.approx((0.05, 0.01))
    in_time = 150 / (1 + 1.5) * (1 - np.exp(-1))  # Erlang's loss system, and one exponential size
    assert trial["predicted_goodput"][0] == pytest.approx(in_time, rel=0.02)
    assert trial["measured_goodput"][0] == pytest.approx(in_time, rel=4 / np.sqrt(50 * in_time))


@pytest.mark.long
def test_live_measures_what_it_predicts_on_a_stand_in_in_real_time(run):
    options = "--policy=static", "--policy=static:12", "--policy=self-tuning", "--seconds=10"
    run("live", f"{STAND_IN}:request", *options)
    assert within_a_fifth(read_comparison("runs/live/results.json"))


def test_times_count_from_the_planned_arrival_in_the_scenarios_unit(run, serve):
    async def request():  # It blocks the generator, so that no request ever waits at the gate.
        asyncio.get_running_loop().compute(0.005)

    serve(request)
    scenario = write_server([0.2], 0.1, time_unit="ms")
    report = run("live", TARGET, scenario, "--policy=unlimited", "--seconds=10", "--json")
    assert report["trials"][0]["measured"][0] == pytest.approx(0.0075, rel=0.1)  # M/D/1
    assert report["trials"][0]["predicted"][0] == pytest.approx(0.01, rel=0.05)  # M/M/1
    assert "the load generator fell behind" in report["warnings"][0]


def test_a_policy_that_cannot_keep_up_is_cut_off_and_a_wrong_scenario_shows_as_drift(run, serve):
    serve(SharedServer(lambda jobs: 40 * jobs).request)
    scenario = write_server([50, 100, 150, 200], 120)
    shown = run("live", TARGET, scenario, "--policy=static:4", "--policy=static:1", "--seconds=4")
    (row,) = (line for line in shown.splitlines() if line.startswith("static:1"))
    assert row.count("≥") == 1 and row.rstrip().endswith("unstable")  # It has no ratio.
    assert "static:1: " in run.warnings and "lower bound" in run.warnings
    assert "The capacity was -" in run.warnings


def test_a_plain_function_runs_in_as_many_threads_as_the_level(run, serve):
    threads = set()

    def request():
        threads.add(threading.get_ident())
        time.sleep(0.005)

    serve(request, LoadLoop)
    report = run("measure", TARGET, *levels(1, 40), "--seconds=0.1", "--rounds=1", "--json")
    assert 0 < rates(report)[1] <= 200 and 1 < len(threads) <= 40


def test_a_function_that_hangs_is_given_up(run, serve):
    serve((never := threading.Event()).wait, LoadLoop)
    error = run("measure", TARGET, "--timeout=0.02", code=2)
    never.set()
    assert "no answer came within 0.02 s" in error


def test_a_url_is_loaded_directly_and_no_redirect_is_followed(run, monkeypatch):
    paths = []

    async def app(scope, receive, send):
        paths.append(scope["raw_path"])
        status = 302 if scope["path"] == "/moved" else 200
        start = {"type": "http.response.start", "status": status, "headers": [(b"location", b"/")]}
        await send(start)
        await send({"type": "http.response.body"})

    with serving(app, lifespan="off") as url:
        monkeypatch.setenv("http_proxy", url)  # Through a proxy, the path would be a whole URL.
        monkeypatch.setenv("no_proxy", "")
        report = run("measure", url, *levels(1, 2), "--seconds=0.1", "--rounds=1", "--json")
        assert min(rates(report).values()) > 0 and set(paths) == {b"/"}
        paths.clear()
        error = run("measure", f"{url}/moved", "--out=other.csv", code=2)
    assert "302, and redirects are not followed" in error and set(paths) == {b"/moved"}


@pytest.mark.parametrize("command", COMMANDS)
def test_an_unreachable_target_gets_one_line_and_no_file(run, command):
    with socket.socket() as deaf:  # It is ours, but does not listen.
        deaf.bind(("127.0.0.1", 0))
        port = deaf.getsockname()[1]
        error = run(*command, f"http://user:secret@127.0.0.1:{port}/?key=secret", code=2)
    _, line = error.splitlines()
    assert line.startswith("Error: target:") and "ConnectError" in line and "secret" not in line
    assert not list(Path().iterdir())


@pytest.mark.parametrize("command", COMMANDS)
def test_a_target_that_dies_ends_the_run_and_its_curve_is_kept(run, serve, command):
    sent = itertools.count()

    async def request():
        await asyncio.sleep(0.05)
        if next(sent) > 800:
            raise OSError("gone")

    serve(request)
    assert "OSError: gone" in run(*command, TARGET, code=2).splitlines()[-1]
    assert fit_scenario(next(Path().rglob("curve.csv"))).curve.concurrency.size >= 3


@pytest.fixture
def no_network(monkeypatch):
    def forbidden(*arguments, **options):
        pytest.fail("a socket was opened, or a name looked up")

    for name in ("getaddrinfo", "gethostbyname"):
        monkeypatch.setattr(socket, name, forbidden)
    monkeypatch.setattr(socket.socket, "__init__", forbidden)


@pytest.mark.parametrize("command", COMMANDS)
@pytest.mark.parametrize(
    "host",
    ["a.invalid", "192.0.2.1", "[2001:db8::1]", "localhost.invalid", "127.0.0.1@a.invalid"],
)
def test_a_remote_host_is_refused_before_any_socket_or_look_up(run, no_network, command, host):
    assert "--allow-remote" in run(*command, f"http://{host}/", code=2)


def test_loopback_and_allowed_hosts_are_accepted(no_network):
    for host in ("localhost", "127.0.0.2", "[::1]"):
        assert open_target(f"http://{host}:81/").name == f"http://{host}:81/"
    assert open_target("http://a.invalid/", allow_remote=True).name == "http://a.invalid/"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("measure", "Missing argument"),
        ("live --policy static", "Missing argument"),
        ("measure localhost:8000", "http://"),
        ("measure ftp://localhost", "http://"),
        ("measure http://localhost:port", "not a URL"),
        ("measure absent:request", "target: there is no module"),
        ("measure os:absent", "absent"),
        ("measure os.path:join", "no arguments"),
        ("measure os:sep", "no arguments"),
        ("measure os:getpid --level 0", "--level"),
        ("measure os:getpid --seconds nan", "--seconds"),
        ("measure os:getpid --out curve.txt", ".csv"),
        ("live os:getpid --policy envy", "did you mean 'envoy'"),
        ("live os:getpid --policy absent.json", "no such file"),
        ("live os:getpid --policy static --load 1", "--load"),
        ("live os:getpid --policy static --load 2 --deadline 1", "--max-waiting"),
        ("live os:getpid --policy static --load inf --order newest", "--load"),
        ("live os:getpid --policy static --order newest --order oldst", "did you mean 'oldest'"),
        ("live os:getpid --policy static --max-waiting -1", "--max-waiting"),
        ("live os:getpid --policy static --line-timeout nan", "--line-timeout"),
        ("live os:getpid --policy static --deadline 0", "--deadline"),
        ("live os:getpid --policy static --level 4", "two levels"),
        ("live os:getpid --policy static --level 4 --scenario database", "--level"),
    ],
)
def test_bad_input_is_named_before_any_load(run, no_network, arguments, cause):
    assert cause in run(*arguments.split(), code=2)


def test_files_of_version_1_open():
    samples = ROOT / "tests" / "formats"
    fit = fit_scenario(samples / "curve-v1.csv", samples / "curve-v1.sizes.csv", load=0.5)
    assert set(fit.curve.concurrency) == {1, 2, 4, 8} and fit.log.sizes is not None
    results = read_comparison(samples / "live-v1.json")
    assert (results.rounds, results.trials[1].predicted) == (2, None)
    assert not results.can_miss and not results.trials[0].share("refused")


def test_results_of_version_2_open():
    results = read_comparison(ROOT / "tests" / "formats" / "live-v2.json")
    assert (results.deadline, results.trials[1].line.order) == (0.25, "oldest")
    assert results.goodput(results.trials[0]).value > results.goodput(results.trials[1]).value


@pytest.mark.parametrize("name", ["pretrained", "generalist", "generalist,objective=missed"])
def test_a_shipped_agent_is_not_taken_for_a_missing_folder(name):
    from sdlps_cli.commands.live import _check_policy

    assert _check_policy(name) is None


def test_the_throughput_of_a_stored_curve_with_errors_is_read_as_it_stands(tmp_path):
    rows = "concurrency,throughput,round,errors,format_version", "1,100,1,0,1", "2,150,1,900,1"
    (path := tmp_path / "curve.csv").write_text("\n".join(rows) + "\n")
    assert fit_scenario(path).curve.throughput.tolist() == [100, 150]
