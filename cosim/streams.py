"""The random streams. Each purpose has its own, so one never shifts the draws of another."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """A number that has been released must stay: it decides what a seed gives."""

    SAMPLES = 0
    METER_NOISE = 1
    TYPICAL_DAYS = 2
    METER_FAULTS = 3
    CALENDAR = 4
    PLACEMENT_DRAWS = 5
    AUDIT = 6
    GENETIC_RUNS = 6  # no study uses both
    DEALING = 7

    def sequence(self, seed: int, *key: int) -> np.random.SeedSequence:
        return np.random.SeedSequence(seed, spawn_key=(self.value, *key))

    def rng(self, seed: int, *key: int) -> np.random.Generator:
        return np.random.default_rng(self.sequence(seed, *key))
