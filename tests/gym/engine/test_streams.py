"""The generators of a batch, against NumPy's own."""

import random

import numpy as np

from sdlps_gym.engine.streams import Streams, draw_key, in_turn

_ANY = random.Random(0)
SEEDS = [0, 2**32, 2**128 - 1, 2**128, 2**192, *(_ANY.getrandbits(bits) for bits in range(1, 300))]


def test_keys_are_those_of_numpys_generators_whichever_way_they_are_drawn():
    chance, count = np.random.default_rng(0), len(SEEDS)
    ours, theirs = Streams(count), list(map(np.random.default_rng, SEEDS))
    ours.seed(np.arange(count), SEEDS)
    for _ in range(20):
        rows = np.flatnonzero(chance.random(count) < 0.5)
        assert ours.keys(rows).tolist() == [draw_key(theirs[i]) for i in rows]
        for i in chance.integers(count, size=10).tolist():
            assert ours.generator(i).integers(100) == theirs[i].integers(100)
        again = np.unique(chance.integers(count, size=10))
        ours.seed(again, again.tolist())
        for i in again:
            theirs[i] = np.random.default_rng(i)


def test_one_generator_stands_in_for_many():
    def draws(generator):
        return generator.integers(100), generator.exponential(), draw_key(generator)

    theirs = map(np.random.default_rng, SEEDS)
    assert list(map(draws, in_turn(SEEDS))) == list(map(draws, theirs))
