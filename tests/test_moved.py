"""Old paths keep working, and we ourselves use the new ones."""

import pickle
import pkgutil
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import gymnasium
import pytest
from gymnasium.envs.registration import EnvSpec

import sdlps_gym
from sdlps_baselines import AIMD, Gradient, Vegas
from sdlps_gym.moved import MOVED

ROOT = Path(__file__).parents[1]
SAMPLES = ROOT / "tests" / "formats"  # These were written by version 2. Never regenerate them.
OLD_PATHS = [f"{package}.{old}" for package, table in MOVED.items() for old in table]


@pytest.mark.parametrize("old", OLD_PATHS)
def test_an_old_module_has_all_that_its_new_homes_define(old):
    package, _, name = old.partition(".")
    for home in MOVED[package][name].split():
        new = pkgutil.resolve_name(f"{package}.{home}")
        own = {n: v for n, v in vars(new).items() if not n.startswith("_")}
        assert own and all(pkgutil.resolve_name(f"{old}:{n}") is v for n, v in own.items())


def test_old_paths_work_as_the_first_import_and_as_attributes():
    code = (
        "from sdlps_gym.policy import tabulate; from sdlps_gym.simulation import simulate;"
        "import sdlps_gym as s; assert (tabulate, simulate) == (s.tabulate, s.simulate);"
        "assert s.catalog.load_scenario is s.load_scenario and not hasattr(s, 'absent')"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_pickles_of_the_last_release_give_its_figures():
    scenario, policies = pickle.loads((SAMPLES / "pickles-v2.pkl").read_bytes())
    assert scenario == sdlps_gym.load_scenario("shifting-mix")
    assert {"table", "aimd", "envoy", "search"} <= policies.keys()
    # These rules have been corrected, so their pickles must act as the same limiters do today.
    bounds = {"initial": 10, "lowest": 8, "highest": 14}
    afresh = {
        "aimd": AIMD(**bounds, timeout=3).policy(),
        "vegas": Vegas(**bounds, forget_after=600).policy(),
        "gradient": Gradient(**bounds).policy(),
    }
    run = partial(sdlps_gym.simulate, scenario, jobs=20_000, replications=2)
    for name, (policy, mean_jobs) in policies.items():
        if same := afresh.get(name):
            assert policy.rule is same.rule
            assert policy.settings.tolist() == same.settings.tolist()
            assert policy.memory.tolist() == same.memory.tolist()
        expected = run(same).mean_jobs if same else mean_jobs
        assert run(policy).mean_jobs == pytest.approx(expected, rel=1e-9), name


def test_a_stored_gymnasium_spec_makes_the_same_environments():
    spec = EnvSpec.from_json((SAMPLES / "env-spec-v2.json").read_text())
    assert spec.entry_point == "sdlps_gym.env:SdLPSEnv"
    assert type(gymnasium.make(spec).unwrapped) is sdlps_gym.SdLPSEnv
    assert type(gymnasium.make_vec(spec, 2)) is sdlps_gym.SdLPSVectorEnv


def test_our_code_and_docs_use_no_old_path():
    gone = [old for old in OLD_PATHS if not hasattr(pkgutil.resolve_name(old), "__path__")]
    old_path = re.compile(rf"\b({'|'.join(map(re.escape, gone))})\b")
    folders = "sdlps_gym", "baselines", "agents", "scripts", "docs", "tests"
    files = [ROOT / "README.md", *(file for name in folders for file in (ROOT / name).rglob("*"))]
    texts = [file for file in files if file.suffix in (".py", ".md", ".ipynb")]
    users = {file.name for file in texts if old_path.search(file.read_text(encoding="utf-8"))}
    assert users == {Path(__file__).name}


def test_a_name_that_left_its_module_is_still_there():
    from sdlps_agents.learners import presets, settings

    assert settings.resolve_settings is presets.resolve_settings
    assert not hasattr(settings, "resolve")
