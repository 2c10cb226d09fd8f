"""The light wheel has the same code, all that a gate needs, and a word for what it lacks."""

import ast
import runpy
import subprocess
import sys
import zipfile
from email import message_from_bytes
from importlib.metadata import distribution, packages_distributions
from pathlib import Path
from types import SimpleNamespace

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from sdlps_gym.packages import LIBRARIES, OUR_PACKAGES

ROOT = Path(__file__).parents[1]


def unpack(wheel, folder):
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder)
    (info,) = folder.glob("*.dist-info")
    metadata = message_from_bytes((info / "METADATA").read_bytes())
    files = (path for path in folder.rglob("*") if path.is_file() and info not in path.parents)
    return SimpleNamespace(
        name=wheel.name,
        code={path.relative_to(folder): path.read_bytes() for path in files},
        needs=[Requirement(line) for line in metadata.get_all("Requires-Dist")],
    )


@pytest.fixture(scope="module")
def wheels(tmp_path_factory):
    build = runpy.run_path(str(ROOT / "scripts" / "build_wheels.py"))["build"]
    built = build(tmp_path_factory.mktemp("dist"))
    return [unpack(wheel, tmp_path_factory.mktemp("wheel")) for wheel in built]


def wanted(needs, extra=""):
    return {
        canonicalize_name(need.name)
        for need in needs
        if not need.marker or need.marker.evaluate({"extra": extra})
    }


def installed_with(names):
    """These distributions, and all that they bring."""
    found = set(names)
    for name in names:
        found |= installed_with(wanted(map(Requirement, distribution(name).requires or ())))
    return found


def test_the_wheels_have_the_same_code_and_the_light_one_few_of_the_same_requirements(wheels):
    whole, light = wheels
    assert whole.name.startswith("sdlps_gym-") and light.name.startswith("sdlps_gate-")
    assert whole.code == light.code and {path.parts[0] for path in light.code} == {*OUR_PACKAGES}
    assert set(light.needs) < set(whole.needs) and "torch" in wanted(whole.needs)
    assert not installed_with(wanted(light.needs, "client")) & {"torch", "scipy", "matplotlib"}
    for wheel in wheels:
        assert wanted(wheel.needs, "client") - wanted(wheel.needs) == {"httpx"}
    assert {"httpx", "psycopg"} < wanted(whole.needs, "live")


def test_each_library_that_the_code_imports_comes_with_the_light_wheel_or_has_advice(wheels):
    whole, light = wheels
    sources = (ast.parse(code) for path, code in light.code.items() if path.suffix == ".py")
    imported = {
        name.partition(".")[0]
        for node in (node for source in sources for node in ast.walk(source))
        if isinstance(node, ast.Import | ast.ImportFrom)
        for name in ([node.module] if hasattr(node, "module") else [a.name for a in node.names])
    } - {*sys.stdlib_module_names, *OUR_PACKAGES}
    homes, present = packages_distributions(), installed_with(wanted(light.needs))
    lacking = {name for name in imported if not present & {*map(canonicalize_name, homes[name])}}
    assert "torch" in lacking and lacking <= set(LIBRARIES)
    for library, extra in LIBRARIES.values():
        assert Requirement(library.strip("'")).name in wanted(whole.needs, extra or "")


@pytest.fixture(scope="module")
def light_python(wheels, tmp_path_factory):
    """Runs code that can import only our packages and what the light wheel would install."""
    site = tmp_path_factory.mktemp("site")
    for library in map(distribution, installed_with(wanted(wheels[1].needs))):
        for top in {file.parts[0] for file in library.files} - {"..", "__pycache__"}:
            (site / top).symlink_to(library.locate_file(top))
    paths = [
        str(path) for path in (site, ROOT, *map(ROOT.joinpath, ("baselines", "agents", "scripts")))
    ]

    def run(code):
        command = [sys.executable, "-I", "-S", "-c", f"import sys; sys.path += {paths}\n{code}"]
        return subprocess.run(command, capture_output=True, text=True)

    return run


GATE = """
import importlib, importlib.util, itertools
from sdlps_agents import load_generalist
from sdlps_baselines import Envoy, SelfTuning
from sdlps_gym.live import Gate

limiters = Envoy(highest=8).policy(), SelfTuning(highest=8).policy()
for policy in (load_generalist(highest=8), *limiters):
    gate = Gate(policy, clock=itertools.count().__next__)
    for _ in range(100):
        with gate.slot():
            pass
assert gate.snapshot().belief.load > 0

assert importlib.util.find_spec("torch") is None
for code in (
    "import torch",
    "import sdlps_gym.live.transport",
    "import sdlps_gym.fitting",
    "from sdlps_agents import train",
    "import sdlps_gym; sdlps_gym.simulate('database', lambda seen: 4, jobs=1000)",
):
    try:
        exec(code)
    except ImportError as error:
        print(error)
"""


def test_a_gate_runs_on_those_alone_and_all_else_says_what_to_install(light_python):
    done = light_python(GATE)
    assert (done.returncode, done.stderr) == (0, "")
    users_own, transport, *others = done.stdout.splitlines()
    assert users_own == "No module named 'torch'" and "`pip install httpx`" in transport
    assert len(others) == 3 and all("`pip install .`" in line for line in others)


def test_the_command_says_in_one_line_what_to_install(light_python):
    done = light_python("from sdlps_cli.main import main; main(['solve', 'database'])")
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2 and line.startswith("Error: ") and "`pip install .`" in line
