"""Short names for the array types, and two small helpers."""

from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Bools: TypeAlias = NDArray[np.bool_]
Ints: TypeAlias = NDArray[np.integer[Any]]
Floats: TypeAlias = NDArray[np.floating[Any]]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any
"""A `scipy.sparse` array."""
Record: TypeAlias = Any
"""One item of a structured array, whose fields compiled code reads as attributes."""


def as_number(value: object) -> float:
    """NaN unless it is one real number, be that Python's, numpy's, or an array with no axes."""
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    return float(value) if isinstance(value, Real) else np.nan


def alike(rows: Array) -> list[list[int]]:
    """The numbers of the rows, in groups of equal ones."""
    groups: dict[bytes, list[int]] = {}
    for number, row in enumerate(rows):
        groups.setdefault(row.tobytes(), []).append(number)
    return list(groups.values())
