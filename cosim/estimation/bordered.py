"""The LU factors of a symmetric sparse matrix with a few dense rows and columns, its border."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.arrays import Floats, Ints, Sparse

_ENTRIES_AT_ONCE = 50_000


class SingularError(ArithmeticError):
    """The system has no factorisation: an iteration has gone astray."""


class Substitutions(NamedTuple):
    """A solve as steps, each of which makes one row `pivot` times itself less a sum of others."""

    rows: Ints
    pivots: Floats
    starts: Ints
    columns: Ints
    values: Floats


class BorderedLU:
    """The sparse factors hold the identity in place of the border, so all keep their numbers."""

    def __init__(self, matrix: Sparse, border: Ints) -> None:
        """The border's Schur complement must be definite."""
        self._border = border
        if len(border):
            columns, entries = matrix[:, border].toarray(order="F"), matrix.tocoo()
            corner, columns[border] = columns[border], 0
            is_inner = ~np.isin(np.arange(matrix.shape[0]), border)
            kept = is_inner[entries.row] & is_inner[entries.col]
            places = [np.append(each[kept], border) for each in entries.coords]
            values = np.append(entries.data[kept], np.ones(len(border)))
            matrix = sparse.csc_array((values, places), matrix.shape)
        try:
            self._lu = splu(matrix)
            if len(border):
                self._columns, self._reach = columns, self._lu.solve(columns)
                self._complement = corner - columns.T @ self._reach
                self._inverse = np.linalg.inv(self._complement)
        except (RuntimeError, np.linalg.LinAlgError):
            raise SingularError from None
        self.nnz = self._lu.nnz

    def solve(self, right: Floats) -> Floats:
        solution: Floats = self._lu.solve(right)
        if len(self._border):
            shared = self._inverse @ (right[self._border] - self._columns.T @ solution)
            solution -= self._reach @ shared
            solution[self._border] = shared
        return solution

    @property
    def log_determinant(self) -> float:
        """Of its size."""
        of_border = np.linalg.slogdet(self._complement)[1] if len(self._border) else 0
        return float(np.log(np.abs(self._lu.U.diagonal())).sum() + of_border)

    def inverse_entries(self, rows: Ints, columns: Ints) -> Floats:
        from cosim.estimation.selected_inverse import inverse_entries  # it loads numba

        # Asked for an entry of the border, the sparse factors would fill.
        is_inner = ~(np.isin(rows, self._border) | np.isin(columns, self._border))
        entries = np.zeros(len(rows))
        entries[is_inner] = inverse_entries(self._lu, rows[is_inner], columns[is_inner])
        if len(self._border):
            reach = np.ascontiguousarray(self._reach.copy())
            reach[self._border] = -np.eye(len(self._border))
            weighted = reach @ self._inverse
            for first in range(0, len(rows), _ENTRIES_AT_ONCE):
                part = slice(first, first + _ENTRIES_AT_ONCE)
                entries[part] += np.einsum("ek,ek->e", weighted[rows[part]], reach[columns[part]])
        return entries

    def substitutions(self) -> tuple[Substitutions, Ints, Ints]:
        """The steps, and the places of the matrix's rows and of its columns among theirs."""
        lu = self._lu
        steps = _triangular_steps(lu.L.tocsr(), lu.U.tocsr(), np.arange(lu.shape[0]))
        if len(self._border):
            steps += self._border_steps()
        rows, pivots, sums = zip(*steps, strict=True)
        joined = sparse.vstack(sums, format="csr")
        # Unsigned, so that no loop tests for an index counted from the end.
        order, starts, columns, of_rows, of_columns = (
            each.astype(np.uint32)
            for each in (np.concatenate(rows), joined.indptr, joined.indices, lu.perm_r, lu.perm_c)
        )
        found = Substitutions(order, np.concatenate(pivots), starts, columns, joined.data)
        return found, of_rows, of_columns

    def _border_steps(self) -> list[tuple[Ints, Floats, Sparse]]:
        size, place = self._lu.shape[0], self._lu.perm_c
        border, in_order = place[self._border], np.argsort(place)
        spread = sparse.csr_array(
            (np.ones(len(border)), (np.arange(len(border)), border)), (len(border), size)
        )
        small = splu(sparse.csc_array(self._complement), "NATURAL", diag_pivot_thresh=0)
        inner = _triangular_steps(small.L.tocsr(), small.U.tocsr(), border)
        return [
            (border, np.ones(len(border)), sparse.csr_array(self._columns[in_order].T)),
            *((rows, pivots, sums @ spread) for rows, pivots, sums in inner),
            (place, np.ones(size), sparse.csr_array(self._reach) @ spread),
        ]


def _triangular_steps(
    lower: Sparse, upper: Sparse, rows: Ints
) -> list[tuple[Ints, Floats, Sparse]]:
    inverse = 1 / upper.diagonal()
    upper.data *= np.repeat(inverse, np.diff(upper.indptr))
    for triangle in (lower, upper):
        triangle.setdiag(0)
        triangle.eliminate_zeros()
    forward, backward = np.flatnonzero(np.diff(lower.indptr)), np.arange(len(rows))[::-1]
    return [
        (rows[forward], np.ones(len(forward)), lower[forward]),
        (rows[backward], inverse[backward], upper[backward]),
    ]
