"""Parts of a matrix's inverse, from its factors (Takahashi, Fagan and Chen 1973).

The inverse within each front depends only on that within its parent, so all of them cost about one
more factorisation, where whole columns would cost a solve each. The factors are those of one matrix
or of a batch, which then gives every result one more axis. This module loads numba: import it late.
"""

from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Floats, Ints
from cosim.compiled import compiled, inner
from cosim.estimation.assembly import Assembly
from cosim.estimation.factors import Fronts
from cosim.estimation.substitution import Factors, forward
from cosim.estimation.vectors import (
    BATCH_SIZE,
    aligned,
    at,
    each_or_all,
    exceeds,
    filled,
    load,
    put,
    signed,
    size_of,
    store,
    zero,
)

_MOST_CANCELLED, _NEGLIGIBLE_TERMS = 1e7, 1e-6
_UNSEEN = 1e-3


class _Path(NamedTuple):
    """The inverses within a front and all above it."""

    values: Floats
    starts: Ints
    widths: Ints
    chunks: Ints
    """By front: where its inverse begins, and the length of a row in entries and in vectors."""
    local: Ints
    """By place: its number in the front that was last laid out, or else -1."""
    laid_out: Ints
    rows: Ints
    is_short: Bools
    given: Floats
    """By place: whether its row is needed only on the factors' pattern; the matrix's diagonal."""


class _Group(NamedTuple):
    """Some linear functions of the unknowns, as far as they have been reduced."""

    weights: Floats
    """For each function in turn, one at each place."""
    support: Ints
    is_listed: Bools
    product: Floats
    forms: Floats


class SelectedInverse:
    """It finds C A⁻¹ Cᵀ for each group of `width` outputs, which are compressed rows."""

    def __init__(
        self,
        matrix: Assembly,
        factors: Factors,
        fronts: Fronts,
        starts: Ints,
        unknowns: Ints,
        width: int,
    ) -> None:
        self._batch = batch = factors.values.shape[1:]
        size, held = len(factors.places), np.diff(fronts.member_starts)
        chunks = held if batch else -(-held // BATCH_SIZE)
        widths, offsets = chunks if batch else chunks * BATCH_SIZE, np.empty(len(held), int)
        self._tree, self._fronts, self._width = (matrix.parents, matrix.lowest), fronts, width
        self._outputs = starts, factors.places[unknowns]
        room = _stacked(matrix.parents, held * widths, offsets)
        rows, given = np.empty(size, np.uint32), np.empty(size)
        given[factors.places] = matrix.diagonal
        self._path = _Path(
            aligned(room, *batch),
            offsets,
            widths,
            chunks,
            np.full(size, -1),
            np.zeros(1, int),
            rows,
            _read_only_by_their_fronts(factors, fronts, self._outputs[1])
            if batch
            else np.zeros(size, bool),
            given,
        )
        self._group = _Group(
            aligned(width * size, *batch),
            np.empty(size, np.uint32),
            np.zeros(size, bool),
            aligned(widths.max(), *batch),
            aligned(width**2, *batch),
        )
        self._front_of = np.arange(len(held)).repeat(np.diff(fronts.pivot_starts))

    def __call__(self, factors: Factors, weights: Floats) -> tuple[Floats, Floats]:
        """The inverse's diagonal in the matrix's own order, and the matrix of each group.

        For a batch, `weights` has a column for each of its matrices, or one for all.
        """
        count, width = (len(self._outputs[0]) - 1) // self._width, self._width
        diagonal = np.empty((len(factors.places), *self._batch))
        forms = np.zeros((count * width**2, *self._batch))
        order = np.full(len(self._tree[0]) + count, -1)
        given = factors, self._fronts, *self._tree, self._front_of, self._path, self._group
        _invert(*given, *self._outputs, weights, width, order, diagonal, forms)
        return diagonal[factors.places], forms.reshape(count, width, width, *self._batch)


def _read_only_by_their_fronts(factors: Factors, fronts: Fronts, outputs: Ints) -> Bools:
    """The factors must have the whole pattern that elimination leaves."""
    is_read = np.bincount(fronts.members[: fronts.member_starts[-1]]) > 1
    is_read[outputs] = True
    _spread_upwards(is_read, factors.starts, factors.rows, factors.is_paired)
    return ~is_read


@compiled
def _spread_upwards(marks: Bools, starts: Ints, rows: Ints, is_paired: Bools) -> None:
    """A whole row is made from the whole rows that its column names."""
    for place in range(len(marks)):
        if marks[place]:
            marks[place + is_paired[place]] = True
            for entry in range(starts[place], starts[place + 1]):
                marks[rows[entry]] = True


@compiled
def _stacked(parents: Ints, sizes: Ints, offsets: Ints) -> int:
    """Put each front after its parent, and return the room that the longest path takes."""
    room = 0
    for front in range(len(parents) - 1, -1, -1):
        parent = parents[front]
        offsets[front] = offsets[parent] + sizes[parent] if parent >= 0 else 0
        room = max(room, offsets[front] + sizes[front])
    return room


@compiled
def _invert(
    factors: Factors,
    fronts: Fronts,
    parents: Ints,
    lowest: Ints,
    front_of: Ints,
    path: _Path,
    group: _Group,
    starts: Ints,
    places: Ints,
    weights: Floats,
    width: int,
    following: Ints,
    diagonal: Floats,
    forms: Floats,
) -> None:
    """`following` is room for a linked list of each front's groups, with the heads first."""
    count, size = len(parents), len(factors.places)
    for number in range(len(following) - count):
        front = count - 1
        for entry in range(starts[number * width], starts[(number + 1) * width]):
            front = min(front, front_of[places[entry]])
        following[front], following[count + number] = number, following[front]
    for front in range(count - 1, -1, -1):
        _within(factors, fronts, front, parents[front], path, diagonal)
        first, end, is_buried = fronts.pivot_starts[front], fronts.pivot_starts[front + 1], False
        for entry in range(fronts.member_starts[front], fronts.member_starts[front + 1]):
            place = signed(fronts.members[entry])
            is_buried |= (
                exceeds(path.given[place] * at(diagonal, place), _UNSEEN) and path.given[place] < 0
            )
        # Two loads behind one meter each have a vast variance, whose rounding would bury its own.
        for place in range(first, end if is_buried else first):
            if path.given[place] > 0:
                put(diagonal, place, 0.0)
                put(group.weights, place, 1.0)
                _forms(
                    factors,
                    fronts,
                    lowest,
                    front_of,
                    front,
                    path,
                    group,
                    _listed(group, signed(0), place),
                    signed(1),
                    diagonal,
                    place,
                    front + 1,
                )
        number = following[front]
        while number >= 0:
            listed = signed(0)
            for row in range(width):
                for entry in range(starts[number * width + row], starts[number * width + row + 1]):
                    place = row * size + places[entry]
                    put(
                        group.weights, place, at(group.weights, place) + each_or_all(weights, entry)
                    )
                    listed = _listed(group, listed, signed(places[entry]))
            _forms(
                factors,
                fronts,
                lowest,
                front_of,
                front,
                path,
                group,
                listed,
                width,
                forms,
                number,
                front,
            )
            number = following[count + number]


@inner
def _lay_out(fronts: Fronts, front: int, path: _Path) -> None:
    starts, before = fronts.member_starts, path.laid_out[0]
    if before != front or path.local[fronts.members[starts[front]]] < 0:
        for entry in range(starts[before], starts[before + 1]):
            path.local[fronts.members[entry]] = -1
        for entry in range(starts[front], starts[front + 1]):
            path.local[fronts.members[entry]] = entry - starts[front]
        path.laid_out[0] = front


@inner
def _within(
    factors: Factors, fronts: Fronts, front: int, parent: int, path: _Path, diagonal: Floats
) -> None:
    """What the front left is as in its parent. Its pivots follow, from the last to the first."""
    inverse, rows, begin = path.values, path.rows, path.starts[front]
    first, listed = fronts.pivot_starts[front], fronts.member_starts[front]
    gone, held = fronts.pivot_starts[front + 1] - first, fronts.member_starts[front + 1] - listed
    if not held:
        return
    width, chunks = path.widths[front], path.chunks[front]
    in_a_chunk, is_paired = width // chunks, factors.is_paired
    if held > gone:
        _lay_out(fronts, parent, path)
        for i in range(gone, held):
            rows[i] = path.local[fronts.members[listed + i]]
        for i in range(gone, held):
            row, theirs = begin + i * width, path.starts[parent] + rows[i] * path.widths[parent]
            for j in range(gone, held):
                put(inverse, row + j, at(inverse, theirs + rows[np.uint64(j)]))
    _lay_out(fronts, front, path)
    for k in range(gone - 1, -1, -1):
        start, row = factors.starts[first + k], begin + k * width
        count = factors.starts[first + k + 1] - start
        for index in range(count):
            rows[np.uint64(index)] = path.local[factors.rows[np.uint64(start + index)]]
        # Of a row that only its own front reads, a batch finds just what that needs.
        is_short, lowest = path.is_short[first + k], (k + 1) // in_a_chunk
        rows[count] = k + 1
        for wanted in range(count + is_paired[first + k] if is_short else chunks - lowest):
            chunk = signed(rows[wanted]) if is_short else lowest + wanted
            total, other, column = filled(0.0), filled(0.0), begin // in_a_chunk + chunk
            for index in range(0, count - 1, 2):
                i, j = rows[np.uint64(index)], rows[np.uint64(index + 1)]
                total -= at(factors.values, start + index) * load(inverse, column + i * chunks)
                other -= at(factors.values, start + index + 1) * load(inverse, column + j * chunks)
            if count % 2:
                i = rows[count - 1]
                total -= at(factors.values, start + count - 1) * load(inverse, column + i * chunks)
            store(inverse, column + k * chunks, total + other)
        own = at(factors.own, first + k)
        for index in range(count):
            own -= at(factors.values, start + index) * at(inverse, row + rows[np.uint64(index)])
        put(inverse, row + k, own)
        put(diagonal, first + k, own)
        if is_paired[first + k]:
            put(inverse, row + k + 1, at(inverse, row + k + 1) + at(factors.shared, first + k))
        for wanted in range(count + is_paired[first + k] if is_short else held - k - 1):
            j = signed(rows[wanted]) if is_short else k + 1 + wanted
            put(inverse, begin + j * width + k, at(inverse, row + j))


@inner
def _listed(group: _Group, listed: int, place: int) -> int:
    if group.is_listed[place]:
        return listed
    group.is_listed[place], group.support[listed] = True, place
    return listed + 1


@inner
def _forms(
    factors: Factors,
    fronts: Fronts,
    lowest: Ints,
    front_of: Ints,
    present: int,
    path: _Path,
    group: _Group,
    listed: int,
    width: int,
    forms: Floats,
    number: int,
    earliest: int,
) -> None:
    """The functions are passed up through the factors until one front's inverse will serve.

    It will not if it lacks some of their unknowns. Nor will it for the flow in a short line, a
    small difference of large terms, until that has become the sum of the currents beyond.
    """
    weights, size, found = group.weights, len(front_of), number * width * width
    while listed:
        front = len(lowest)
        for index in range(listed):
            front = min(front, front_of[group.support[index]])
        is_at_hand = earliest <= front and lowest[front] <= present
        if is_at_hand and _is_sound(fronts, front, path, group, listed, width):
            for pair in range(width * width):
                put(forms, found + pair, at(forms, found + pair) + at(group.forms, pair))
            break
        first, end = fronts.pivot_starts[front], fronts.pivot_starts[front + 1]
        for row in range(width):
            forward(factors, weights, first, end, row * size)
        for pair in range(width * width):
            one, other, total = pair // width * size, pair % width * size, at(forms, found + pair)
            for place in range(first, end):
                x, y = at(weights, one + place), at(weights, other + place)
                total += at(factors.own, place) * x * y
                if factors.is_paired[place]:
                    x, y = x * at(weights, other + place + 1), y * at(weights, one + place + 1)
                    total += at(factors.shared, place) * (x + y)
            put(forms, found + pair, total)
        for row in range(width):
            for place in range(first, end):
                put(weights, row * size + place, 0.0)
        before, listed = listed, signed(0)
        for index in range(before):
            place = signed(group.support[index])
            group.is_listed[place] = False
            if place >= end:
                listed = _listed(group, listed, place)
        for entry in range(
            fronts.member_starts[front] + end - first, fronts.member_starts[front + 1]
        ):
            listed = _listed(group, listed, signed(fronts.members[entry]))
    for index in range(listed):
        group.is_listed[group.support[index]] = False
        for row in range(width):
            put(weights, row * size + group.support[index], 0.0)


@inner
def _is_sound(
    fronts: Fronts, front: int, path: _Path, group: _Group, listed: int, width: int
) -> bool:
    """Find the forms from this front's inverse, and say whether they have kept their digits."""
    _lay_out(fronts, front, path)
    support, rows, product, weights = group.support, path.rows, group.product, group.weights
    for index in range(listed):
        if path.local[support[index]] < 0:
            return False
        rows[index] = path.local[support[index]]
    inverse, size, wide = path.values, len(support), path.widths[front]
    for row in range(width):
        terms = zero(weights)
        for index in range(listed):
            put(product, index, 0.0)
        for index in range(listed):
            weight = at(weights, row * size + support[index])
            if exceeds(size_of(weight), 0.0):
                begin = path.starts[front] + rows[index] * wide
                terms += weight * weight * size_of(at(inverse, begin + rows[index]))
                for other in range(listed):
                    added = weight * at(inverse, begin + rows[np.uint64(other)])
                    put(product, other, at(product, other) + added)
        for other in range(row + 1):
            total = zero(weights)
            for index in range(listed):
                total += at(weights, other * size + support[np.uint64(index)]) * at(product, index)
            put(group.forms, row * width + other, total)
            put(group.forms, other * width + row, total)
        kept = _MOST_CANCELLED * size_of(at(group.forms, row * width + row)) + _NEGLIGIBLE_TERMS
        if exceeds(terms, kept):
            return False
    return True
