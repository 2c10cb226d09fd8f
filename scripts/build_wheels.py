"""Build the wheels of sdlps-gym, and of sdlps-gate: the same code with only what a gate needs.

Usage: python scripts/build_wheels.py [FOLDER]

The light wheel has no metadata of its own to drift. The table ``tool.sdlps.gate`` in pyproject.toml
names its dependencies, and they keep the bounds that the whole product gives them.
"""

import sys
import tomllib
from pathlib import Path
from typing import Any

from hatchling.builders.wheel import WheelBuilder
from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[1]


def light(whole: dict[str, Any]) -> dict[str, Any]:
    """The content of pyproject.toml, as it would be for the light wheel."""
    project, gate = whole["project"], whole["tool"]["sdlps"]["gate"]
    bounds = {Requirement(line).name: line for line in project["dependencies"]}
    own = {
        "name": gate["name"],
        "description": gate["description"],
        "dependencies": [bounds[name] for name in gate["dependencies"]],
        "optional-dependencies": {
            name: project["optional-dependencies"][name] for name in gate["extras"]
        },
    }
    return whole | {"project": project | own}


def build(folder: Path) -> list[Path]:
    """Write both wheels into the folder."""
    whole = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    return [
        Path(wheel)
        for config in (whole, light(whole))
        for wheel in WheelBuilder(str(ROOT), config=config).build(
            directory=str(folder), versions=["standard"]
        )
    ]


if __name__ == "__main__":
    print(*build(Path(sys.argv[1]) if sys.argv[1:] else ROOT / "dist"), sep="\n")
