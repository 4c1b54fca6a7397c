"""Complex numbers in batches. With the two parts apart, the loops run twice as fast."""

from typing import TypeAlias

import numpy as np

from cosim.arrays import Complexes, Floats
from cosim.compiled import inner

Phasors: TypeAlias = Floats
"""Rows, by real and imaginary part, by scenarios."""


def in_every_scenario(values: Complexes, batch: int) -> Phasors:
    return np.repeat(np.stack([values.real, values.imag], axis=1)[..., None], batch, axis=2)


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
