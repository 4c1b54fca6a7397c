"""One sparse factorisation for all scenarios, with the nodes of the moving devices eliminated last.

Taps and steps are then a change of low rank, confined to a small dense block that each scenario
factorises for itself.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.arrays import Array, Complexes, Ints, Sparse
from cosim.compiled import inner
from cosim.engines.batch.phasors import Phasors, square
from cosim.engines.batch.rows import add_multiple, add_product
from cosim.network.behaviour import NotModelledError

_MOST_MOVING_NODES = 300
_IN_ORDER = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}


class Triangle(NamedTuple):
    """Entries off the diagonal, in the order that a substitution meets them."""

    rows: Ints
    columns: Ints
    values: Complexes


class Factors(NamedTuple):
    lower: Triangle
    upper: Triangle
    """Its rows are divided by their pivots."""
    inverse_pivots: Complexes
    block: Complexes
    """The Schur complement on the last nodes."""


def factorize(y: Sparse, last: Ints) -> tuple[Factors, Ints]:
    """The factors, and each node's place in their order."""
    if len(last) > _MOST_MOVING_NODES:
        raise NotModelledError(f"controlled devices on more than {_MOST_MOVING_NODES} nodes")
    count, shared = y.shape[0], y.shape[0] - len(last)
    order = _elimination_order(y, last)
    try:
        lu = splu(sparse.csc_array(y[order][:, order]), "NATURAL", **_IN_ORDER)
    except RuntimeError:
        lu = None
    if lu is None or any((each != np.arange(count)).any() for each in (lu.perm_r, lu.perm_c)):
        raise NotModelledError("a section with no path to ground")
    lower, upper = lu.L.tocsc(), lu.U.tocsr()
    inverse = 1 / upper.diagonal()[:shared]
    forward = sparse.tril(lower[:, :shared], -1, "csr").tocoo()
    backward = sparse.triu(sparse.diags_array(inverse) @ upper[:shared], 1, "csr").tocoo()
    factors = Factors(
        _triangle(forward.row, forward.col, forward.data),
        _triangle(backward.row[::-1], backward.col[::-1], backward.data[::-1]),
        inverse,
        np.ascontiguousarray((lower[shared:, shared:] @ upper[shared:, shared:]).toarray()),
    )
    return factors, np.argsort(order)


def _elimination_order(y: Sparse, last: Ints) -> Ints:
    """Minimum degree. Joining the last nodes to each other keeps them from going early."""
    count = y.shape[0]
    ends = np.repeat(last, len(last)), np.tile(last, len(last))
    pattern = (abs(y) > 0) + sparse.csr_array((np.ones(len(last) ** 2), ends), shape=y.shape)
    dominant = sparse.csc_array(pattern + 4.0 * count * sparse.eye_array(count))
    order = np.argsort(splu(dominant, "MMD_AT_PLUS_A", **_IN_ORDER).perm_c)
    return np.append(order[~np.isin(order, last)], last)


def _triangle(rows: Array, columns: Array, values: Array) -> Triangle:
    kept = values != 0  # unsigned, so that no loop tests for an index counted from the end
    return Triangle(rows[kept].astype(np.uint32), columns[kept].astype(np.uint32), values[kept])


@inner
def solve(factors: Factors, blocks: Phasors, x: Phasors) -> None:
    """Turn currents into voltages. `blocks` holds each scenario's factorised block, by rows."""
    shared, size = len(factors.inverse_pivots), len(factors.block)
    _substitute(factors.lower, x)
    for row in range(shared):
        add_multiple(x, row, 0.0, factors.inverse_pivots[row], row)
    for row in range(size):
        for column in range(row):
            add_product(x, shared + row, 1.0, -1.0, blocks, row * size + column, x, shared + column)
    for row in range(size - 1, -1, -1):
        for column in range(row + 1, size):
            add_product(x, shared + row, 1.0, -1.0, blocks, row * size + column, x, shared + column)
        add_product(x, shared + row, 0.0, 1.0, blocks, row * size + row, x, shared + row)
    _substitute(factors.upper, x)


@inner
def _substitute(triangle: Triangle, x: Phasors) -> None:
    for entry in range(len(triangle.values)):
        add_multiple(x, triangle.rows[entry], 1.0, -triangle.values[entry], triangle.columns[entry])


@inner
def factorize_block(block: Complexes) -> None:
    """LU in place, with the inverse of each pivot on the diagonal. Most of a block is zero."""
    for pivot in range(len(block)):
        block[pivot, pivot] = block[pivot, pivot].conjugate() * (1 / square(block[pivot, pivot]))
        for row in range(pivot + 1, len(block)):
            if block[row, pivot] != 0:
                factor = block[row, pivot] = block[row, pivot] * block[pivot, pivot]
                for column in range(pivot + 1, len(block)):
                    block[row, column] -= factor * block[pivot, column]
