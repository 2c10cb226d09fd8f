"""The folder of a training run. It holds JSON, TOML and safetensors, and never a pickle."""

import json
import shutil
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray
from pydantic import BaseModel, model_serializer, model_validator

from sdlps_agents.aids.basic import (
    AdmitOrHold,
    Aid,
    IntervalLevels,
    Normalisation,
    ObservationScaling,
    StableLevels,
)
from sdlps_agents.learners.choices import ChoiceInputs
from sdlps_agents.learners.settings import Settings
from sdlps_agents.search.linear import SearchInputs
from sdlps_gym import InputError, Scenario
from sdlps_gym.scenarios.scenario_file import read_scenario, write_scenario
from sdlps_gym.storage.files import PathLike, write_atomic, write_json
from sdlps_gym.storage.versioned import read_stored

if TYPE_CHECKING:  # Only training needs torch.
    from sdlps_agents.learners.networks import Tensors

FORMAT, VERSION = "sdlps-run", 5

AidName = Literal[
    "observation_scaling",
    "admit_or_hold",
    "stable_levels",
    "search_inputs",
    "normalisation",
    "interval_levels",
    "choice_inputs",
]
_AIDS: dict[str, Any] = {
    "observation_scaling": ObservationScaling,
    "admit_or_hold": AdmitOrHold,
    "stable_levels": StableLevels,
    "search_inputs": SearchInputs,
    "normalisation": Normalisation,
    "interval_levels": IntervalLevels,
    "choice_inputs": ChoiceInputs,
}


class CurvePoint(BaseModel):
    """The policy's cost on the validation jobs after ``steps``; None if it was unstable."""

    steps: int
    mean_jobs: float | None
    half_width: float | None
    missed: float | None = None
    """The cost in place of ``mean_jobs``, where jobs can be missed. It is otherwise left out."""
    score: float | None = None
    """Likewise for an agent for all servers: its cost as a ratio to the twin's."""
    cost: float | None = None
    """Whichever of the three it has, or else the average of the scenario's own cost."""

    @model_validator(mode="after")
    def _fill_cost(self) -> Self:
        given = (self.cost, self.score, self.missed)
        self.cost = next((cost for cost in given if cost is not None), self.mean_jobs)
        return self

    @model_serializer(mode="wrap")
    def _fields(self, plain: Any) -> dict[str, Any]:
        optional = ("missed", "score")
        return {k: v for k, v in plain(self).items() if k not in optional or v is not None}


class Manifest(BaseModel):
    """The content of ``run.json``."""

    scenario_fingerprint: str | None
    """None for an agent for all servers, whose folder has no scenario."""
    settings: Settings
    seed: int
    versions: dict[str, str]
    inputs: int
    actions: int
    aids: dict[AidName, dict[str, Any]]
    """The aids between the network and the plain environment, in order, normalisation included."""
    curve: list[CurvePoint] = []
    chosen_steps: int = 0
    seconds: float = 0.0
    finished: bool = False
    preparation_steps: int = 0
    """Those that a model-free run took to measure its starting level and its scales."""
    static_level: int | None = None
    """The level that takes the network's place, if the network did not beat it."""
    remarks: list[str] = []
    events: int = 0
    """The arrivals and departures that a run has learned from, where a step holds many."""

    def policy_aids(self) -> list[Aid]:
        """The stored aids."""
        return [_AIDS[name](**fields) for name, fields in self.aids.items()]


def describe_aids(aids: list[Any]) -> dict[Any, dict[str, Any]]:
    """The aids as ``Manifest.aids`` holds them."""
    names = {kind: name for name, kind in _AIDS.items()}
    return {names[type(aid)]: asdict(aid) for aid in aids}


class RunFolder:
    """Reads and writes one run's files, each atomically."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        self.manifest_file = self.path / "run.json"
        self.scenario_file = self.path / "scenario.toml"
        self.weights_file = self.path / "weights.safetensors"
        self.checkpoint_file = self.path / "checkpoint.safetensors"
        self.log_folder = self.path / "tensorboard"

    def manifest(self) -> Manifest:
        """The run's description."""
        if not self.manifest_file.is_file():
            raise InputError(
                f"{self.path}: is not a run folder: it has no {self.manifest_file.name}"
            )
        return read_stored(self.manifest_file, Manifest, FORMAT, VERSION)

    def scenario(self) -> Scenario:
        """The scenario that the run was trained for."""
        return read_scenario(self.scenario_file)

    def weights(self) -> dict[str, NDArray[Any]]:
        """The parameters of the chosen checkpoint."""
        return _read_arrays(self.weights_file)

    def checkpoint(self) -> "tuple[Manifest, Tensors] | None":
        """Where an unfinished run stopped, if it got as far as a checkpoint."""
        import torch

        if not self.checkpoint_file.exists():
            return None
        arrays = _read_arrays(self.checkpoint_file)
        manifest = Manifest.model_validate_json(arrays.pop("manifest").tobytes())
        return manifest, {name: torch.tensor(array) for name, array in arrays.items()}

    def begin(self, manifest: Manifest, scenario: Scenario | None) -> None:
        """Start a run here, in place of any earlier one. Other files are left alone."""
        self.checkpoint_file.unlink(missing_ok=True)
        self.weights_file.unlink(missing_ok=True)
        shutil.rmtree(self.log_folder, ignore_errors=True)
        self._write_manifest(manifest)
        if scenario:
            write_scenario(scenario, self.scenario_file, overwrite=True)
        else:
            self.scenario_file.unlink(missing_ok=True)

    def save(self, manifest: Manifest, chosen: "Tensors", state: "Tensors | None") -> None:
        """Record a checkpoint, or with no ``state`` the end of the run.

        The checkpoint carries its own copy of the manifest, so that a kill between two of these
        writes leaves a run that resumes.
        """
        if state is not None:
            copy = np.frombuffer(manifest.model_dump_json().encode(), np.uint8)
            _write_arrays(self.checkpoint_file, state | {"manifest": copy})
        _write_arrays(self.weights_file, chosen)
        self._write_manifest(manifest)
        if state is None:
            self.checkpoint_file.unlink(missing_ok=True)

    def _write_manifest(self, manifest: Manifest) -> None:
        content = {"format": FORMAT, "version": VERSION} | json.loads(manifest.model_dump_json())
        write_json(self.manifest_file, content, overwrite=True)


def _write_arrays(path: Path, tensors: dict[str, Any]) -> None:
    arrays = {name: np.asarray(tensor, order="C") for name, tensor in tensors.items()}
    write_atomic(path, safetensors.numpy.save(arrays), overwrite=True)


def _read_arrays(path: Path) -> dict[str, NDArray[Any]]:
    try:
        return safetensors.numpy.load(path.read_bytes())
    except FileNotFoundError:
        raise InputError(f"{path}: is missing; if training was cut short, run it again") from None
    except (safetensors.SafetensorError, KeyError) as error:
        raise InputError(f"{path}: is damaged: {error}") from None
