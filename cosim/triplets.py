"""Sparse matrices for work that is done for every snapshot.

Making a `scipy.sparse` array costs more than a small feeder's arithmetic. These check nothing and
sort nothing.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.arrays import Array, Bools, Complexes, Floats, Ints, Sparse


class Triplets(NamedTuple):
    """A real matrix as its entries. Those at one place add up."""

    row: Ints
    col: Ints
    data: Floats
    shape: tuple[int, int]

    @classmethod
    def of(cls, matrix: Sparse) -> "Triplets":
        found = matrix.tocoo()
        return cls(found.row.astype(int), found.col.astype(int), 1.0 * found.data, found.shape)

    @classmethod
    def diagonal(cls, values: Floats) -> "Triplets":
        places = np.arange(len(values))
        return cls(places, places, values, (len(values), len(values)))

    @classmethod
    def real(cls, values: Complexes, rows: Ints, columns: Ints, shape: Sequence[int]) -> "Triplets":
        """x ↦ Re(M x) for a complex M, with x's real parts before its imaginary parts."""
        return cls(
            np.concatenate([rows, rows]),
            np.concatenate([columns, columns + shape[1]]),
            np.concatenate([values.real, -values.imag]),
            (shape[0], 2 * shape[1]),
        )

    @classmethod
    def stacked(cls, parts: Sequence["Triplets"]) -> "Triplets":
        rows, count = [], 0
        for part in parts:
            rows.append(part.row + count)
            count += part.shape[0]
        columns, data = [part.col for part in parts], [part.data for part in parts]
        shape = count, parts[0].shape[1]
        return cls(np.concatenate(rows), np.concatenate(columns), np.concatenate(data), shape)

    def plus(self, other: "Triplets") -> "Triplets":
        row, col = np.concatenate([self.row, other.row]), np.concatenate([self.col, other.col])
        return Triplets(row, col, np.concatenate([self.data, other.data]), self.shape)

    def where(self, is_kept: Bools) -> "Triplets":
        """Some of the rows."""
        numbers, kept = is_kept.cumsum() - 1, is_kept[self.row].nonzero()[0]
        shape = int(np.count_nonzero(is_kept)), self.shape[1]
        return Triplets(numbers[self.row[kept]], self.col[kept], self.data[kept], shape)

    def widened(self, state_size: int) -> "Triplets":
        """Rows on a state's parts, for that state with parameters after it."""
        if (size := self.shape[1] // 2) == state_size:
            return self
        columns = self.col + (self.col >= size) * (state_size - size)
        return Triplets(self.row, columns, self.data, (self.shape[0], 2 * state_size))

    def times(self, vectors: Floats) -> Floats:
        """For one vector, or for one a row."""
        if vectors.ndim > 1:
            products: Floats = (self.tocsr() @ vectors.T).T
            return products
        return _sums(self.row, self.data * vectors[self.col], self.shape[0])

    def transposed_times(self, vector: Floats) -> Floats:
        return _sums(self.col, self.data * vector[self.row], self.shape[1])

    def tocsr(self) -> Sparse:
        return sparse.csr_array((self.data, (self.row, self.col)), self.shape)


class Pattern:
    """A complex matrix whose entries are fixed multiples of some changing values."""

    def __init__(
        self, rows: Ints, columns: Ints, sources: Ints, factors: Array, shape: tuple[int, int]
    ) -> None:
        """Each factor times the value at its source is added at its row and column."""
        places, slots = np.unique(rows * shape[1] + columns, return_inverse=True)
        self.rows, self.columns = np.divmod(places, max(shape[1], 1))
        self.starts, self.shape = np.searchsorted(self.rows, np.arange(shape[0] + 1)), shape
        self._used = int(sources.max(initial=-1)) + 1
        self._sums = sparse.csr_array((factors + 0j, (slots, sources)), (len(places), self._used))

    def entries(self, values: Complexes) -> Complexes:
        entries: Complexes = self._sums @ values[: self._used]
        return entries

    def matrix(self, values: Complexes) -> Sparse:
        """It lists no zeros."""
        parts = self.entries(values), self.columns.copy(), self.starts.copy()
        matrix = sparse.csr_array(parts, self.shape)
        matrix.eliminate_zeros()
        return matrix


def _sums(places: Ints, values: Floats, count: int) -> Floats:
    return np.bincount(places, values, count).astype(float, copy=False)
