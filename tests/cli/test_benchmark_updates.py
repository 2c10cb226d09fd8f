"""Some labels of a suite can be run again, into earlier results."""

from pathlib import Path

import benchmark_cases
import pytest
from benchmark_cases import GENERAL, MARKOV, TINY_AGENT, suite

from sdlps_cli.benchmark import run_benchmark
from sdlps_cli.benchmark.updating import update_results
from sdlps_gym import InputError, load_scenario

here, no_reports = benchmark_cases.here, benchmark_cases.no_reports
pytestmark = pytest.mark.usefixtures("ran")


def update(earlier, new, *labels):
    return update_results(earlier, new, labels, Path("part"), runs=Path("agents"))


def test_adding_a_label_gives_what_the_whole_suite_would(ran):
    light = [
        load_scenario(name).with_load(0.2).replace({"name": name}) for name in (MARKOV, GENERAL)
    ]
    earlier = run_benchmark(suite(scenarios=light, policies=["static:1", "static:2"]), "whole")
    assert earlier.scenarios[0].best_static.simulated is None
    label = "envoy"
    new = suite(scenarios=light, policies=[label, "static:2"])
    ran.clear()
    text = update(earlier, new, label).to_json()
    anchor = MARKOV, f"static:{earlier.scenarios[0].best_static.level}"
    assert ran == [(MARKOV, label), (GENERAL, label), anchor]
    assert update(earlier, new, label).to_json() == text and len(ran) == 3
    assert text == run_benchmark(new, "whole").to_json()


def test_a_missing_anchor_is_the_static_level_whatever_kind_of_policy_needs_it():
    Path("pinned.py").write_text(
        "from sdlps_baselines import Envoy\n"
        "def four(scenario): return Envoy(lowest=4, highest=4).policy()\n"
    )
    earlier = run_benchmark(suite(scenarios=[MARKOV]), "whole")
    new = suite(scenarios=[MARKOV], policies=["static:3", "pinned.py:four"])
    (found,) = update(earlier, new, "pinned.py:four").scenarios
    assert found.best_static.simulated and [found] == run_benchmark(new, "whole").scenarios


def test_only_the_named_label_is_replaced_and_a_scenario_can_go():
    policies = ["static:3", "static:5"]
    earlier = run_benchmark(suite(policies=policies), "whole")
    for cell in earlier.cells:
        cell.note = "old"
    numpy, earlier.versions["numpy"] = earlier.versions["numpy"], "1.0"
    found = update(earlier, suite(scenarios=[GENERAL], policies=policies), "static:5")
    assert [cell.note == "old" for cell in found.cells] == [True, False]
    assert found.scenarios == earlier.scenarios[1:]
    assert found.versions == earlier.versions | {"numpy": f"1.0 and {numpy}"}


@pytest.mark.long
def test_an_agents_label_trains_into_the_folder_of_runs():
    earlier = run_benchmark(suite(scenarios=[MARKOV]), "whole")
    agent = TINY_AGENT | {"regime": "plain", "seeds": [7]}
    found = update(earlier, suite(scenarios=[MARKOV], agents=[agent]), "ppo")
    assert found.cells[:-1] == earlier.cells
    assert (found.cells[-1].policy, found.cells[-1].training_seed) == ("ppo", 7)
    assert len(list(Path("agents").glob("*-seed7/run.json"))) == 1


@pytest.mark.parametrize(
    ("changes", "label", "message"),
    [
        ({}, "statik:5", "not a label of the suite.*static:5"),
        ({"scenarios": [GENERAL, MARKOV]}, "static:5", f"{MARKOV}: is new or has changed"),
        (
            {"scenarios": [load_scenario(GENERAL).with_load(0.5).replace({"name": GENERAL})]},
            "static:5",
            f"{GENERAL}: is new or has changed",
        ),
        ({"seed": 1}, "static:5", "simulated on other jobs"),
        ({"jobs": 21_000}, "static:5", "simulated on other jobs"),
        ({"policies": ["mine.py:raises"]}, "mine.py:raises", f"failed on {GENERAL}.*oops"),
    ],
)
def test_cells_that_cannot_stand_beside_the_earlier_ones_are_refused(changes, label, message):
    fields = {"scenarios": [GENERAL], "policies": ["static:3", "static:5"]}
    earlier = run_benchmark(suite(**fields), "whole")
    with pytest.raises(InputError, match=message):
        update(earlier, suite(**fields | changes), label)
