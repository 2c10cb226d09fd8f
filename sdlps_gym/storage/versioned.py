"""What run folders and benchmark results share: validated JSON, and a record of versions."""

from importlib.metadata import version
from platform import python_version
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from sdlps_gym.errors import InputError
from sdlps_gym.storage.files import PathLike, read_versioned_json

Model = TypeVar("Model", bound=BaseModel)

_LIBRARIES = ("sdlps-gym", "gymnasium", "numba", "numpy", "scipy", "stable-baselines3", "torch")


def read_stored(path: PathLike, model: type[Model], format: str, newest_version: int) -> Model:
    """The content of a versioned JSON file, or an error that names the first key at fault."""
    try:
        return model.model_validate(read_versioned_json(path, format, newest_version))
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) or "content"
        raise InputError(f"{path}: {place}: {first['msg']}") from None


def library_versions() -> dict[str, str]:
    """The versions that a number may depend on."""
    return {"python": python_version()} | {name: version(name) for name in _LIBRARIES}
