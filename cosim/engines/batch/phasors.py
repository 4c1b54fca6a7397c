"""Complex numbers in batches. With the two parts apart, the loops run twice as fast."""

from typing import TypeAlias

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.compiled import inner

Phasors: TypeAlias = Floats
"""Rows, by real and imaginary part, by scenarios."""

_CACHE_LINE_BYTES = 64


def in_every_scenario(values: Complexes, batch: int) -> Phasors:
    """It starts on a cache line, so that no vector of a full batch lies across two."""
    size = 2 * len(values) * batch
    room = np.empty(size + _CACHE_LINE_BYTES // 8)
    phasors = room[-room.ctypes.data % _CACHE_LINE_BYTES // 8 :][:size].reshape(-1, 2, batch)
    phasors[:, 0], phasors[:, 1] = values.real[:, None], values.imag[:, None]
    return phasors


@inner
def get(phasors: Phasors, row: int, scenario: int) -> complex:
    return complex(phasors[row, 0, scenario], phasors[row, 1, scenario])


@inner
def put(phasors: Phasors, row: int, scenario: int, value: complex) -> None:
    phasors[row, 0, scenario], phasors[row, 1, scenario] = value.real, value.imag


@inner
def add(phasors: Phasors, row: int, scenario: int, value: complex) -> None:
    put(phasors, row, scenario, get(phasors, row, scenario) + value)


@inner
def square(value: complex) -> float:
    """Of the magnitude."""
    return value.real**2 + value.imag**2
