"""From a suite to its cells. Mistakes that can be seen in advance are refused here."""

import hashlib
import inspect
import json
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle

from sdlps_baselines import baseline_names, make_baseline
from sdlps_cli.benchmark.cell import Cell, read_files
from sdlps_cli.benchmark.suite import Suite, SuiteAgent
from sdlps_cli.policies import module_file, policy_kind, resolve_policy
from sdlps_gym import InputError, Policy, Scenario

Factories = Mapping[str, Callable[[Scenario], Policy]]


def digest(*parts: Any) -> str:
    """A short hash of plain data and bytes."""
    text = json.dumps(parts, sort_keys=True, default=lambda data: hashlib.sha256(data).hexdigest())
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def plan_cells(suite: Suite, factories: Factories, runs: Path) -> list[Cell]:
    """The suite's cells. The optimum joins wherever it exists, as the measure of the rest."""
    cells = []
    for entry in suite.scenarios:
        scenario = entry.scenario
        names = dict.fromkeys(("optimal", *suite.policies, *entry.policies))
        if not scenario.is_markov:
            del names["optimal"]
        parts = [_named(name, scenario) for name in names]
        parts += [_pickled(label, factory) for label, factory in factories.items()]
        labels = [part["label"] for part in parts]
        for agent in suite.agents:
            if agent.scenarios is None or scenario.name in agent.scenarios:
                parts += _trained(agent, scenario, runs)
                labels.append(agent.label)
        if not parts:
            raise InputError(f"policies: there are none to run on {scenario.name}")
        if twice := [label for label in labels if labels.count(label) > 1]:
            raise InputError(f"policies: {twice[0]!r} is listed twice for {scenario.name}")
        jobs = entry.jobs or suite.jobs
        simulation = {"jobs": jobs, "seed": suite.seed, "replications": entry.replications}
        cells += [Cell(scenario=scenario, simulation=simulation, **part) for part in parts]
    return cells


def _named(name: str, scenario: Scenario) -> dict[str, Any]:
    kind, role, shipped, files = policy_kind(name), "user", name, {}
    if kind == "baseline":
        role = "baseline"
        if name not in baseline_names():
            make_baseline(name, scenario)  # Quick for static:K, and an error for anything else.
    elif kind == "factory":
        module, _, attribute = name.rpartition(":")
        source = module_file(name)
        code = source.read_bytes() if source else b""
        if source is None or source.stem != Path(module).name.removesuffix(".py"):
            # Part of a package cannot travel alone: the workers must have it installed.
            return {"label": name, "role": role, "name": name, "identity": digest(name, code)}
        shipped, files = f"{source.name}:{attribute}", {source.name: code}
    else:
        resolve_policy(name, scenario)
        path = Path(name)
        if kind == "folder":
            role, shipped, files = "agent", ".", read_files(path)
        else:
            shipped, files = path.name, {path.name: path.read_bytes()}
    identity = digest(shipped, files)
    return {"label": name, "role": role, "name": shipped, "files": files, "identity": identity}


def _pickled(label: str, factory: Any) -> dict[str, Any]:
    if not callable(factory):
        raise InputError(f"policies: {label!r} must be a function from a scenario to a policy")
    try:
        pickled = cloudpickle.dumps(factory)
    except Exception as error:
        raise InputError(f"policies: {label!r} cannot be sent to a worker: {error}") from None
    source = b""  # An imported function is pickled by name alone, which would hide an edit.
    with suppress(OSError, TypeError):
        if factory.__module__ != "__main__":
            source = Path(inspect.getfile(factory)).read_bytes()
    # cloudpickle tags each class from a script with a new random name in every process.
    steady = pickled
    for tag in list(getattr(cloudpickle.cloudpickle, "_DYNAMIC_CLASS_TRACKER_BY_ID", ())):
        steady = steady.replace(tag.encode(), b"")
    return {"label": label, "role": "user", "factory": pickled, "identity": digest(steady, source)}


def _trained(agent: SuiteAgent, scenario: Scenario, runs: Path) -> Iterator[dict[str, Any]]:
    from sdlps_agents import resolve_settings

    settings = resolve_settings(scenario, agent.algo, agent.regime, agent.overrides)
    recipe = digest(scenario.fingerprint(), settings.model_dump(mode="json"))
    readable = re.sub(r"[^A-Za-z0-9.]+", "-", scenario.name).strip("-.")[:40] or "scenario"
    for seed in agent.seeds:
        yield {
            "label": agent.label,
            "role": "ablation" if agent.ablation else "agent",
            "agent": agent,
            "training_seed": seed,
            "run_folder": runs / f"{readable}-{agent.algo}-{agent.regime}-{recipe[:8]}-seed{seed}",
            "identity": digest(recipe, seed),
        }
