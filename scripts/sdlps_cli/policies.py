"""From a policy's name on the command line to the policy."""

import importlib
import importlib.util
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

from sdlps_baselines import baseline_names, make_baseline
from sdlps_gym import InputError, Policy, Scenario
from sdlps_gym.policy_file import read_policy


def policy_kind(name: str) -> Literal["baseline", "folder", "table", "factory"]:
    """What a name refers to. A baseline goes before a path of the same name."""
    if name in baseline_names() or name.startswith("static:"):
        return "baseline"
    path = Path(name)
    if name and path.is_dir():
        return "folder"
    if path.is_file() or path.suffix.lower() in (".json", ".csv"):
        return "table"
    if ":" in name:
        return "factory"
    return "folder" if len(path.parts) > 1 else "baseline"


def module_file(name: str) -> Path | None:
    """The source of the module in ``module:factory`` or ``file.py:factory``, if it has one."""
    module = name.rpartition(":")[0]
    if module.endswith(".py"):
        if not Path(module).is_file():
            raise InputError(f"policy: {module}: no such file")
        return Path(module)
    if (
        "" not in sys.path
    ):  # A console script, unlike `python`, does not look in the current folder.
        sys.path.append("")
    importlib.invalidate_caches()
    try:
        found = importlib.util.find_spec(module)
    except (ImportError, ValueError):
        found = None
    if found is None:
        raise InputError(f"policy: there is no module {module!r} here or among those installed")
    return Path(found.origin) if found.origin and found.has_location else None


def _load_module(name: str) -> Any:
    source, module = module_file(name), name.rpartition(":")[0]
    if not module.endswith(".py"):
        return importlib.import_module(module)
    spec: Any = importlib.util.spec_from_file_location(f"sdlps_user_{Path(module).stem}", source)
    loaded = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(loaded)
    return loaded


def call_factory(name: str, factory: Callable[[Scenario], Any], scenario: Scenario) -> Policy:
    """The policy that a user's factory makes. It is not shown the held-out part of a trace."""
    try:
        return factory(scenario.for_training())
    except Exception as error:
        raise InputError(f"policy: {name} raised {type(error).__name__}: {error}") from error


def resolve_policy(name: str, scenario: Scenario) -> Policy:
    """A baseline, a run folder, an exported table, or what ``module:factory`` makes."""
    match policy_kind(name):
        case "baseline":
            return make_baseline(name, scenario)
        case "table":
            return read_policy(name)
        case "folder":
            from sdlps_agents import load_agent

            return load_agent(name, scenario)
    module_file(name)
    attribute = name.rpartition(":")[2]
    return call_factory(name, lambda queue: getattr(_load_module(name), attribute)(queue), scenario)
