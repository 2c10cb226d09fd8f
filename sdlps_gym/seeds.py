"""Seeds that keep training, tuning, checkpoint choice and reported results on different jobs."""

from typing import Literal

from sdlps_gym.model.spec import whole_number

_PURPOSES = ("training", "tuning", "validation")
_SEED_BITS = 32


def derive(purpose: Literal["training", "tuning", "validation"], seed: int) -> int:
    """A seed for this purpose that no seed below 2**32, nor any other purpose, shares jobs with.

    Seeds are spaced, since the environments of a batch take consecutive ones.
    """
    seed = whole_number("seed", seed, 0, 2**_SEED_BITS - 1)
    return ((_PURPOSES.index(purpose) + 1) << _SEED_BITS | seed) << 96


def replication_seed(seed: int, replication: int) -> int:
    """The environment seed that gives the jobs of one replication; the first is ``seed`` itself."""
    return seed + (replication << 64)
