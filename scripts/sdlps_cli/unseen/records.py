"""The stored results of the suite: everything that its tables and its picture are made from."""

from typing import Self

import numpy as np
from pydantic import BaseModel, PositiveFloat, model_validator

from sdlps_gym import InputError
from sdlps_gym.arrays import Floats
from sdlps_gym.storage.files import PathLike, read_versioned_json
from sdlps_gym.storage.versioned import read_stored

FORMAT, VERSION = "sdlps-unseen", 1
SUITES = REPORTED, TUNING = "unseen", "unseen-tuning"
FEWEST_SERVERS = 2  # of each kind


class ServerRecord(BaseModel):
    """The arguments of ``random_server``, and the best static level in hindsight with its cost."""

    seed: int
    changing: bool
    description: str
    level: int
    mean_jobs: PositiveFloat


class PolicyRecord(BaseModel):
    """A policy's mean jobs on each server, by name; None where it could not be made.

    ``told`` is what it was given of each server, and ``identity`` a hash of what it is.
    """

    name: str
    identity: str
    told: str
    features: tuple[str, ...] = ()
    mean_jobs: dict[str, PositiveFloat | None] = {}


class UnseenResults(BaseModel):
    """The content of ``results.json``.

    Unless it is ``blinded``, a user's policy may have learned more than its ``told`` says.
    """

    format: str = FORMAT
    version: int = VERSION
    suite: str
    jobs: int
    versions: dict[str, str]
    blinded: bool = False
    servers: dict[str, ServerRecord] = {}
    policies: list[PolicyRecord] = []

    @model_validator(mode="after")
    def _check(self) -> Self:
        for policy in self.policies:
            if strays := policy.mean_jobs.keys() - self.servers.keys():
                raise ValueError(f"{policy.name} has a figure for the unknown server {min(strays)}")
        return self

    def to_json(self) -> str:
        """The text of the file."""
        return self.model_dump_json(indent=1) + "\n"

    def scores(self, policy: PolicyRecord, changing: bool) -> Floats:
        """Its mean jobs over the best static level's on each server of a kind; infinite if none."""
        return np.array(
            [
                (policy.mean_jobs.get(name) or np.inf) / server.mean_jobs
                for name, server in self.servers.items()
                if server.changing == changing
            ]
        )


def read_unseen(path: PathLike) -> UnseenResults:
    """The results in this file."""
    results = read_stored(path, UnseenResults, FORMAT, VERSION)
    changing = sum(server.changing for server in results.servers.values())
    if not results.policies or min(changing, len(results.servers) - changing) < FEWEST_SERVERS:
        raise InputError(f"{path}: needs a policy, and {FEWEST_SERVERS} servers of each kind")
    return results


def holds_unseen(path: PathLike) -> bool:
    """Whether a file says that it has this format, in any version."""
    try:
        read_versioned_json(path, FORMAT, 2**31)
    except InputError:
        return False
    return True
