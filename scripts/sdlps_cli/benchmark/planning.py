"""From a suite to its cells. Mistakes that can be seen in advance are refused here."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle

from sdlps_cli.benchmark.cell import Cell
from sdlps_cli.benchmark.naming import rows_of
from sdlps_cli.benchmark.packing import package_of, packed
from sdlps_cli.benchmark.sources import Code, deciding_code, digest, read_sources
from sdlps_cli.benchmark.suite import Suite, SuiteAgent
from sdlps_cli.policies import needs_agents, policy_kind, resolve_policy
from sdlps_gym import InputError, Policy, Scenario
from sdlps_gym.packages import OUR_PACKAGES

Factory = Callable[[Scenario], Policy]
Factories = Mapping[str, Factory | Sequence[Factory]]


class _Codes(NamedTuple):
    """The code that decides each kind of work."""

    baseline: Code
    agent: Code
    training: Code
    training_without_model: Code


def _read_codes() -> _Codes:
    sources = read_sources(*OUR_PACKAGES)
    measuring, training = "sdlps_cli.benchmark.measuring", "sdlps_agents.training.loop"
    return _Codes(
        deciding_code(sources, measuring, without=("sdlps_agents",)),
        deciding_code(sources, measuring),
        deciding_code(sources, training),
        deciding_code(sources, training, without=("sdlps_baselines",)),
    )


def plan_cells(suite: Suite, factories: Factories, runs: Path) -> list[Cell]:
    """The suite's cells, and each scenario's yardsticks. The optimum joins wherever it exists."""
    cells, codes = [], _read_codes()
    for entry in suite.scenarios:
        scenario = entry.scenario
        rows = [
            _named_row(label, names, scenario, codes)
            for label, names in rows_of(("optimal", *suite.policies, *entry.policies)).items()
            if scenario.is_markov or names != ["optimal"]
        ]
        rows += [_pickled_row(label, given) for label, given in factories.items()]
        parts, labels = [part for row in rows for part in row], [row[0]["label"] for row in rows]
        for agent in suite.agents if entry.agents else ():
            if agent.scenarios is None or not entry.names.isdisjoint(agent.scenarios):
                parts += _trained(agent, scenario, runs, codes)
                labels.append(agent.label)
        if not parts:
            raise InputError(f"policies: there are none to run on {scenario.name}")
        if twice := [label for label in labels if labels.count(label) > 1]:
            raise InputError(f"policies: {twice[0]!r} is listed twice for {scenario.name}")
        tight = scenario.is_markov and scenario.cost.is_mean  # The optimum then attains the bound.
        yardsticks = ["best static"] if tight else ["best static", "bound"]
        parts = [_built_in(name, "yardstick") for name in yardsticks] + parts
        jobs = entry.jobs or suite.jobs
        simulation = {"jobs": jobs, "seed": suite.seed, "replications": entry.replications}
        common: dict[str, Any] = {"scenario": scenario, "simulation": simulation}
        common["code"] = codes.baseline
        cells += [Cell(**common | part) for part in parts]
    return cells


def anchor_cell(yardstick: Cell, level: int) -> Cell:
    """The cell that simulates this static level, on the same jobs as the scenario's others."""
    return simulated_cell(replace(yardstick, **_built_in(f"static:{level}", "baseline")))


def simulated_cell(cell: Cell) -> Cell:
    """The same policy, simulated even where it has an exact value."""
    identity = cell.identity and digest("simulated", cell.identity)
    return replace(cell, simulation=cell.simulation | {"method": "simulate"}, identity=identity)


def _built_in(name: str, role: str) -> dict[str, Any]:
    return {"label": name, "role": role, "name": name, "identity": digest(role, name)}


def _named(name: str, scenario: Scenario, codes: _Codes) -> dict[str, Any]:
    role = {"baseline": "baseline", "folder": "agent"}.get(policy_kind(name), "user")
    code = codes.agent if needs_agents(name) else codes.baseline
    return {"label": name, "role": role, "code": code} | packed(name, scenario)


def _named_row(
    label: str, names: list[str], scenario: Scenario, codes: _Codes
) -> list[dict[str, Any]]:
    """The cell of one policy, or of each seed. A seed given twice would narrow the interval."""
    parts = [_named(name, scenario, codes) | {"label": label, "source": name} for name in names]
    if len(parts) == 1:
        return parts
    roles = {part["role"] for part in parts}
    if roles not in ({"user"}, {"agent"}):
        raise InputError(
            f"policies: {label!r} may pool either run folders, or your own models, tables and "
            "code. Give each other policy a label of its own"
        )
    seeds: Sequence[int] = range(len(parts))
    marks: Sequence[Any] = [_content(part) for part in parts]
    if roles == {"agent"}:
        agents: list[Any] = [resolve_policy(name, scenario) for name in names]
        if any(agent.settings != agents[0].settings for agent in agents):
            raise InputError(f"policies: the runs that {label!r} pools differ in their settings")
        seeds = marks = [agent.seed for agent in agents]
    for place, mark in enumerate(marks):
        if (first := marks.index(mark)) < place:
            same = f"{names[first]} and {names[place]}"
            raise InputError(f"policies: {label!r} has the same seed twice: {same}")
    return [part | {"training_seed": seed} for part, seed in zip(parts, seeds, strict=True)]


def _content(part: dict[str, Any]) -> str:
    """The same for a policy and for a copy of its files. A factory may read what lies beside it."""
    if "origin" in part or "files" not in part:
        return digest(part["name"], str(part.get("origin")))
    return digest(*part["files"].values())


def _pickled_row(label: str, given: Any) -> list[dict[str, Any]]:
    if not isinstance(given, list | tuple):
        return [_pickled(label, given)]
    if not given:
        raise InputError(f"policies: {label!r} has no seeds")
    return [_pickled(label, each) | {"training_seed": seed} for seed, each in enumerate(given)]


def _pickled(label: str, factory: Any) -> dict[str, Any]:
    if not (callable(factory) or hasattr(factory, "predict")):
        raise InputError(f"policies: {label!r} must be a policy, or make one from a scenario")
    try:
        pickled = cloudpickle.dumps(factory)
    except Exception as error:
        raise InputError(f"policies: {label!r} cannot be sent to a worker: {error}") from None
    function = getattr(factory, "func", factory)  # of a partial
    function = function if hasattr(function, "__qualname__") else type(function)
    # What can be imported is pickled by its name; anything else travels whole.
    module = getattr(function, "__module__", None) or "__main__"
    whole = "<" in function.__qualname__ or module in cloudpickle.list_registry_pickle_by_value()
    packages = {} if whole else package_of(module)
    return {"label": label, "role": "user", "factory": pickled, "packages": packages}


def _trained(
    agent: SuiteAgent, scenario: Scenario, runs: Path, codes: _Codes
) -> Iterator[dict[str, Any]]:
    from sdlps_agents import resolve_settings
    from sdlps_agents.learners.names import uses_model

    settings = resolve_settings(scenario, **agent.arguments).model_dump(mode="json")
    regime = settings["regime"]
    code = codes.training if uses_model(regime) else codes.training_without_model
    recipe = digest(scenario.fingerprint(), settings, code)
    readable = re.sub(r"[^A-Za-z0-9.]+", "-", scenario.name).strip("-.")[:40] or "scenario"
    for seed in agent.seeds:
        yield {
            "label": agent.label,
            "role": "ablation" if agent.ablation else "agent",
            "code": codes.agent,
            "agent": agent,
            "settings": settings,
            "training_seed": seed,
            "run_folder": runs / f"{readable}-{agent.algo}-{regime}-{recipe[:8]}-seed{seed}",
            "identity": digest(recipe, seed),
        }
