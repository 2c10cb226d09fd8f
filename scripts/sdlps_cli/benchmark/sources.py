"""Which code and libraries can decide a result, as hashes that ignore comments and docstrings."""

import ast
import hashlib
import json
import sys
from collections.abc import Iterator, Mapping
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

Sources = Mapping[str, bytes]
"""The text of modules by their dotted names. A package's own is ``package.__init__``."""


# These only bring scenarios and tables in, or take results out; what they gave is hashed instead.
_CARRIERS = (
    "sdlps_cli",
    "sdlps_gym.envs.render",
    "sdlps_gym.fitting",
    "sdlps_gym.moved",
    "sdlps_gym.policies.policy_file",
    "sdlps_gym.readers",
    "sdlps_gym.scenarios.catalog",
    "sdlps_gym.scenarios.scenario_file",
    "sdlps_gym.storage.files",
    "sdlps_gym.storage.versioned",
)
_LIBRARIES = ("gymnasium", "numba", "numpy", "scipy")
_AGENTS_LIBRARIES = ("sb3-contrib", "stable-baselines3", "torch")


class Code(NamedTuple):
    """The hash of each module, and the version of each library, that some work depends on."""

    modules: dict[str, str]
    versions: dict[str, str]


def digest(*parts: Any) -> str:
    """A short hash of plain data and bytes."""
    text = json.dumps(parts, sort_keys=True, default=lambda data: hashlib.sha256(data).hexdigest())
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def read_sources(*packages: str) -> dict[str, bytes]:
    """What is on disk now for these top-level packages or modules. None of them is imported."""
    sources = {}
    for package in packages:
        try:
            spec = find_spec(package)
        except (ImportError, ValueError):
            continue
        if spec and spec.submodule_search_locations:
            for folder in map(Path, spec.submodule_search_locations):
                for path in filter(Path.is_file, folder.rglob("*.py")):
                    parts = path.relative_to(folder).with_suffix("").parts
                    sources[".".join((package, *parts))] = path.read_bytes()
        elif spec and spec.origin and Path(spec.origin).is_file():
            sources[package] = Path(spec.origin).read_bytes()
    return sources


def installed_versions(agents: bool = True) -> dict[str, str]:
    """Of Python and of the libraries that compute, with or without those that agents need."""
    names = _LIBRARIES + (_AGENTS_LIBRARIES if agents else ())
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    return {"python": python} | {name: version(name) for name in names}


def deciding_code(sources: Sources, *roots: str, without: tuple[str, ...] = ()) -> Code:
    """The modules ``roots`` and all that they import, however indirectly, but for ``without``."""
    skipped = tuple(f"{name}." for name in (*_CARRIERS, *without))
    modules: dict[str, str] = {}
    waiting = list(roots)
    while waiting:
        module = waiting.pop()
        if module in modules or (module not in roots and f"{module}.".startswith(skipped)):
            continue
        modules[module] = module_hash(module, sources[module])
        for _, origin, name in _parse(module, sources[module]).imports:
            waiting += _homes(sources, origin, name)
    return Code(modules, installed_versions(agents="sdlps_agents" not in without))


def module_hash(module: str, source: bytes) -> str:
    """A hash of what the module does."""
    return _parse(module, source).hash


def _homes(sources: Sources, module: str, name: str) -> Iterator[str]:
    """The modules behind ``from module import name``; all of a package's, when in doubt."""
    package = f"{module}.__init__"
    if module in sources:
        yield module
    elif package in sources:
        yield package
        exported = [each for each in _parse(package, sources[package]).exports if each[0] == name]
        if f"{module}.{name}" in sources or f"{module}.{name}.__init__" in sources:
            yield from _homes(sources, f"{module}.{name}", "")
        elif not exported:
            yield from (other for other in sources if other.startswith(f"{module}."))
        for _, origin, original in exported:
            if (origin, original) != (module, name):
                yield from _homes(sources, origin, original)


class _Parsed(NamedTuple):
    """Imports and exports are each the name given, the module it came from, and its name there."""

    hash: str
    imports: list[tuple[str, str, str]]
    exports: list[tuple[str, str, str]]


@cache
def _parse(module: str, source: bytes) -> _Parsed:
    try:
        tree = ast.parse(source)
    except SyntaxError:  # Whatever imports this module will report it.
        return _Parsed(digest(source), [], [])
    exports = []
    if module.endswith(".__init__"):  # That a package offers one more name changes no result.
        offers = [node for node in tree.body if _is_offer(node)]
        nodes = (node for offer in offers for node in ast.walk(offer))
        exports = [each for node in nodes for each in _imported(module, node)]
        tree.body = [node for node in tree.body if node not in offers]
    imports: list[tuple[str, str, str]] = []
    for node in ast.walk(tree):
        imports += _imported(module, node)
        if isinstance(body := getattr(node, "body", None), list):
            body[:] = [statement for statement in body if not _is_docstring(statement)]
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)} if exports else ()
    imports += [each for each in exports if each[0] in used]
    return _Parsed(digest(ast.dump(tree)), imports, exports)


def _imported(module: str, node: ast.AST) -> list[tuple[str, str, str]]:
    if isinstance(node, ast.Import):
        return [(alias.asname or alias.name, alias.name, "") for alias in node.names]
    if not isinstance(node, ast.ImportFrom):
        return []
    parents = module.split(".")[: -node.level] if node.level else []
    origin = ".".join([*parents, *filter(None, [node.module])])
    return [(alias.asname or alias.name, origin, alias.name) for alias in node.names]


def _is_offer(node: ast.stmt) -> bool:
    if isinstance(node, ast.If):  # These names are imported when they are first used.
        return ast.unparse(node.test) == "TYPE_CHECKING"
    if isinstance(node, ast.Assign):
        return ast.unparse(node.targets[0]) == "__all__"
    return isinstance(node, ast.ImportFrom)


def _is_docstring(node: ast.stmt) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
