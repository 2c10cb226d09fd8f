"""Imports point one way, and the lower packages stay light."""

import ast
import subprocess
import sys
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = ["sdlps_gym", "baselines/sdlps_baselines", "agents/sdlps_agents", "scripts/sdlps_cli"]
PACKAGES = [Path(folder).name for folder in FOLDERS]


def imported_modules(file):
    """The dotted names that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imported_packages(file):
    return (name.partition(".")[0] for name in imported_modules(file))


def part_imports(root):
    """For each folder or loose module of a package, the others that it imports."""
    parts = {path.stem for path in root.iterdir()}
    graph = defaultdict(set)
    for file in root.rglob("*.py"):
        own = Path(file.relative_to(root).parts[0]).stem
        for package, _, rest in (name.partition(".") for name in imported_modules(file)):
            if package == root.name:
                part = rest.partition(".")[0]
                graph[own] |= {part if part in parts else "__init__"} - {own}
    return graph


@pytest.mark.parametrize("folder", FOLDERS)
def test_imports_between_the_parts_of_a_package_go_one_way(folder):
    order = list(TopologicalSorter(part_imports(ROOT / folder)).static_order())
    assert len(order) > 5


def test_a_circle_between_folders_is_seen(tmp_path):
    for own, other in ("ab", "ba"):
        (tmp_path / own).mkdir()
        (tmp_path / own / "m.py").write_text(
            f"def f():\n    from {tmp_path.name}.{other}.m import f"
        )
    with pytest.raises(CycleError):
        TopologicalSorter(part_imports(tmp_path)).prepare()


@pytest.mark.parametrize("folder", FOLDERS)
def test_each_folder_says_what_it_is_for(folder):
    for file in (ROOT / folder).glob("*/__init__.py"):
        assert ast.get_docstring(ast.parse(file.read_text(encoding="utf-8"))), file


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
