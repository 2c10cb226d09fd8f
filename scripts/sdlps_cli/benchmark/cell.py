"""One policy on one scenario: the unit of work, which carries all that a worker needs."""

import pickle
import sys
import tempfile
import threading
import warnings
from collections.abc import Mapping
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from sdlps_cli.benchmark import freshness, measuring
from sdlps_cli.benchmark.sources import Code
from sdlps_cli.benchmark.suite import SuiteAgent
from sdlps_cli.policies import call_factory, policy_kind, relocated_model, resolve_policy
from sdlps_cli.results.records import Outcome, Role
from sdlps_gym import InputError, Policy, Scenario, TablePolicy
from sdlps_gym.storage.files import write_atomic

Files = dict[str, bytes]

_TURN = threading.Lock()  # Training seeds global generators, so a worker's threads take turns.
_DAEMON = "daemonic processes are not allowed to have children"
_DAEMON_REMEDY = (
    "; Dask's workers are daemons unless you start them with DASK_DISTRIBUTED__WORKER__DAEMON=False"
)


@dataclass(frozen=True, kw_only=True)
class Cell:
    """A named policy, a ``table``, a pickled ``factory``, or an ``agent`` to train.

    If there are ``files``, ``name`` is relative to a folder that holds them. An agent trains in
    ``run_folder``; without one it starts from ``files`` and its folder is sent back. A yardstick
    is no policy, but an exact value that policies are measured against.
    """

    scenario: Scenario
    label: str
    role: Role | Literal["yardstick"]
    simulation: dict[str, Any]
    code: Code
    identity: str | None = None
    """A hash of all else that decides the policy; None if that is unknown, as for a user's code."""
    packages: dict[str, str] = field(default_factory=dict)
    """The hash of the package that defines a user's factory, which the worker must have too."""
    name: str = ""
    table: TablePolicy | None = None
    factory: bytes = b""
    agent: SuiteAgent | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    """Those of an agent to train, or the arguments with which to load a trained one."""
    training_seed: int | None = None
    run_folder: Path | None = None
    files: Files = field(default_factory=dict)


def read_files(folder: Path) -> Files:
    """The files at the top of a folder; none if it does not exist."""
    return {path.name: path.read_bytes() for path in sorted(folder.glob("[!.]*")) if path.is_file()}


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Write the files. A run's manifest goes last, since it declares the run finished."""
    for name in sorted(files, key=lambda name: name == "run.json"):
        write_atomic(folder / name, files[name], overwrite=True)


def run_cell(cell: Cell) -> tuple[Outcome, Files]:
    """The cell's outcome, and any run folder to send back. A failure is an outcome too."""
    # What a policy prints must stay out of the JSON on standard output.
    with _TURN, redirect_stdout(sys.stderr), tempfile.TemporaryDirectory() as scratch:
        try:
            with freshness.running(cell.code, None if cell.identity else cell.packages):
                write_files(Path(scratch), cell.files)
                outcome = _outcome(cell, Path(scratch))
        except (Exception, SystemExit) as error:
            kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            remedy = _DAEMON_REMEDY if _DAEMON in str(error) else ""
            outcome = Outcome(error=f"{kind}{error}{remedy}")
        outcome.error, outcome.note = (
            text.replace(f"{scratch}/", "").replace(scratch, "its folder")
            for text in (outcome.error, outcome.note)
        )
        sent_back = cell.agent and not (cell.run_folder or outcome.error)
        return outcome, read_files(Path(scratch)) if sent_back else {}


def _outcome(cell: Cell, scratch: Path) -> Outcome:
    if cell.role == "yardstick":
        return measuring.yardstick(cell.name, cell.scenario)
    # Nobody sees a worker's warnings, such as that a model lacks its normaliser: keep them.
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("default", UserWarning)
        policy = _policy(cell, scratch)
        freshness.note_loaded()
        agent = cell.role in ("agent", "ablation")
        outcome = measuring.measure(cell.scenario, policy, cell.simulation, agent)
    cautions = (f"Warning: {w.message}" for w in raised if issubclass(w.category, UserWarning))
    outcome.note = " ".join(dict.fromkeys((outcome.note, *cautions))).strip()
    return outcome


def _policy(cell: Cell, scratch: Path) -> Policy:
    if cell.table:
        return cell.table
    if cell.factory:
        return call_factory(cell.label, pickle.loads(cell.factory), cell.scenario)
    if cell.agent:
        folder, seed = cell.run_folder or scratch, cell.training_seed or 0
        return measuring.trained_policy(
            cell.scenario, folder, seed, cell.agent.arguments, cell.settings
        )
    if cell.identity:
        stored = scratch if cell.files else None
        return measuring.built_in_policy(cell.name, cell.scenario, stored, **cell.settings)
    if policy_kind(str(scratch / cell.name)) == "model":
        return resolve_policy(relocated_model(cell.name, scratch), cell.scenario)
    return resolve_policy(str(scratch / cell.name) if cell.files else cell.name, cell.scenario)
