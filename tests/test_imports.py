"""Imports point one way, and the lower packages stay light."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ["sdlps_gym", "baselines/sdlps_baselines", "agents/sdlps_agents", "scripts/sdlps_cli"]
PACKAGES = [Path(folder).name for folder in FOLDERS]


def imported_packages(file):
    """The top-level packages that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.partition(".")[0]


@pytest.mark.parametrize("layer", range(len(PACKAGES)), ids=PACKAGES)
def test_a_package_imports_none_above_it(layer):
    files = (ROOT / FOLDERS[layer]).rglob("*.py")
    imports = {(str(file), package) for file in files for package in imported_packages(file)}
    assert "sdlps_gym" in {package for _, package in imports}
    assert {
        (file, package) for file, package in imports if package in PACKAGES[layer + 1 :]
    } == set()


def test_the_queue_and_baselines_load_neither_torch_nor_matplotlib():
    code = "import sys, sdlps_gym, sdlps_baselines; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"sdlps_baselines", "torch", "matplotlib"}.intersection(loaded) == {"sdlps_baselines"}
