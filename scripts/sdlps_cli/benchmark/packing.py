"""A named policy as the fields of a cell, and its name again on the worker that gets the cell."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from sdlps_baselines import baseline_names, make_baseline
from sdlps_cli.benchmark.sources import digest, read_sources
from sdlps_cli.benchmark.work import Work, read_files
from sdlps_cli.policies import (
    folder_arguments,
    model_files,
    module_file,
    pinned_model,
    policy_kind,
    relocated_model,
    resolve_policy,
    run_folder,
)
from sdlps_gym import Scenario
from sdlps_gym.packages import OUR_PACKAGES
from sdlps_gym.policies.policy_file import read_policy


def packed(name: str, scenario: Scenario) -> dict[str, Any]:
    """The fields of ``Work`` that carry this policy. One that does not load is refused.

    A factory or a saved model has no identity, since it may depend on any module or file.
    """
    match policy_kind(name):
        case "baseline":
            if name not in baseline_names():
                make_baseline(name, scenario)  # Quick for static:K, and an error if it is unknown.
            return {"name": name, "identity": digest("baseline", name)}
        case "factory":
            return _factory(name)
        case "table":
            table, path = read_policy(name), Path(name)
            identity = digest(table.levels.tolist(), table.note)
            return {"name": path.name, "files": _read(path), "identity": identity}
        case "model":
            name = pinned_model(name, resolve_policy(name, scenario))
            return {"name": relocated_model(name), "files": _read(*model_files(name))}
    resolve_policy(name, scenario)
    files, how = read_files(run_folder(name, scenario)), folder_arguments(name)
    options = "".join(f",{key}={value}" for key, value in how.items())
    return {"name": f".{options}", "files": files, "identity": digest(files, how)}


def _read(*paths: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in paths}


def _factory(name: str) -> dict[str, Any]:
    module, _, attribute = name.rpartition(":")
    source = module_file(name)
    if source is None or source.stem != Path(module).name.removesuffix(".py"):
        # Part of a package cannot travel alone: the workers must have it installed.
        return {"name": name, "packages": package_of(module)}
    origin = source.absolute().parent
    return {"name": f"{source.name}:{attribute}", "files": _read(source), "origin": origin}


def package_of(module: str) -> dict[str, str]:
    """The hash of the user's package that has this module, under its name."""
    package = module.partition(".")[0]
    sources = {} if package in ("__main__", *OUR_PACKAGES) else read_sources(package)
    return {package: digest(sources)} if sources else {}


def unpacked(cell: Work, scratch: Path) -> str:
    """The name of the cell's policy, once its files are in ``scratch``.

    A factory runs from its own file where the worker has that, so that it finds what lies beside.
    """
    if not cell.files:
        return cell.name
    with suppress(OSError):
        if cell.origin and _read(*(cell.origin / name for name in cell.files)) == cell.files:
            return str(cell.origin / cell.name)
    name = f"{scratch}/{cell.name}"
    return relocated_model(cell.name, scratch) if policy_kind(name) == "model" else name
