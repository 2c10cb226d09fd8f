"""One policy on one scenario: the cell of a suite of scenarios."""

import pickle
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from sdlps_cli.benchmark import freshness, measuring
from sdlps_cli.benchmark.packing import unpacked
from sdlps_cli.benchmark.sources import digest
from sdlps_cli.benchmark.suite import SuiteAgent
from sdlps_cli.benchmark.work import Work, without_scratch
from sdlps_cli.policies import call_factory, resolve_policy
from sdlps_cli.results.records import Outcome, Role
from sdlps_gym import Policy, Scenario


@dataclass(frozen=True, kw_only=True)
class Cell(Work):
    """A named policy, a pickled ``factory``, or an ``agent`` to train with these ``settings``.

    A yardstick is no policy, but an exact value that policies are measured against.
    """

    outcome_type = Outcome

    scenario: Scenario
    role: Role | Literal["yardstick"]
    simulation: dict[str, Any]
    factory: bytes = b""
    agent: SuiteAgent | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    training_seed: int | None = None
    source: str = ""
    """The policy as the user named it, which ``label`` may replace."""

    def keys(self, outcome: Outcome | None = None) -> list[str]:
        """An exact outcome holds whatever the jobs, so its key leaves them out."""
        own = self.code, self.scenario.fingerprint(), self.identity
        exact, simulated = digest(*own, None), digest(*own, self.simulation)
        if outcome is None:
            return [exact, simulated]
        found = (outcome.held or outcome).evaluation
        return [simulated if found and found.method != "exact" else exact]

    def compute(self, scratch: Path) -> Outcome:
        """The policy's evaluation, or the yardstick."""
        if self.role == "yardstick":
            return measuring.yardstick(self.name, self.scenario)
        # Nobody sees a worker's warnings, such as that a model lacks its normaliser: keep them.
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("default", UserWarning)
            policy = self._policy(scratch)
            freshness.note_loaded()
            agent = self.role in ("agent", "ablation")
            outcome = measuring.measure(self.scenario, policy, self.simulation, agent)
        cautions = (f"Warning: {w.message}" for w in raised if issubclass(w.category, UserWarning))
        note = " ".join(dict.fromkeys((outcome.note, *cautions))).strip()
        outcome.note = without_scratch(note, scratch)
        return outcome

    def _policy(self, scratch: Path) -> Policy:
        if self.factory:
            return call_factory(self.label, pickle.loads(self.factory), self.scenario)
        if self.agent:
            folder, seed = self.run_folder or scratch, self.training_seed or 0
            return measuring.trained_policy(
                self.scenario, folder, seed, self.agent.arguments, self.settings
            )
        return resolve_policy(unpacked(self, scratch), self.scenario)
