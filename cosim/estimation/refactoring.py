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
        self._work = aligned(2 * size, BATCH_SIZE), aligned(2 * size, BATCH_SIZE)
        self._lists = np.empty((3, size), int)

    def factorize(self, parts: Iterable[Floats]) -> Bools:
        """Says of each matrix whether the pivots suit it.

        The parts hold the entries' values in turn, with a column for each matrix or one for all.
        """
        self._sums[:], end = 0, 0
        for values in parts:
            _add(self._sums, self._slots[end : (end := end + len(values))], values)
        self._lists[0] = -1
        doubts, (heads, links, reached) = np.empty(BATCH_SIZE), self._lists
        _factorize(self.factors, self._chosen, *self._work, heads, links, reached, doubts)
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
def _factorize(
    factors: Factors,
    chosen: Floats,
    sums: Floats,
    blocks: Floats,
    heads: Ints,
    links: Ints,
    reached: Ints,
    doubts: Floats,
) -> None:
    """In place, a pivot at a time, from the earlier ones that reach it. `blocks` takes D itself.

    `doubts` is zero for a matrix whose every pivot, times its entry of `chosen`, is 1 or more.
    """
    starts, rows, values, is_paired = (
        factors.starts,
        factors.rows,
        factors.values,
        factors.is_paired,
    )
    size, place, doubt = len(is_paired), 0, filled(0.0)
    while place < size:
        after = place + 1 + is_paired[place]
        for column in range(place, after):
            offset = (column - place) * size
            for entry in range(starts[column], starts[column + 1]):
                put(sums, offset + rows[entry], at(values, entry))
            put(sums, offset + column, at(factors.own, column))
            if column + 1 < after:
                put(sums, column + 1, at(factors.shared, column))
            earlier = heads[column]
            while earlier >= 0:
                following, first, end = links[earlier], reached[earlier], starts[earlier + 1]
                x, apart = at(values, first), end - starts[earlier]
                if is_paired[earlier]:
                    y, shared = at(values, first + apart), at(blocks, size + earlier)
                    x, y = (
                        at(blocks, earlier) * x + shared * y,
                        shared * x + at(blocks, earlier + 1) * y,
                    )
                    for entry in range(first, end):
                        row = offset + rows[np.uint64(entry)]
                        total = at(sums, row) - at(values, entry) * x
                        put(sums, row, total - at(values, entry + apart) * y)
                else:
                    x = at(blocks, earlier) * x
                    for entry in range(first, end):
                        row = offset + rows[np.uint64(entry)]
                        put(sums, row, at(sums, row) - at(values, entry) * x)
                if first + 1 < end:
                    reached[earlier], links[earlier] = first + 1, heads[rows[first + 1]]
                    heads[rows[first + 1]] = earlier
                earlier = following
        first, end, a = starts[place], starts[place + 1], at(sums, place)
        put(blocks, place, a)
        if is_paired[place]:
            b, c = at(sums, place + 1), at(sums, size + place + 1)
            put(blocks, size + place, b)
            put(blocks, place + 1, c)
            determinant = a * c - b * b
            inverse = 1.0 / determinant
            a, b, c = c * inverse, 0.0 - b * inverse, a * inverse
            put(factors.shared, place, b)
            put(factors.own, place + 1, c)
            for entry in range(first, end):
                x, y = at(sums, rows[entry]), at(sums, size + rows[entry])
                put(values, entry, a * x + b * y)
                put(values, entry + end - first, b * x + c * y)
        else:
            determinant, a = a, 1.0 / a
            for entry in range(first, end):
                put(values, entry, a * at(sums, rows[entry]))
        put(factors.own, place, a)
        spare = determinant * chosen[place] - 1.0
        doubt += size_of(spare) - spare
        if first < end:
            reached[place], links[place], heads[rows[first]] = first, heads[rows[first]], place
        place = after
    store(doubts, 0, doubt)
