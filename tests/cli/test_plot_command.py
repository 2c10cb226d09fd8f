"""``sdlps plot``: what its views hold, and the files that it writes."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from sdlps_baselines import solve_diffusion
from sdlps_baselines.advice import stopping_levels
from sdlps_baselines.limiters import SpeedLimiter
from sdlps_cli.pictures import policy_figure, save_figure
from sdlps_cli.pictures.stretch import run_stretch, usual_jobs
from sdlps_gym import InputError, Scenario, TablePolicy, Trace, load_scenario
from sdlps_gym.policies.resolving import resolve

PAPER = "paper-scv19-0.8"
STEPPED = load_scenario("shifting-mix").replace(
    {"server.schedule.kind": "piecewise", "server.schedule.durations": [100, 50]}
)


def stretch(scenario, policy, table=None, jobs=500):
    return run_stretch(scenario, resolve(policy, scenario), table, jobs, 0, lambda arrived: None)


def titled(figure, start):
    (axes,) = (each for each in figure.axes if each.get_title().startswith(start))
    return axes


def test_a_stretch_of_a_replay_is_what_the_definition_gives():
    trace = Trace(times=[0, 0, 1, 10], sizes=[2, 2, 1, 1])
    replay = {"arrivals": {"distribution": "trace"}, "sizes": {"distribution": "trace"}}
    scenario = Scenario(server={"rates": [1, 1]}, trace=trace, **replay)
    found = stretch(scenario, TablePolicy.static(1, 2), jobs=usual_jobs(scenario))
    edges = np.array([0, 1, 2, 4, 10])
    assert found.averages(found.waiting, edges) == pytest.approx([1, 2, 1, 0])
    assert found.averages(found.serving, edges) == pytest.approx([1, 1, 1, 1 / 6])


def test_a_table_stands_in_for_its_policy_only_as_far_as_it_reaches():
    policy = TablePolicy(np.tile([5, 5, 5, 2], (33, 1)))
    plain, helped = (stretch(STEPPED, policy, t) for t in (None, TablePolicy(policy.levels[:, :2])))
    assert set(plain.level) == {2, 5} and plain.times.tolist() == helped.times.tolist()


def test_a_table_is_drawn_where_it_stops_admitting():
    admit_or_hold = TablePolicy([[1, 1, 1], [1, 2, 2], [2, 3, 2], [3, 3, 3]])
    assert stopping_levels(admit_or_hold, 100)[[0, 1, -1]].tolist() == [3, 2, 2]


def test_the_views_of_a_changing_server():
    policies = {"fixed": "static:13", "moving": SpeedLimiter(highest=32).policy()}
    figure = policy_figure(STEPPED, policies)
    drawn = {line.get_label(): line.get_ydata() for line in titled(figure, "The server").lines}
    assert drawn["phase 1"] == pytest.approx(STEPPED.phase_rates[1, 1:])
    assert drawn["offered work"][0] == 3
    fixed, first, second = titled(figure, "The level").lines[:3]
    assert set(fixed.get_ydata()) == {13}
    assert first.get_ydata()[0] == pytest.approx(8, abs=1) and second.get_ydata()[0] > 14

    rows = figure.axes[4:]
    assert [axes.get_title("left") for axes in rows] == ["fixed", "", "moving", ""]
    assert len({axes.get_xlim() for axes in rows}) == 1 and rows[1].get_ylim() == rows[3].get_ylim()
    for axes in rows:
        spans = [(p.get_x(), p.get_width()) for p in axes.patches if hasattr(p, "get_width")]
        np.testing.assert_allclose(spans[:3], [(100, 50), (250, 50), (400, 50)], atol=2)


def test_the_diffusion_brings_its_workload_rule():
    line = titled(policy_figure(PAPER, {"diffusion": "diffusion"}, jobs=50), "The diffusion").lines[
        0
    ]
    assert line.get_ydata() == pytest.approx(solve_diffusion(PAPER).level(line.get_xdata()))


def test_the_distributions_are_those_of_theory_with_the_papers_beside_a_static_level():
    """This is M/M/1: P(N > n) = 0.7 ** (n + 1), and a sojourn time is exponential of rate 0.3."""
    tail, server = {"kind": "tail", "above": 5}, {"rates": [1.0, 1.5]}
    scenario = Scenario(server=server, arrivals={"rate": 0.7}, sizes={"mean": 1.0}, cost=tail)
    figure = policy_figure(scenario, {"one": "static:1", "two": lambda seen: 2}, jobs=2)
    axes = titled(figure, "The distribution of jobs")
    exact, legend, predicted = axes.lines[:3]
    for line in (exact, predicted):
        assert line.get_ydata() == pytest.approx(0.7 ** (line.get_xdata() + 1))
    assert legend.get_label() == "11.765%; 2.3333"
    assert (
        sum(line.get_linestyle() == "--" and len(line.get_xdata()) > 0 for line in axes.lines) == 1
    )
    times, shares = titled(figure, "The distribution of sojourn").lines[0].get_data()
    assert shares[times < 10] == pytest.approx(np.exp(-0.3 * times[times < 10]), rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize(
    "changes",
    [
        {"server.kind": "on-entry"},
        {"line": {"max_waiting": 3}, "cost": {"kind": "power", "power": 2}},
        None,
    ],
)
def test_every_kind_of_server_and_cost_is_drawn(changes, tmp_path):
    scenario = load_scenario(PAPER).replace(changes) if changes else load_scenario("llm-chat")
    policies = {"diffusion": "diffusion", "no limit": f"static:{scenario.max_level}"}
    figure = policy_figure(scenario, policies, jobs=200)
    save_figure(figure, tmp_path / "a.png")
    shares = titled(figure, "The distribution of jobs").lines[0].get_ydata()
    assert shares[0] > 0.5 and (np.diff(shares) <= 0).all()
    run = stretch(scenario, TablePolicy.static(scenario.max_level, scenario.max_level), jobs=200)
    assert run.waiting.min() >= 0 and 1 < run.serving.max() < 60


def test_labels_stay_text_and_one_figure_is_one_file(tmp_path):
    label = r"_$\bad{$ <b>日本"
    scenario = load_scenario(PAPER).replace({"name": label, "time_unit": "$s$"})
    for name in ("a.svg", "b.svg"):
        figure = policy_figure(scenario, {label: lambda observation: 3}, jobs=2)
        save_figure(figure, tmp_path / name)
    assert [text.get_text() for text in figure.subfigs[0].legends[0].texts] == [label]
    assert ElementTree.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")
    assert (tmp_path / "a.svg").read_bytes() == (tmp_path / "b.svg").read_bytes()
    with pytest.raises(InputError, match="policies: must map labels to policies"):
        policy_figure(PAPER, ["static"])


@pytest.mark.parametrize(("name", "start"), [("out/a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF")])
def test_the_suffix_picks_the_format(run, name, start):
    arguments = "plot", "bursty", "--policy", "static:3", "--jobs", "100", "--out", name
    assert run(*arguments, "--json")["policies"] == ["static:3"]
    assert Path(name).read_bytes().startswith(start)
    assert "already exists" in run(*arguments, code=2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--out", "a.jpg"], "must end in .png, .svg or .pdf"),
        (["--out", "a.png", "--jobs", "0"], "jobs: must be a whole number from 2"),
        (["--out", "a.png", "--policy", "envy"], "did you mean 'envoy'"),
        (["--out", "a.png", *(f"--policy=static:{k}" for k in range(2, 10))], "1 to 8 policies"),
    ],
)
def test_bad_input_is_explained_and_writes_nothing(run, arguments, cause):
    assert cause in run("plot", PAPER, "--policy", "static:1", *arguments, code=2)
    assert not list(Path().iterdir())


def test_a_self_tuning_policys_belief_is_drawn_over_the_true_curve():
    axes = policy_figure("database", {"learner": "self-tuning"}, jobs=5000).axes[0]
    true, _, believed = axes.lines
    assert "load 0.8" in believed.get_label() and "(true 10.0)" in believed.get_label()
    assert believed.get_ydata()[1:8] == pytest.approx(true.get_ydata()[1:8], rel=0.15)
    assert len(axes.collections) == 1
