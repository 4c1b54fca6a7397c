"""The linear core's entries, scaled and sorted into a tree of fronts.

A front is the work at one bus. This module loads numba: import it late.
"""

from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.compiled import compiled

_ACCURACY = 1e-4
"""States are known to about this many per unit. In that unit, λ and Δx are alike in size."""
_WIDEST_ROW = 120


class Assembly(NamedTuple):
    """A symmetric matrix with each entry given once. A front comes after those below it."""

    first: Ints
    second: Ints
    values: Floats
    starts: Ints
    """Where each front's entries begin."""
    parents: Ints
    lowest: Ints
    """For each front, the first of those below it."""
    spans: Ints
    """For each unknown, the first and the last front that has an entry of it."""
    diagonal: Floats
    scale: Floats
    """What brings each row and column to the same size, for choosing pivots."""


@compiled
def assemble(
    rows: tuple[Ints, Ints, Floats],
    covariance: tuple[Ints, Ints, Floats],
    damping: Floats,
    ranks: Ints,
) -> Assembly:
    """The unknowns are the rows' multipliers and then the states, and `ranks` has one for each."""
    size, row_count = len(ranks), len(ranks) - len(damping)
    most = len(rows[2]) + len(covariance[2]) + size
    first, second, values = np.empty(most, np.uint32), np.empty(most, np.uint32), np.empty(most)
    count = 0
    for entry in range(len(rows[2])):
        first[count], second[count] = rows[0][entry], rows[1][entry] + row_count
        values[count] = rows[2][entry]
        count += values[count] != 0
    of_rows = count
    for entry in range(len(covariance[2])):
        first[count], second[count] = covariance[0][entry], covariance[1][entry]
        values[count] = covariance[2][entry]
        count += values[count] != 0 and first[count] < second[count]
    diagonal = np.zeros(size)
    for entry in range(len(covariance[2])):
        if covariance[0][entry] == covariance[1][entry]:
            diagonal[covariance[0][entry]] += covariance[2][entry]
    for unknown in range(size):
        if unknown >= row_count:
            diagonal[unknown] = -damping[unknown - row_count]
        first[count], second[count], values[count] = unknown, unknown, diagonal[unknown]
        count += 1

    scale = _equilibrated(first, second, values[:of_rows], diagonal, row_count)
    earliest, latest = _stages(first[:of_rows], second, ranks, row_count)
    stages = np.empty(count, np.uint32)
    for entry in range(count):
        stages[entry] = min(earliest[first[entry]], earliest[second[entry]])
    starts, order = _sorted(stages, latest.max() + 1)
    fronts, parents, lowest = _postordered(_tree(first, second, latest, order, stages, starts))

    found = Assembly(
        np.empty(count, np.uint32),
        np.empty(count, np.uint32),
        np.empty(count),
        np.zeros(len(fronts) + 1, np.int64),
        parents,
        lowest,
        np.full((size, 2), -1),
        diagonal,
        scale,
    )
    place = 0
    for front, stage in enumerate(fronts):
        for entry in order[starts[stage] : starts[stage + 1]]:
            found.first[place], found.second[place] = first[entry], second[entry]
            found.values[place] = values[entry]
            place += 1
            for unknown in (first[entry], second[entry]):
                if found.spans[unknown, 0] < 0:
                    found.spans[unknown, 0] = front
                found.spans[unknown, 1] = front
        found.starts[front + 1] = place
    return found


@compiled
def _equilibrated(
    rows: Ints, columns: Ints, values: Floats, diagonal: Floats, row_count: int
) -> Floats:
    """Admittances span twelve orders of magnitude. It is NaN where an entry is not finite."""
    sizes = np.empty(len(diagonal))
    for unknown in range(len(sizes)):
        sizes[unknown] = abs(diagonal[unknown]) ** 0.5
    for entry in range(len(values)):
        sizes[rows[entry]] = max(sizes[rows[entry]], _ACCURACY * abs(values[entry]))
    for row in range(row_count):
        sizes[row] = 1 / sizes[row] if sizes[row] else 1.0
    total = 0.0
    for entry in range(len(values)):
        scaled = abs(values[entry]) * sizes[rows[entry]]
        sizes[columns[entry]], total = max(sizes[columns[entry]], scaled), total + scaled
    for unknown in range(len(sizes)):
        if unknown >= row_count:
            sizes[unknown] = 1 / sizes[unknown] if sizes[unknown] else 1.0
        sizes[unknown] += 0 * (total + diagonal[unknown])
    return sizes


@compiled
def _stages(rows: Ints, columns: Ints, ranks: Ints, row_count: int) -> tuple[Ints, Ints]:
    """For each unknown: the rank at which its own entries join, and that by which it has gone.

    A row with no rank goes with its earliest state; or its latest, if it has so many that they
    would crowd every front between. A state with no rank is a parameter, which joins with its
    latest row and brings its prior along. It stays until all its rows have met.
    """
    joins, leaves = ranks.copy(), ranks.copy()
    widths = np.zeros(row_count, np.int64)
    for row in rows:
        widths[row] += 1
    for entry in range(len(rows)):
        row, rank = rows[entry], ranks[columns[entry]]
        is_better = rank > joins[row] if widths[row] > _WIDEST_ROW else not 0 <= joins[row] <= rank
        if ranks[row] < 0 <= rank and is_better:
            joins[row] = leaves[row] = rank
    for entry in range(len(rows)):
        if ranks[columns[entry]] < 0:
            joins[columns[entry]] = max(joins[columns[entry]], leaves[rows[entry]])
    end = ranks.max() + 1
    for unknown in range(row_count, len(ranks)):
        if joins[unknown] < 0:  # it has only its prior, and a front to itself
            joins[unknown] = leaves[unknown] = end
            end += 1
    for entry in range(len(rows)):
        if leaves[rows[entry]] < 0:
            joins[rows[entry]] = max(joins[rows[entry]], joins[columns[entry]])
    for unknown in range(len(ranks)):
        if joins[unknown] < 0:
            joins[unknown] = end
        if leaves[unknown] < 0:
            leaves[unknown] = joins[unknown] if unknown < row_count else end
    return joins, leaves


@compiled
def _sorted(keys: Ints, count: int) -> tuple[Ints, Ints]:
    """Where each key begins, and the order that sorts them."""
    starts, order = np.zeros(count + 2, np.int64), np.empty(len(keys), np.uint32)
    for key in keys:
        starts[key + 2] += 1
    for key in range(count):
        starts[key + 2] += starts[key + 1]
    for place, key in enumerate(keys):
        order[starts[key + 1]] = place
        starts[key + 1] += 1
    return starts[:-1], order


@compiled
def _tree(first: Ints, second: Ints, ranks: Ints, order: Ints, stages: Ints, starts: Ints) -> Ints:
    """Each rank's parent in the elimination tree (Liu 1986). The last is the root of all."""
    count = len(starts) - 1
    below, above = np.empty(len(order), np.uint32), np.empty(len(order), np.uint32)
    seen, links = np.full(count, -1), 0
    for entry in order:
        stage, later = stages[entry], max(ranks[first[entry]], ranks[second[entry]])
        if stage < later and seen[later] != stage:
            seen[later], below[links], above[links] = stage, stage, later
            links += 1
    parents, roots = np.full(count, count - 1), np.full(count, -1)
    for link in _sorted(above[:links], count)[1]:
        rank, later = np.int64(below[link]), np.int64(above[link])
        while 0 <= roots[rank] < later:
            roots[rank], rank = later, roots[rank]
        if roots[rank] < 0:
            roots[rank] = parents[rank] = later
    return parents


@compiled
def _postordered(parents: Ints) -> tuple[Ints, Ints, Ints]:
    """The ranks, each subtree in one run; and by place in that, each one's parent and lowest."""
    count = len(parents)
    sizes, places, free = np.full(count, 1), np.full(count, count - 1), np.full(count, count - 1)
    for rank in range(count - 1):
        sizes[parents[rank]] += sizes[rank]
    ranks, above, lowest = np.full(count, count - 1), np.full(count, -1), np.full(count, 0)
    for rank in range(count - 2, -1, -1):
        place = places[rank] = free[rank] = free[parents[rank]] - 1
        free[parents[rank]] -= sizes[rank]
        ranks[place], above[place] = rank, places[parents[rank]]
        lowest[place] = place + 1 - sizes[rank]
    return ranks, above, lowest
