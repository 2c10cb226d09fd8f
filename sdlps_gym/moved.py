"""Modules that have moved. Imports, pickles and Gymnasium specs may still use the old paths."""

import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "sdlps_gym": {
        "catalog": "scenarios.catalog",
        "engine.fields": "compiling.fields",
        "engine.frozen": "compiling.frozen",
        "engine.jit": "compiling.jit",
        "engine.pieces": "compiling.pieces compiling.jit",
        "engine.rules": "compiling.rules",
        "engine.switching": "engine.servers.switching",
        "env": "envs.single",
        "episodes": "simulation.episodes",
        "estimates": "simulation.estimates",
        "evaluation": "simulation.evaluation",
        "files": "storage.files",
        "lineup": "simulation.lineup",
        "policy": "policies.kinds policies.adapting policies.tabulating",
        "policy_file": "policies.policy_file",
        "probing": "policies.probing",
        "ranges": "scenarios.ranges",
        "render": "envs.render",
        "routes": "simulation.routes",
        "runs": "simulation.runs simulation.plans",
        "sb3_policy": "policies.sb3_policy",
        "scenario_file": "scenarios.scenario_file",
        "simulation": "simulation.pipeline",
        "snapshots": "policies.snapshots packages",
        "solo": "simulation.runs",
        "stability": "simulation.stability",
        "stored": "storage.versioned",
        "toml_file": "storage.toml_file",
        "vector": "envs.vector",
    },
    "sdlps_baselines": {"self_tuning.limiter": "self_tuning.rule self_tuning.policy"},
    "sdlps_agents": {
        "agent": "stored.agent",
        "aids": "aids.basic",
        "checkpoints": "training.checkpoints",
        "compiled_network": "learners.compiled_network",
        "linear": "search.linear",
        "model_free": "training.model_free",
        "names": "learners.names",
        "networks": "learners.networks learners.state",
        "pretrained": "stored.pretrained",
        "recipe": "training.recipe",
        "rehearsal": "training.rehearsal",
        "run_folder": "stored.run_folder",
        "saved_models": "stored.saved_models stored.normalisers",
        "search": "search.ars",
        "settings": "learners.settings learners.presets",
        "shaping": "aids.shaping",
        "survey": "search.survey",
        "training": "training.loop",
        "twin": "aids.twin",
        "warm_start": "training.warm_start",
        "wrappers": "aids.wrappers",
    },
    "sdlps_cli": {
        "benchmark.results": "results.records",
        "benchmark.rows": "results.rows",
        "benchmark.statistics": "results.statistics",
        "benchmark.summary": "results.summary",
        "fit_figure": "fitting.figure",
        "fit_summary": "fitting.summary",
    },
}
"""For each package: a module's old name, and the modules that now hold what it held."""


def _homes(name: str) -> list[str]:
    package, _, old = name.partition(".")
    return [f"{package}.{new}" for new in MOVED.get(package, {}).get(old, "").split()]


def _is_now_a_folder(name: str) -> bool:
    return any(home.startswith(f"{name}.") for home in _homes(name))


class _OldPaths(MetaPathFinder, Loader):
    """Makes a module for an old path, with the names of its new homes."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if _homes(name) else None

    def exec_module(self, module: ModuleType) -> None:
        for home in _homes(module.__name__):
            for name, value in vars(import_module(home)).items():
                vars(module).setdefault(name, value)


def _old_attribute(package: str, name: str) -> ModuleType:
    if not _homes(f"{package}.{name}"):
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return import_module(f"{package}.{name}")


_OLD_PATHS = _OldPaths()
sys.meta_path.append(_OLD_PATHS)


def moved_name(module: str, home: str, moved: str) -> Callable[[str], object]:
    """As a module's ``__getattr__``, still gives a name that has left it for another."""

    def attribute(name: str) -> object:
        if name != moved:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(import_module(home), name)

    return attribute


def keep_old_paths(package: str) -> None:
    """Give a loaded package its old modules as attributes, also where a folder took the name."""
    vars(sys.modules[package])["__getattr__"] = partial(_old_attribute, package)
    for name in filter(_is_now_a_folder, (f"{package}.{old}" for old in MOVED[package])):
        _OLD_PATHS.exec_module(import_module(name))
