"""L D Lᵀ of a symmetric indefinite matrix, front by front (Duff and Reid 1983).

Each front is a small dense matrix. A pivot is one unknown or a pair, and one that would be unstable
waits for the next front. This module loads numba: import it late.
"""

from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.compiled import compiled, inner
from cosim.estimation.assembly import Assembly
from cosim.estimation.substitution import Factors
from cosim.estimation.vectors import BATCH_SIZE, aligned, at, load, put, signed, store

_MOST_GROWTH, _UNSEEN = 10.0, 1e-9
_ROUNDING = 3e-14
_USUAL_FRONT, _USUAL_COLUMN = 128, 40


class Fronts(NamedTuple):
    pivot_starts: Ints
    member_starts: Ints
    members: Ints
    """The places of the unknowns that each front held: its pivots in order, and then the rest."""


class _Work(NamedTuple):
    """A front's unknowns are numbered from zero, and those that are ready to go come first."""

    local: Ints
    """For each unknown of the matrix: its number in the front, or -1."""
    members: Ints
    left: Ints
    """Those that are not yet eliminated."""
    touched: Ints
    scale: Floats
    unscale: Floats
    first: Floats
    second: Floats
    """The multipliers of a pair of pivots."""
    matrix: Floats
    stack: Floats
    waiting: Ints
    """What each front leaves waits on the stack for its parent: its front, size and first value."""


def factorize(matrix: Assembly) -> tuple[Factors, Fronts] | None:
    """None if the matrix is singular."""
    size, count, room = len(matrix.scale), len(matrix.parents), 1
    while True:
        widest, entries = (
            _USUAL_FRONT * room,
            _USUAL_COLUMN * room * size + (_USUAL_FRONT * room) ** 2,
        )
        places, rows, members = (np.empty(n, np.uint32) for n in (size, entries, entries // 4))
        inverse = np.zeros((2, size))
        factors = Factors(
            places, np.zeros(size + 1, int), rows, np.zeros(size, bool), np.empty(entries), *inverse
        )
        fronts = Fronts(np.zeros(count + 1, int), np.zeros(count + 1, int), members)
        numbers, left, touched = np.empty((3, size), np.uint32)
        scale, unscale, first, second = aligned(4, widest)
        dense, stack = aligned(widest**2, zeroed=False), np.empty(entries // 2)
        local, waiting = np.full(size, -1), np.empty((count, 3), int)
        work = _Work(
            local, numbers, left, touched, scale, unscale, first, second, dense, stack, waiting
        )
        if _factorize(matrix, factors, fronts, work):
            return (factors, fronts) if fronts.pivot_starts[-1] == size else None
        room *= 2


@compiled
def _factorize(matrix: Assembly, factors: Factors, fronts: Fronts, work: _Work) -> bool:
    """Says whether there was room."""
    pivot_starts, member_starts, members = fronts
    waiting, depth, top = work.waiting, signed(0), 0
    for front in range(len(matrix.parents)):
        children = depth
        while depth and matrix.parents[waiting[depth - 1, 0]] == front:
            depth, top = depth - 1, waiting[depth - 1, 2]
        held, ready = _gather(matrix, front, depth, children, fronts, work)
        done, square, width = pivot_starts[front], held * held, padded(held)
        member_starts[front + 1] = end = member_starts[front] + held
        is_full = held > len(work.scale) or end > len(members) or top + square > len(work.stack)
        if is_full or factors.starts[done] + square > len(factors.values):
            return False
        _add_up(matrix, front, depth, children, fronts, work, held)
        kept = _eliminate(matrix, held, ready, work, factors, done)
        pivot_starts[front + 1] = done + held - kept
        waiting[depth, 0], waiting[depth, 1], waiting[depth, 2] = front, kept, top
        for index in range(held):
            work.local[work.members[index]] = -1
        for index in range(kept):
            column = work.left[index]
            members[end - kept + index] = work.members[column]
            for other in range(index + 1):
                put(
                    work.stack,
                    top + other,
                    at(work.matrix, work.left[np.uint64(other)] * width + column),
                )
            top += index + 1
        depth += 1
    if pivot_starts[-1] == len(factors.places):
        for entry in range(factors.starts[-1]):
            factors.rows[entry] = factors.places[factors.rows[entry]]
        for front in range(len(matrix.parents)):
            for entry in range(member_starts[front], member_starts[front + 1]):
                place = pivot_starts[front] + entry - member_starts[front]
                is_pivot = place < pivot_starts[front + 1]
                members[entry] = place if is_pivot else factors.places[members[entry]]
    return True


@inner
def padded(count: int) -> int:
    return (count + BATCH_SIZE - 1) // BATCH_SIZE * BATCH_SIZE


@inner
def _gather(
    matrix: Assembly, front: int, first_child: int, end: int, fronts: Fronts, work: _Work
) -> tuple[int, int]:
    """List the front's unknowns. Count them, and those that have all their entries in."""
    held, local, members = 0, work.local, work.members
    for entry in range(matrix.starts[front], matrix.starts[front + 1]):
        for unknown in (matrix.first[np.uint64(entry)], matrix.second[np.uint64(entry)]):
            if local[unknown] < 0:
                local[unknown], members[held] = 0, unknown
                held += 1
    for child in range(first_child, end):
        last = fronts.member_starts[work.waiting[child, 0] + 1]
        for entry in range(last - work.waiting[child, 1], last):
            unknown = fronts.members[entry]
            if local[unknown] < 0:
                local[unknown], members[held] = 0, unknown
                held += 1
    ready = 0
    for index in range(held):
        unknown, place = members[index], ready
        if matrix.lowest[front] <= matrix.spans[unknown, 0] and matrix.spans[unknown, 1] <= front:
            # In order: a reading goes before its states, and then fills next to nothing.
            members[index] = members[ready]
            while place and members[place - 1] > unknown:
                members[place] = members[place - 1]
                place -= 1
            members[place] = unknown
            ready += 1
    return held, ready


@inner
def _add_up(
    matrix: Assembly, front: int, first_child: int, end: int, fronts: Fronts, work: _Work, held: int
) -> None:
    """The front's own entries, and what its children have left."""
    local, scale, dense, width = work.local, work.scale, work.matrix, padded(held)
    for index in range(held):
        local[work.members[index]] = work.left[index] = index
        scale[index] = matrix.scale[work.members[index]]
        work.unscale[index] = 1 / scale[index]
    for chunk in range(held * width // BATCH_SIZE):
        store(dense, chunk, 0.0)
    for entry in range(matrix.starts[front], matrix.starts[front + 1]):
        i, j = local[matrix.first[np.uint64(entry)]], local[matrix.second[np.uint64(entry)]]
        value = at(dense, i * width + j) + at(matrix.values, entry) * at(scale, i) * at(scale, j)
        put(dense, i * width + j, value)
        put(dense, j * width + i, value)
    for child in range(first_child, end):
        kept, entry = work.waiting[child, 1], work.waiting[child, 2]
        first = fronts.member_starts[work.waiting[child, 0] + 1] - kept
        for index in range(kept):
            work.touched[index] = i = local[fronts.members[first + index]]
            for other in range(index + 1):
                j = work.touched[np.uint64(other)]
                value = at(dense, i * width + j) + at(work.stack, entry + other)
                put(dense, i * width + j, value)
                put(dense, j * width + i, value)
            entry += index + 1


@inner
def _eliminate(
    matrix: Assembly, held: int, ready: int, work: _Work, factors: Factors, done: int
) -> int:
    """As many as can go with bounded growth, single ones first. Returns how many remain."""
    dense, left, width = work.matrix, work.left, padded(held)
    kept, may_pair, idle = held, False, 0
    while idle < 2:
        index, before = 0, kept
        while index < kept and left[index] < ready:
            k = r = signed(left[index])
            a, b, c, index = at(dense, k * width + k), 0.0, 0.0, index + 1
            pull = matrix.diagonal[work.members[k]] * work.scale[k] ** 2
            if pull == 0 and a == 0 and not may_pair:
                continue
            largest, partner = _largest(dense, k * width, left, kept, ready, k, k)
            if pull < 0 and max(largest, abs(a)) < _ROUNDING:
                # Nothing sees this state. What is left of its row would pass for a faint coupling.
                for chunk in range(k * width // BATCH_SIZE, (k + 1) * width // BATCH_SIZE):
                    store(dense, chunk, 0.0)
                a, largest, partner = pull, 0.0, -1
            # A state, which is negative, would add its variance to rows that have next to none.
            is_stable = (
                largest * min(largest, 1) <= _MOST_GROWTH * a if a > 0 else 0 < -a >= largest
            )
            is_pair = False
            if partner >= 0:
                shared, other = at(dense, k * width + partner), at(dense, partner * (width + 1))
                # A reading takes along a state that nothing has seen yet. Alone, it would bury the
                # faint pull on a second such state under its rounding.
                is_first = a > 0 and -_UNSEEN * shared * shared < a * other < 0
                is_pair = is_first if is_stable else may_pair
            if is_pair:
                determinant, of_k = a * other - shared * shared, largest
                x, y, z = other / determinant, -shared / determinant, a / determinant
                of_r = _largest(dense, partner * width, left, kept, ready, k, partner)[0]
                if largest == abs(shared):
                    of_k = _largest(dense, k * width, left, kept, ready, k, partner)[0]
                # It is the entries that must not grow. Beside a switch, a row is small throughout.
                by_k, by_r = abs(x) * of_k + abs(y) * of_r, abs(y) * of_k + abs(z) * of_r
                growth = (abs(a) * by_k + 2 * abs(shared) * by_r) * by_k + abs(other) * by_r * by_r
                is_pair = abs(determinant) > shared * shared / _MOST_GROWTH
                is_pair &= growth <= _MOST_GROWTH * max(of_k, of_r)
                is_stable &= may_pair  # a more exact reading of that state may yet come
            if is_pair:
                r, a, b, c = partner, x, y, z
            elif is_stable:
                a = 1 / a
            else:
                continue
            _pivot(width, ready, work, kept, factors, done + held - kept, k, r, a, b, c)
            kept, index = kept - 1 - (r != k), index - 1
        may_pair, idle = True, (idle + 1 + may_pair) * (kept == before)
    return kept


@inner
def _largest(
    dense: Floats, row: int, left: Ints, kept: int, ready: int, k: int, r: int
) -> tuple[float, int]:
    """The row's largest entry beside these two, and the place of the largest that is ready."""
    largest, partner, index = 0.0, -1, 0
    while index < kept and left[np.uint64(index)] < ready:
        j = signed(left[np.uint64(index)])
        size = abs(at(dense, row + j)) * ((j != k) & (j != r))
        partner, largest, index = j if size > largest else partner, max(largest, size), index + 1
    if index < kept:  # the rest are in one run
        for j in range(ready, ready + kept - index):
            largest = max(largest, abs(at(dense, row + j)))
    return largest, partner


@inner
def _pivot(
    width: int,
    ready: int,
    work: _Work,
    kept: int,
    factors: Factors,
    place: int,
    k: int,
    r: int,
    a: float,
    b: float,
    c: float,
) -> None:
    """Eliminate k and r, which may be one. The inverse of their block is [[a, b], [b, c]]."""
    dense, first, second, scale = work.matrix, work.first, work.second, work.scale
    of_k, of_r, chunks, left, count = k * width, r * width, width // BATCH_SIZE, 0, 0
    for index in range(kept):
        j = work.left[np.uint64(index)]
        work.left[np.uint64(left)] = work.touched[np.uint64(count)] = j
        is_other = (j != k) & (j != r)
        left += is_other
        count += is_other & ((at(dense, of_k + j) != 0) | (at(dense, of_r + j) != 0))
    above = 0
    for chunk in range(work.touched[0] // BATCH_SIZE, chunks):
        x, y = load(dense, k * chunks + chunk), load(dense, r * chunks + chunk)
        by_k, by_r = a * x + b * y, b * x + c * y
        # The factors are kept as those of the matrix before it was scaled.
        store(first, chunk, by_k * scale[k] * load(work.unscale, chunk))
        store(second, chunk, by_r * scale[r] * load(work.unscale, chunk))
        # A row that is not ready is read only from its diagonal on.
        end = max(ready, (chunk + 1) * BATCH_SIZE)
        while above < count and work.touched[above] < end:
            above += 1
        for index in range(above):
            j = work.touched[np.uint64(index)]
            value = load(dense, j * chunks + chunk) - at(dense, of_k + j) * by_k
            store(
                dense, j * chunks + chunk, value - at(dense, of_r + j) * by_r if r != k else value
            )
    for member, inverse, column in ((k, a, first), (r, c, second)):
        start = factors.starts[place]
        for index in range(count):
            j = work.touched[np.uint64(index)]
            factors.rows[np.uint64(start + index)] = work.members[j]
            put(factors.values, start + index, at(column, j))
        factors.places[work.members[member]], factors.starts[place + 1] = place, start + count
        factors.own[place] = inverse * scale[member] * scale[member]
        if member == r:
            break
        factors.is_paired[place], factors.shared[place] = True, b * scale[k] * scale[r]
        place += 1
