"""Complex numbers in lanes. With the two parts apart, the loops run twice as fast."""

from typing import TypeAlias

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.compiled import inner

Phasors: TypeAlias = Floats
"""Rows, by real and imaginary part, by lanes."""


def in_every_lane(values: Complexes, lanes: int) -> Phasors:
    return np.repeat(np.stack([values.real, values.imag], axis=1)[..., None], lanes, axis=2)


@inner
def get(phasors: Phasors, row: int, lane: int) -> complex:
    return complex(phasors[row, 0, lane], phasors[row, 1, lane])


@inner
def put(phasors: Phasors, row: int, lane: int, value: complex) -> None:
    phasors[row, 0, lane], phasors[row, 1, lane] = value.real, value.imag


@inner
def add(phasors: Phasors, row: int, lane: int, value: complex) -> None:
    put(phasors, row, lane, get(phasors, row, lane) + value)


@inner
def square(value: complex) -> float:
    """Of the magnitude."""
    return value.real**2 + value.imag**2
