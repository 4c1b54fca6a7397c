"""The residuals and slopes of a batch of snapshots, abreast.

The unknowns are those of the linear core, multipliers and state, in the order of its factors. This
module loads numba: import it late.
"""

from math import atan2, pi
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.compiled import compiled, inner
from cosim.estimation.vectors import (
    BATCH_SIZE,
    Vector,
    at,
    each_or_all,
    filled,
    put,
    root_of,
    size_of,
    store,
)

LINEAR, POWER, MAGNITUDE, ANGLE = range(4)
_BLOCK = 128
"""So many unknowns of a batch stay in the nearest cache."""


class Terms(NamedTuple):
    """Those of the measurement model. Each has two compressed rows, for its phasors u and w."""

    places: Ints
    """Of each one's reading."""
    kinds: Ints
    is_imaginary: Bools
    starts: Ints
    parts: Ints
    """For each entry of the rows in turn, the places of its state's real and imaginary part."""


@compiled
def subtract_products(first: Ints, second: Ints, values: Floats, x: Floats, right: Floats) -> None:
    """Of a symmetric matrix, given by its entries to one side of the diagonal and on it."""
    for entry in range(len(first)):
        i, j, value = first[entry], second[entry], each_or_all(values, entry)
        put(right, i, at(right, i) - value * at(x, j))
        if i != j:
            put(right, j, at(right, j) - value * at(x, i))


@compiled
def subtract_terms(
    terms: Terms, factors: Floats, x: Floats, right: Floats, slopes: Floats, spare: Floats
) -> None:
    """h(x) from the readings' rows, and Hᵀλ from the states'. H goes into `slopes`, if it has room.

    `factors` and `slopes` are by the real and imaginary parts of the rows' entries.
    """
    for term in range(len(terms.places)):
        place, kind = terms.places[term], terms.kinds[term]
        first, middle, end = (
            terms.starts[2 * term],
            terms.starts[2 * term + 1],
            terms.starts[2 * term + 2],
        )
        real, imag = _phasor(terms.parts, factors, first, middle, x)
        # The term changes by Re(a du + b dw).
        a_real, a_imag, b_real, b_imag = filled(1.0), filled(0.0), real, 0.0 - imag
        if kind == POWER:
            a_real, a_imag = _phasor(terms.parts, factors, middle, end, x)
            a_imag = 0.0 - a_imag
        elif kind != LINEAR:
            square = real * real + imag * imag + 1e-300
            inverse = 1.0 / (square if kind == ANGLE else root_of(square))
            a_real, a_imag = real * inverse, 0.0 - imag * inverse
        if terms.is_imaginary[term]:
            a_real, a_imag, b_real, b_imag = a_imag, 0.0 - a_real, imag, real
        put(right, place, at(right, place) - (a_real * real - a_imag * imag))
        if kind == ANGLE:
            put(spare, 0, real)
            put(spare, 1, imag)
            for each in range(BATCH_SIZE):
                residual = right[place, each] - atan2(spare[1, each], spare[0, each])
                right[place, each] = residual - 2 * pi * np.rint(residual / (2 * pi))
        multiplier = at(x, place)
        for entry in range(first, end):
            if entry == middle:
                a_real, a_imag = b_real, b_imag
            c_real, c_imag = each_or_all(factors, 2 * entry), each_or_all(factors, 2 * entry + 1)
            by_real, by_imag = (
                a_real * c_real - a_imag * c_imag,
                0.0 - a_real * c_imag - a_imag * c_real,
            )
            i, j = terms.parts[np.uint64(2 * entry)], terms.parts[np.uint64(2 * entry + 1)]
            put(right, i, at(right, i) - multiplier * by_real)
            put(right, j, at(right, j) - multiplier * by_imag)
            if len(slopes):
                put(slopes, 2 * entry, by_real)
                put(slopes, 2 * entry + 1, by_imag)


@inner
def _phasor(parts: Ints, factors: Floats, first: int, end: int, x: Floats) -> tuple[Vector, Vector]:
    real, imag = filled(0.0), filled(0.0)
    for entry in range(2 * first, 2 * end, 2):
        c_real, c_imag = each_or_all(factors, entry), each_or_all(factors, entry + 1)
        x_real, x_imag = at(x, parts[np.uint64(entry)]), at(x, parts[np.uint64(entry + 1)])
        real += c_real * x_real - c_imag * x_imag
        imag += c_real * x_imag + c_imag * x_real
    return real, imag


@compiled
def add_squares(first: Ints, second: Ints, variances: Floats, right: Floats, sums: Floats) -> None:
    """Of the rows that have a variance, each over that. Correlations are left out."""
    total = filled(0.0)
    for entry in range(len(first)):
        if first[entry] == second[entry]:
            value = at(right, first[entry])
            total += value * value / each_or_all(variances, entry)
    store(sums, 0, total)


@compiled
def advance(x: Floats, steps: Floats, targets: Floats, voltages: Ints, sizes: Floats) -> None:
    """Take the steps, and put the targets in their place.

    `sizes` gets each snapshot's largest step in a part of a voltage.
    """
    largest = filled(0.0)
    for place in voltages:
        size = size_of(at(steps, place))
        largest = 0.5 * (largest + size + size_of(largest - size))
    store(sizes, 0, largest)
    for place in range(len(x)):
        put(x, place, at(x, place) + at(steps, place))
        put(steps, place, at(targets, place))


@compiled
def read_in(given: Floats, places: Ints, x: Floats) -> None:
    """From a row for each snapshot. Spare ones repeat the last."""
    for block in range(0, len(places), _BLOCK):
        for snapshot in range(BATCH_SIZE):
            row = min(snapshot, len(given) - 1)
            for index in range(block, min(block + _BLOCK, len(places))):
                x[places[np.uint64(index)], snapshot] = given[row, np.uint64(index)]


@compiled
def read_out(x: Floats, places: Ints, into: Floats) -> None:
    """Into a row for each of the first snapshots."""
    for block in range(0, len(places), _BLOCK):
        for snapshot in range(len(into)):
            for index in range(block, min(block + _BLOCK, len(places))):
                into[snapshot, np.uint64(index)] = x[places[np.uint64(index)], snapshot]
