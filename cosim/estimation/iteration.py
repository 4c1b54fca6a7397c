"""What the iterative solvers share: when to stop, and how to get there sooner."""

import numpy as np

from cosim.arrays import Floats


def has_settled(step: float, before: float, tolerance: float, rounding: float) -> bool:
    """A step below `rounding` that is no smaller than the one before is rounding error."""
    return step < tolerance or before <= step < rounding


def anderson_mix(results: Floats, changes: Floats) -> Floats:
    """The mix of recent sweeps whose changes come nearest to cancelling (Anderson 1965).

    Each row is a sweep, and the latest is last.
    """
    shares = np.linalg.lstsq(np.diff(changes, axis=0).T, changes[-1])[0]
    mix: Floats = results[-1] - shares @ np.diff(results, axis=0)
    return mix
