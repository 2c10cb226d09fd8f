"""From a policy's name on the command line to the policy."""

import importlib
import importlib.util
import json
import re
import sys
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any, Literal

from sdlps_baselines import make_baseline
from sdlps_baselines.registry import is_baseline
from sdlps_gym import InputError, Policy, Scenario, load_scenario
from sdlps_gym.model.spec import suggest
from sdlps_gym.policies.adapting import NETWORK_ADVICE, as_policy, gives_levels, refuse_bare_network
from sdlps_gym.policies.policy_file import read_policy
from sdlps_gym.scenarios.catalog import ScenarioLike

PRETRAINED, GENERALIST = "pretrained", "generalist"
FROM_FILE = "sdlps_user_"
"""Starts the name of a module that is run afresh from its file whenever it is named."""
_SHIPPED = (PRETRAINED, GENERALIST)
_FOLDER_OPTIONS = ("hold", "interval")
_MODEL_OPTIONS = ("normaliser", "features", "frames", "highest", *_FOLDER_OPTIONS)
_WEIGHTS = (".pt", ".pth", ".ckpt", ".safetensors", ".onnx", ".cleanrl_model")


def policy_kind(name: str) -> Literal["baseline", "folder", "model", "table", "factory"]:
    """What a name refers to. A baseline or a shipped agent goes before a path of the same name."""
    if is_baseline(name):
        return "baseline"
    path, file = Path(name), _split(name)[0]
    if file in _SHIPPED or (file and Path(file).is_dir()):
        return "folder"
    if _is_model(Path(file)):
        return "model"
    if path.is_file() or path.suffix.lower() in (".json", ".csv"):
        return "table"
    if ":" in name:
        return "factory"
    return "folder" if len(path.parts) > 1 else "baseline"


def needs_agents(name: str) -> bool:
    """Whether this policy is loaded by ``sdlps_agents``."""
    return policy_kind(name) in ("folder", "model")


def run_folder(name: str, scenario: ScenarioLike) -> Path:
    """The folder of a policy of the kind ``folder``.

    ``generalist`` is the one for misses where they are the cost, and otherwise that for mean jobs.
    ``,objective=`` names either.
    """
    from sdlps_agents.stored.pretrained import generalist_folder, pretrained_folder

    file, options = _split(name)
    if file == GENERALIST:
        usual = "missed" if load_scenario(scenario).cost.counts_misses else "jobs"
        return generalist_folder(options.get("objective") or usual)
    return pretrained_folder(scenario) if file == PRETRAINED else Path(file)


def folder_arguments(name: str) -> dict[str, Any]:
    """The arguments of ``load_agent`` that follow the name of a run folder."""
    if _split(name)[0] == GENERALIST:
        _model_arguments(name, ("objective",))  # That picks the folder.
        return {}
    return _model_arguments(name, _FOLDER_OPTIONS)[1]


def _members(path: Path) -> list[str]:
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return archive.namelist()
    return []


def _is_model(path: Path) -> bool:
    """Whether it is a learner's file of any kind. Bare weights are, so as to be refused as such."""
    # SB3 adds no .zip to a name that has a dot, such as `ppo-0.8`.
    return path.suffix.lower() == ".zip" or "policy.pth" in _members(path) or _is_weights(path)


def _is_weights(path: Path) -> bool:
    members = _members(path)
    from_torch = any(member.endswith("/data.pkl") for member in members)
    return "policy.pth" not in members and (from_torch or path.suffix.lower() in _WEIGHTS)


def _split(name: str) -> tuple[str, dict[str, str]]:
    """The file and the options of ``model.zip,KEY=VALUE,...``."""
    file, *rest = [name] if Path(name).exists() else re.split(r",\s*(\w+)=", name)
    keys = [key.replace("normalizer", "normaliser") for key in rest[::2]]
    return file, dict(zip(keys, rest[1::2], strict=True))


def _model_arguments(
    name: str, known: Sequence[str] = _MODEL_OPTIONS
) -> tuple[Path, dict[str, Any]]:
    """The file and the arguments of ``load_model``."""
    file, options = _split(name)
    arguments: dict[str, Any] = {}
    for key, value in options.items():
        if key not in known:
            raise InputError(f"{name}: {key!r} is unknown; {suggest(key, known)}")
        if not value:
            raise InputError(f"{name}: {key} needs a value")
        if key == "normaliser":
            arguments[key] = value.lower() != "none" and Path(value).expanduser()
        elif key == "features":
            arguments[key] = re.split("[+,]", value)
        else:  # What is neither a number nor a truth value is refused where it is used.
            arguments[key] = value
            with suppress(ValueError):
                arguments[key] = json.loads(value.lower())
    return Path(file), arguments


def model_files(name: str) -> list[Path]:
    """The files that a policy of the kind ``model`` is loaded from.

    They are its own, any normaliser, and any settings that RL Zoo left beside it.
    """
    from sdlps_agents.stored.normalisers import find_normaliser
    from sdlps_agents.stored.zoo import find_configs

    model, arguments = _model_arguments(name)
    normaliser = arguments["normaliser"] if "normaliser" in arguments else find_normaliser(model)
    return [model, *filter(None, [normaliser]), *find_configs(model)[:1]]


def pinned_model(name: str, policy: Any) -> str:
    """The name, with any normaliser that was found for this policy named too, so it can move."""
    found = policy.normaliser_file and "normaliser" not in _split(name)[1]
    return f"{name},normaliser={policy.normaliser_file}" if found else name


def relocated_model(name: str, folder: Path = Path()) -> str:
    """The same model's name once its ``model_files`` are side by side in ``folder``."""
    return _with_paths(name, lambda path: folder / path.name)


def rebased_model(name: str, folder: Path) -> str:
    """A model's name, with each file that exists relative to ``folder`` looked for there."""
    return _with_paths(name, lambda path: folder / path if (folder / path).exists() else path)


def _with_paths(name: str, move: Callable[[Path], Path]) -> str:
    (model, arguments), options = _model_arguments(name), _split(name)[1]
    if normaliser := arguments.get("normaliser"):
        options["normaliser"] = str(move(normaliser))
    return ",".join((str(move(model)), *map("=".join, options.items())))


def module_file(name: str, role: str = "policy") -> Path | None:
    """The source of the module in ``module:factory`` or ``file.py:factory``, if it has one."""
    module = name.rpartition(":")[0]
    if module.endswith(".py"):
        if not Path(module).is_file():
            raise InputError(f"{role}: {module}: no such file")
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
        raise InputError(f"{role}: there is no module {module!r} here or among those installed")
    return Path(found.origin) if found.origin and found.has_location else None


def load_named(name: str, role: str = "policy") -> Any:
    """What ``module:name`` or ``file.py:name`` refers to. Errors start with its ``role``."""
    source, (module, _, attribute) = module_file(name, role), name.rpartition(":")
    try:
        return getattr(_load_module(module, source), attribute)
    except Exception as error:
        raise _failure(name, error, role) from error


def _load_module(module: str, source: Path | None) -> Any:
    if not module.endswith(".py"):
        return importlib.import_module(module)
    spec: Any = importlib.util.spec_from_file_location(f"{FROM_FILE}{Path(module).stem}", source)
    loaded = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    # Cached bytecode would hide an edit that keeps the file's size, within a second of the last.
    exec(spec.loader.source_to_code(spec.loader.get_data(spec.origin), spec.origin), vars(loaded))
    return loaded


def call_factory(name: str, factory: Callable[[Scenario], Any], scenario: Scenario) -> Policy:
    """The policy that a user's factory makes. It is not shown the held-out part of a trace.

    In a factory's place may stand a policy, or a function from an observation to a level.
    """
    if hasattr(factory, "predict") and not isinstance(factory, type):
        return as_policy(factory, scenario)
    refuse_bare_network(factory)
    try:
        made = factory(scenario.for_training())
    except Exception as error:
        if gives_levels(factory, scenario.max_level):
            return as_policy(factory)
        raise _failure(name, error) from error
    constant = isinstance(made, Real) and gives_levels(factory, scenario.max_level)
    return as_policy(factory if constant else made, scenario)


def _failure(name: str, error: Exception, role: str = "policy") -> InputError:
    return InputError(f"{role}: {name} raised {type(error).__name__}: {error}")


def resolve_policy(name: str, scenario: Scenario, given: str = "") -> Policy:
    """A baseline, a run folder, an SB3 model, a table file, or what ``module:factory`` makes.

    ``given`` is the scenario as the user named it, for advice that they can paste.
    """
    match policy_kind(name):
        case "baseline":
            return make_baseline(name, scenario)
        case "table":
            return read_policy(name)
        case "folder":
            from sdlps_agents import load_agent

            return load_agent(
                run_folder(name, given or scenario), scenario, **folder_arguments(name)
            )
        case "model":
            from sdlps_agents import load_model

            file, arguments = _model_arguments(name)
            if file.is_file() and _is_weights(file):
                raise InputError(
                    f"{file}: holds a bare network's weights. {NETWORK_ADVICE}. Save that as "
                    "mine.py, and name it as mine.py:policy"
                )
            return as_policy(load_model(file, scenario, **arguments), scenario)
    return call_factory(name, load_named(name), scenario)
