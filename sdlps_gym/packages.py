"""Telling this project's code from a user's, and saying which library it lacks."""

import sys
from importlib.abc import MetaPathFinder
from typing import Any

OUR_PACKAGES = ("sdlps_gym", "sdlps_baselines", "sdlps_agents", "sdlps_cli")

LIBRARIES = {
    "PIL": ("pillow", None),
    "dask": ("'dask[distributed]'", "cluster"),
    "distributed": ("'dask[distributed]'", "cluster"),
    "fastapi": ("fastapi", "fastapi"),
    "httpx": ("httpx", "client"),
    "jinja2": ("jinja2", None),
    "loky": ("loky", None),
    "matplotlib": ("matplotlib", None),
    "pyarrow": ("pyarrow", "tables"),
    "python_calamine": ("python-calamine", "tables"),
    "rich": ("rich", None),
    "sb3_contrib": ("sb3-contrib", None),
    "scipy": ("scipy", None),
    "stable_baselines3": ("stable-baselines3", None),
    "torch": ("torch", None),
    "typer": ("typer", None),
    "yaml": ("pyyaml", None),
}
"""The modules that an installation may lack: what pip calls each, and the extra that has it."""

WHOLE_PRODUCT = (
    "install the whole of sdlps-gym with `pip install .` in the project's folder, after "
    "`pip uninstall sdlps-gate`, since the two share their files"
)


def package(thing: Any) -> str:
    """The top-level package of a class or function."""
    return str(getattr(thing, "__module__", "")).partition(".")[0]


def is_ours(thing: Any) -> bool:
    """Whether one of our packages defines this class or function."""
    return package(thing) in OUR_PACKAGES


def missing_library(module: str) -> ModuleNotFoundError:
    """The error for one of ``LIBRARIES`` that is not installed. It says what to install."""
    library, extra = LIBRARIES[module]
    if extra:
        advice = f"install it with `pip install {library}`, or with this package's extra '{extra}'"
    else:
        advice = f"sdlps-gate leaves it out; `pip install {library}`, or {WHOLE_PRODUCT}"
    return ModuleNotFoundError(f"No module named {module!r}: {advice}", name=module)


class _SaysWhatToInstall(MetaPathFinder):
    """The last finder to be asked. It speaks only of imports that our own code makes."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name in LIBRARIES:
            frame: Any = sys._getframe(1)
            while frame and frame.f_code.co_filename.startswith("<frozen importlib._bootstrap"):
                frame = frame.f_back
            if frame and frame.f_globals.get("__name__", "").partition(".")[0] in OUR_PACKAGES:
                raise missing_library(name)


sys.meta_path.append(_SaysWhatToInstall())
