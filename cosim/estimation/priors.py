"""What is assumed before any meter is read, as linear rows on the state."""

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.arrays import Floats, Ints, Sparse
from cosim.metering.model import widened


class About(IntEnum):
    NOTHING_DOUBTFUL = 0
    UNBALANCE = 1
    REFERENCE = 2
    """The source's angle."""
    COMMON = 3
    """A factor of many loads or lines."""
    OWN = 4
    """The remainder of one load or line."""
    SETTING = 5
    RELAY = 6


class Priors(NamedTuple):
    """Each row of the real and imaginary parts is near its target. With no sigma it is exact."""

    rows: Sparse
    targets: Floats
    sigmas: Floats
    about: Ints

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
        rows = sparse.csr_array((np.ones(count), parts, np.arange(count + 1)), (count, 2 * size))
        return cls(rows, np.full(count, targets), np.full(count, sigmas), np.full(count, about))

    @classmethod
    def joined(cls, parts: Iterable["Priors"], size: int) -> "Priors":
        rows, targets, sigmas, about = zip(*parts, strict=True)
        stacked = sparse.vstack([widened(each, size) for each in rows], format="csr")
        return cls(stacked, np.concatenate(targets), np.concatenate(sigmas), np.concatenate(about))
