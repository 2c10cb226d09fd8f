"""The wrappers that RL Zoo trained a model through, as the ``config.yml`` beside it names them."""

from pathlib import Path
from typing import Any

from sdlps_gym import InputError
from sdlps_gym.policies.sb3_wrappers import is_harmless
from sdlps_gym.storage.files import MEGABYTE, PathLike, read_text

_KEYS = ("env_wrapper", "vec_env_wrapper")


def find_configs(model: PathLike) -> list[Path]:
    """The Zoo keeps a run's settings in a folder named for the environment, and a hub's flat."""
    folder, stem = Path(model).parent, Path(model).stem
    if (own := folder / stem / "config.yml").is_file():
        return [own]
    return [
        file
        for file in (folder / "config.yml", *sorted(folder.glob("*/config.yml")))
        if file.is_file()
        and (file.parent == folder or "SdLPS" in file.parent.name or _is_a_run(file.parent))
    ]


def _is_a_run(folder: Path) -> bool:
    """Whether it holds a run's settings, and no models of its own."""
    return (folder / "args.yml").is_file() and not any(folder.glob("*.zip"))


def wrappers_left_out(model: PathLike) -> str:
    """A sentence on the wrappers that may have changed what the model saw or did; empty if none."""
    for file in find_configs(model):
        if (names := _wrappers(file)) is None:
            return f"{file.name} cannot be read, so any wrappers that it names are left out."
        if names := [name for name in names if not is_harmless(name)]:
            return (
                f"{file.name} says that it was trained through {', '.join(names)}, and it is "
                "evaluated without, so its figures may be wrong."
            )
    return ""


def _wrappers(file: Path) -> list[str] | None:
    import yaml  # type: ignore[import-untyped]

    class Loader(yaml.BaseLoader):
        """Makes only text, lists and dictionaries, whatever Python objects the file describes."""

    Loader.add_multi_constructor("tag:yaml.org,2002:python/name:", lambda _, name, node: name)
    try:
        content: Any = yaml.load(read_text(file, max_bytes=MEGABYTE), Loader) or {}
        # The Zoo writes an OrderedDict, as a list that holds the list of its pairs.
        settings = dict(content[0] if isinstance(content, list) else content)
    except (InputError, yaml.YAMLError, TypeError, ValueError, RecursionError):
        return None
    names = []
    for given in (settings.get(key, []) for key in _KEYS):
        for each in given if isinstance(given, list) else [given]:
            names += list(each) if isinstance(each, dict) else [each]  # A name, with its arguments.
    return [f"{name}"[:100] for name in names if name not in ("", "null", "~")]
