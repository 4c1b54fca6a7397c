"""Chosen entries of a sparse matrix's inverse, from its LU factors (Erisman and Tinney 1975).

The entries on the pattern of the factors depend only on each other, so they cost about one more
factorisation, where whole columns would cost a solve each. This module loads numba: import it late.
"""

from typing import Any

import numpy as np
from scipy import sparse

from cosim.arrays import Floats, Ints
from cosim.compiled import compiled


def inverse_entries(lu: Any, rows: Ints, columns: Ints) -> Floats:
    """A⁻¹[rows, columns], entry by entry, for the SuperLU factorisation of A."""
    size = lu.shape[0]
    rows, columns = lu.perm_c[rows], lu.perm_r[columns]
    later, earlier = np.maximum(rows, columns), np.minimum(rows, columns)
    lower, upper = lu.L.tocsc(), lu.U.T.tocsc()
    wanted = sparse.csc_array((np.ones(len(rows)), (later, earlier)), shape=(size, size))
    pattern = (abs(lower) + abs(upper) + wanted).tocsc()
    starts, members = _fill(pattern.indptr.astype(np.int64), pattern.indices.astype(np.int32))
    factors = [_scatter(starts, members, f.indptr, f.indices, f.data) for f in (lower, upper)]
    below, above = _invert(starts, members, *factors)
    places = _find(starts, members, later, earlier)
    entries: Floats = np.where(rows >= columns, below[places], above[places])
    return entries


@compiled
def _fill(first: Ints, entries: Ints) -> tuple[Ints, Ints]:
    """The lower pattern that elimination leaves, column by column, each with its diagonal first."""
    size = len(first) - 1
    starts = np.zeros(size + 1, np.int64)
    members = np.empty(2 * len(entries) + size, np.int32)
    child, sibling, seen = np.full(size, -1), np.full(size, -1), np.full(size, -1)
    for column in range(size):
        end = starts[column]
        if len(members) - end < size:
            members = np.concatenate((members, np.empty(len(members), np.int32)))
        inherited, source = child[column], entries[first[column] : first[column + 1]]
        while True:
            for row in source:
                if seen[row] != column:
                    seen[row], members[end] = column, row
                    end += 1
            if inherited < 0:
                break
            source = members[starts[inherited] + 1 : starts[inherited + 1]]
            inherited = sibling[inherited]
        members[starts[column] : end].sort()
        starts[column + 1] = end
        if end > starts[column] + 1:
            parent = members[starts[column] + 1]
            sibling[column], child[parent] = child[parent], column
    return starts, members[: starts[size]]


@compiled
def _scatter(starts: Ints, members: Ints, first: Ints, rows: Ints, values: Floats) -> Floats:
    spread, work = np.empty(len(members)), np.zeros(len(starts))
    for column in range(len(starts) - 1):
        for entry in range(first[column], first[column + 1]):
            work[rows[entry]] = values[entry]
        for place in range(starts[column], starts[column + 1]):
            spread[place], work[members[place]] = work[members[place]], 0.0
    return spread


@compiled
def _invert(starts: Ints, members: Ints, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Z[i, j] and Z[j, i] at the place of (i, j), from the last column back to the first."""
    below, above = np.zeros(len(members)), np.zeros(len(members))
    place_of = np.full(len(starts), -1)
    for column in range(len(starts) - 2, -1, -1):
        diagonal, end = starts[column], starts[column + 1]
        for place in range(diagonal + 1, end):
            place_of[members[place]] = place
        for k in range(diagonal + 1, end):
            known = starts[members[k]]
            below[k] -= below[known] * lower[k]
            above[k] -= upper[k] * below[known]
            for entry in range(known + 1, starts[members[k] + 1]):
                i = place_of[members[entry]]
                if diagonal < i < end:
                    below[i] -= below[entry] * lower[k]
                    below[k] -= above[entry] * lower[i]
                    above[i] -= upper[k] * above[entry]
                    above[k] -= upper[i] * below[entry]
        remainder = 1.0
        for k in range(diagonal + 1, end):
            above[k] /= upper[diagonal]
            remainder -= upper[k] * below[k]
        below[diagonal] = above[diagonal] = remainder / upper[diagonal]
    return below, above


@compiled
def _find(starts: Ints, members: Ints, rows: Ints, columns: Ints) -> Ints:
    places = np.empty(len(rows), np.int64)
    for index in range(len(rows)):
        first, end = starts[columns[index]], starts[columns[index] + 1]
        places[index] = first + np.searchsorted(members[first:end], rows[index])
    return places
