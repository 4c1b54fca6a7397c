"""Complex numbers in batches. With the two parts apart, the loops run twice as fast."""

from typing import TypeAlias

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.compiled import inner

Phasors: TypeAlias = Floats
"""Rows, by real and imaginary part, by scenarios."""

VECTOR_SIZE = 8
"""The scenarios of `Phasors` are a multiple of this."""


def in_every_scenario(values: Complexes, batch: int) -> Phasors:
    """Idle scenarios fill the last vector. Each vector is one line of the processor's cache."""
    batch += -batch % VECTOR_SIZE
    size = 2 * len(values) * batch
    room = np.empty(size + VECTOR_SIZE)
    phasors = room[-(room.ctypes.data // room.itemsize) % VECTOR_SIZE :][:size].reshape(
        -1, 2, batch
    )
    phasors[:, 0], phasors[:, 1] = values.real[:, None], values.imag[:, None]
    return phasors


@inner
def get(phasors: Phasors, row: int, scenario: int) -> complex:
    return complex(phasors[row, 0, scenario], phasors[row, 1, scenario])


@inner
def put(phasors: Phasors, row: int, scenario: int, value: complex) -> None:
    phasors[row, 0, scenario], phasors[row, 1, scenario] = value.real, value.imag


@inner
def square(value: complex) -> float:
    """Of the magnitude."""
    return value.real**2 + value.imag**2
