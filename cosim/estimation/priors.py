"""What is assumed before any meter is read, as linear rows on the state."""

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from cosim.arrays import Complexes, Floats, Ints
from cosim.metering.model import as_parts
from cosim.triplets import Triplets


class About(IntEnum):
    NOTHING_DOUBTFUL = 0
    UNBALANCE = 1
    REFERENCE = 2
    """The source's angle."""
    COMMON = 3
    """A factor of many loads."""
    OWN = 4
    """The remainder of one load."""
    SETTING = 5
    RELAY = 6
    IMPEDANCE = 7
    """The size of all the lines' together."""


class Priors(NamedTuple):
    """Each row of the real and imaginary parts is near its target. With no sigma it is exact."""

    rows: Triplets
    targets: Floats
    sigmas: Floats
    about: Ints

    def offsets(self, state: Complexes) -> Floats:
        """The targets less what the rows are in this state."""
        return self.targets - self.rows.times(as_parts(state))

    def spans(self, state: Complexes) -> Floats:
        """The offsets in sigmas. An exact row has none."""
        return self.offsets(state) / np.where(self.sigmas, self.sigmas, np.inf)

    @classmethod
    def on_parts(
        cls,
        parts: Ints,
        size: int,
        targets: Floats | float,
        sigmas: Floats | float,
        about: Ints | int,
    ) -> "Priors":
        """A row for each of these parts, of a state of this size."""
        count = len(parts)
        rows = Triplets(np.arange(count), parts, np.ones(count), (count, 2 * size))
        return cls(rows, np.full(count, targets), np.full(count, sigmas), np.full(count, about))

    @classmethod
    def joined(cls, parts: Iterable["Priors"], size: int) -> "Priors":
        rows, targets, sigmas, about = zip(*parts, strict=True)
        stacked = Triplets.stacked([each.widened(size) for each in rows])
        return cls(stacked, np.concatenate(targets), np.concatenate(sigmas), np.concatenate(about))
