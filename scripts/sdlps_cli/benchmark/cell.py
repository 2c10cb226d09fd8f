"""One policy on one scenario: the unit of work, which carries all that a worker needs."""

import pickle
import sys
import tempfile
import threading
from collections.abc import Mapping
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sdlps_baselines import evaluate
from sdlps_cli.benchmark.results import REGION_QUEUES, Outcome, Role
from sdlps_cli.benchmark.suite import SuiteAgent
from sdlps_cli.policies import call_factory, resolve_policy
from sdlps_gym import InputError, Policy, Scenario, tabulate
from sdlps_gym.files import write_atomic

Files = dict[str, bytes]

_TURN = threading.Lock()  # Training seeds global generators, so a worker's threads take turns.


@dataclass(frozen=True, kw_only=True)
class Cell:
    """A named policy, a pickled ``factory``, or an ``agent`` to train with ``training_seed``.

    If there are ``files``, ``name`` is relative to a folder that holds them. An agent trains in
    ``run_folder``; without one it starts from ``files`` and its folder is sent back.
    """

    scenario: Scenario
    label: str
    role: Role
    identity: str
    """A hash of all that decides the policy."""
    simulation: dict[str, Any]
    name: str = ""
    factory: bytes = b""
    agent: SuiteAgent | None = None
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
            write_files(Path(scratch), cell.files)
            outcome = _measure(cell, _policy(cell, Path(scratch)))
        except (Exception, SystemExit) as error:
            kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            return Outcome(error=f"{kind}{error}".replace(f"{scratch}/", "")), {}
        return outcome, read_files(Path(scratch)) if cell.agent and not cell.run_folder else {}


def _policy(cell: Cell, scratch: Path) -> Policy:
    if cell.factory:
        return call_factory(cell.label, pickle.loads(cell.factory), cell.scenario)
    if cell.agent is None:
        return resolve_policy(str(scratch / cell.name) if cell.files else cell.name, cell.scenario)
    from sdlps_agents import train

    how = cell.agent.model_dump(include={"algo", "regime", "overrides"})
    return train(cell.scenario, cell.run_folder or scratch, seed=cell.training_seed or 0, **how)


def _measure(cell: Cell, policy: Any) -> Outcome:
    evaluation = evaluate(cell.scenario, policy, threads=1, **cell.simulation)
    outcome = Outcome(evaluation=evaluation, note=str(getattr(policy, "note", "")))
    if table := tabulate(policy, cell.scenario, REGION_QUEUES[-1] + 1):
        levels = table.levels[:, np.minimum(REGION_QUEUES, table.levels.shape[1] - 1)]
        admits = np.maximum(levels, 1) > np.arange(len(levels))[:, None]
        outcome.admits = ["".join(map(str, row.astype(int))) for row in admits[:-1]]
    if cell.role in ("agent", "ablation"):
        outcome.settings, outcome.curve = policy.settings.model_dump(mode="json"), policy.curve
        outcome.chosen_steps = policy.chosen_steps
        outcome.training_seconds = round(policy.seconds, 1)
    return outcome
