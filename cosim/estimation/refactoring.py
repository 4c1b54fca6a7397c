"""The factors of a batch of matrices with one pattern, by the pivots chosen for one of them.

This module loads numba: import it late.
"""

from collections.abc import Iterable

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.compiled import compiled
from cosim.estimation.factors import Fronts
from cosim.estimation.substitution import Factors
from cosim.estimation.vectors import (
    BATCH_SIZE,
    aligned,
    at,
    each_or_all,
    filled,
    put,
    size_of,
    store,
)

_LEAST_OF_A_PIVOT = 1e-7
"""One that has shrunk further, against the pivot that was chosen, may be unstable."""


class BatchFactors:
    def __init__(self, chosen: Factors, fronts: Fronts, first: Ints, second: Ints) -> None:
        """`first` and `second` are the places of every entry that a matrix may have."""
        size, is_paired = len(chosen.places), chosen.is_paired
        low, high = np.minimum(first, second), np.maximum(first, second)
        order = np.argsort(low, kind="stable")
        begins = np.searchsorted(low[order], np.arange(size + 1))
        held, gone = np.diff(fronts.member_starts), np.diff(fronts.pivot_starts)
        rows, starts = np.empty(held @ gone, np.uint32), np.zeros(size + 1, int)
        marks, slots = np.full((3, size), -1), np.empty(len(low), np.uint32)
        _fill(is_paired, begins, order, high, starts, rows, slots, *marks)
        self._slots, count = slots, starts[-1]
        """Where each entry is added up: among the values, or else those of D."""
        is_in_d = (high == low) | ((high == low + 1) & is_paired[low])
        slots[is_in_d] = (count + low + size * (high != low))[is_in_d]
        self._sums = aligned(count + 2 * size, BATCH_SIZE)
        parts = np.split(self._sums, [count, count + size])
        self.factors = Factors(chosen.places, starts, rows[:count], is_paired, *parts)
        self._chosen = chosen.determinants() / _LEAST_OF_A_PIVOT
        self._column = aligned(2 * np.diff(starts).max(), BATCH_SIZE)

    def factorize(self, parts: Iterable[Floats]) -> Bools:
        """Says of each matrix whether the pivots suit it.

        The parts hold the entries' values in turn, with a column for each matrix or one for all.
        """
        self._sums[:], end = 0, 0
        for values in parts:
            _add(self._sums, self._slots[end : (end := end + len(values))], values)
        doubts = np.empty(BATCH_SIZE)
        _factorize(self.factors, self._chosen, self._column, doubts)
        return np.asarray(doubts == 0)


@compiled
def _add(sums: Floats, slots: Ints, values: Floats) -> None:
    for entry in range(len(slots)):
        put(sums, slots[entry], at(sums, slots[entry]) + each_or_all(values, entry))


@compiled
def _fill(
    is_paired: Bools,
    begins: Ints,
    order: Ints,
    high: Ints,
    starts: Ints,
    rows: Ints,
    slots: Ints,
    seen: Ints,
    child: Ints,
    sibling: Ints,
) -> None:
    """The pattern that elimination leaves, whatever the values. A pair's columns are alike."""
    place = 0
    while place < len(is_paired):
        after, first = place + 1 + is_paired[place], starts[place]
        end = first
        for entry in range(begins[place], begins[after]):
            row = high[order[entry]]
            if row >= after and seen[row] < first:
                seen[row], rows[end], end = end, row, end + 1
        for column in range(place, after):
            below = child[column]
            while below >= 0:
                for entry in range(starts[below], starts[below + 1]):
                    row = rows[entry]
                    if row >= after and seen[row] < first:
                        seen[row], rows[end], end = end, row, end + 1
                below = sibling[below]
        for entry in range(first + 1, end):
            row, index = rows[entry], entry
            while index > first and rows[index - 1] > row:
                rows[index], index = rows[index - 1], index - 1
            rows[index] = row
        for column in range(place, after):
            starts[column + 1] = starts[column] + end - first
            for index in range(end - first):
                rows[starts[column] + index] = rows[first + index]
                seen[rows[first + index]] = starts[column] + index
            for entry in range(begins[column], begins[column + 1]):
                slots[order[entry]] = seen[high[order[entry]]]
        if end > first:
            sibling[place], child[rows[first]] = child[rows[first]], place
        place = after


@compiled
def _factorize(factors: Factors, chosen: Floats, column: Floats, doubts: Floats) -> None:
    """In place. `column` is room for two columns as they stood before they were divided.

    `doubts` is zero for a matrix whose every pivot, times its entry of `chosen`, is 1 or more.
    """
    starts, rows, values, own = factors.starts, factors.rows, factors.values, factors.own
    place, doubt = 0, filled(0.0)
    while place < len(own):
        first, is_pair = starts[place], factors.is_paired[place]
        count, determinant = starts[place + 1] - first, at(own, place)
        if is_pair:
            a, b, c = determinant, at(factors.shared, place), at(own, place + 1)
            determinant = a * c - b * b
            a, b, c = c / determinant, 0.0 - b / determinant, a / determinant
            put(factors.shared, place, b)
            put(own, place + 1, c)
        else:
            a, b, c = 1.0 / determinant, filled(0.0), filled(0.0)
        put(own, place, a)
        spare = determinant * chosen[place] - 1.0
        doubt += size_of(spare) - spare
        second = count * is_pair
        for index in range(count):
            x, y = at(values, first + index), at(values, first + second + index)
            put(column, 2 * index, x)
            put(column, 2 * index + 1, y if is_pair else filled(0.0))
            put(values, first + second + index, b * x + c * y)
            put(values, first + index, a * x + b * y)
        for index in range(first, first + count):
            later, entry, end = rows[index], index + 1, first + count
            x, y = at(column, 2 * (index - first)), at(column, 2 * (index - first) + 1)
            put(own, later, at(own, later) - at(values, index) * x - at(values, index + second) * y)
            if entry < end and factors.is_paired[later] and rows[entry] == later + 1:
                total = at(factors.shared, later) - at(values, entry) * x
                put(factors.shared, later, total - at(values, entry + second) * y)
                entry += 1
            slot = starts[later]  # that column has all of these rows, and perhaps others
            for each in range(entry, end):
                while rows[np.uint64(slot)] != rows[np.uint64(each)]:
                    slot += 1
                total = at(values, slot) - at(values, each) * x
                put(values, slot, total - at(values, each + second) * y if is_pair else total)
                slot += 1
        place += 1 + is_pair
    store(doubts, 0, doubt)
