"""The random streams. Every random choice follows from --seed and one of these."""

from enum import IntEnum, unique

import numpy as np


@unique
class Stream(IntEnum):
    """Results and stored checkpoints depend on these numbers. Add to them, and change none."""

    HOLDOUT = 0
    SAMPLE_SETS = 1
    PANEL = 3
    MOSAICS = 4
    PHENOTYPE = 5
    CASES = 6
    NETWORK = 7
    NETWORK_SAMPLES = 8
    NULL_PROBES = 9
    SEGMENTS = 10
    PARTICLE_STARTS = 11
    PARTICLE_MOVES = 12
    COMPONENTS = 13
    REML_PROBES = 14
    RATIO_VARIANTS = 15
    DUPLICATES = 16
    VARIANCE_PROBES = 17
    MODEL_TRAITS = 18
    DRIFT = 20
    MEIOSES = 21
    CROSSOVERS = 22
    GIBBS = 23
    FOLDS = 24
    LEFT_OUT_GIBBS = 25
    FOLLOW_UP = 26
    KINSHIP = 27
    NULL_TRAITS = 28
    JACKKNIFE = 29

    def generator(self, seed: int, *keys: int) -> np.random.Generator:
        """The keys, such as a chromosome or an iteration, tell a stream's parts apart."""
        return np.random.default_rng([seed, self.value, *keys])


def bootstrap_generator(seed: int, sets_seen: int) -> np.random.Generator:
    """The one stream without a number: the count of Sample Sets seen stands in its place."""
    return np.random.default_rng([seed, sets_seen])
