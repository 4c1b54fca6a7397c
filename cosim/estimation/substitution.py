"""The factors of the linear core, and solves with them. This module loads numba: import it late."""

from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.compiled import compiled, inner
from cosim.estimation.vectors import BATCH_SIZE, aligned, at, exceeds, put, size_of, zero

_FEWEST_ABREAST = 3


class Factors(NamedTuple):
    """L D Lᵀ, with the unknowns numbered by their places in the order of elimination.

    The numbers are those of one matrix, or of a batch with the same pattern.
    """

    places: Ints
    starts: Ints
    rows: Ints
    is_paired: Bools
    """For each place: whether it forms a block of D with the next."""
    values: Floats
    """L below its diagonal, by columns."""
    own: Floats
    shared: Floats
    """D⁻¹: the entry on its diagonal, and the one beside that."""

    def determinants(self) -> Floats:
        """Of the blocks of D⁻¹, at the first place of each."""
        found, pairs = self.own.copy(), np.flatnonzero(self.is_paired)
        found[pairs] = self.own[pairs] * self.own[pairs + 1] - self.shared[pairs] ** 2
        found[pairs + 1] = 1
        return found

    def solve(self, right: Floats) -> Floats:
        """For one column or several, in the matrix's own order."""
        if right.ndim == 1:
            column, places = np.empty(len(right)), self.places.astype(int)
            column[places] = right
            substitute(self, column)
            return column.take(places)
        if right.shape[1] < _FEWEST_ABREAST:
            return np.reshape([self.solve(each) for each in right.T], right.T.shape).T
        found, x = np.empty(right.shape), aligned(len(right), BATCH_SIZE)
        for first in range(0, right.shape[1], BATCH_SIZE):
            columns = right[:, first : first + BATCH_SIZE]
            x[self.places, : columns.shape[1]], x[:, columns.shape[1] :] = columns, 0
            substitute(self, x)
            found[:, first : first + BATCH_SIZE] = x[self.places, : columns.shape[1]]
        return found


@compiled
def substitute(factors: Factors, x: Floats) -> None:
    """Solve in place, in the order of elimination, for one column or for a batch of them."""
    starts, rows, values = factors.starts, factors.rows, factors.values
    forward(factors, x, 0, len(x), 0)
    following = zero(x)
    for place in range(len(x) - 1, -1, -1):
        total, other = at(factors.own, place) * at(x, place), zero(x)
        if factors.is_paired[place]:
            total += at(factors.shared, place) * following
        elif factors.is_paired[place - 1]:  # the last place, before the first, never is
            total += at(factors.shared, place - 1) * at(x, place - 1)
        start, end = starts[place], starts[place + 1]
        # Two sums, so that neither waits for the other.
        for entry in range(start, end - 1, 2):
            total -= at(values, entry) * at(x, rows[np.uint64(entry)])
            other -= at(values, entry + 1) * at(x, rows[np.uint64(entry + 1)])
        if (end - start) % 2:
            total -= at(values, end - 1) * at(x, rows[end - 1])
        following = at(x, place)
        put(x, place, total + other)


@inner
def forward(factors: Factors, x: Floats, first: int, end: int, offset: int) -> None:
    """L⁻¹, for some of its columns. The unknowns begin at the offset."""
    for place in range(first, end):
        known = at(x, offset + place)
        if exceeds(size_of(known), 0.0):
            for entry in range(factors.starts[place], factors.starts[place + 1]):
                row = offset + factors.rows[np.uint64(entry)]
                put(x, row, at(x, row) - at(factors.values, entry) * known)
