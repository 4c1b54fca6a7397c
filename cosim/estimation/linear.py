"""The one linear core: a factorisation of the constrained least-squares system (Hachtel 1976).

    [ R    H ] [ λ  ]   [ r ]
    [ Hᵀ  −D ] [ Δx ] = [ 0 ]

A row with no variance is an exact constraint. D is a faint pull of each state towards no
change. It settles what no reading can see, such as a current circulating in a delta, and it has
no effect on the solution at convergence.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from cosim.arrays import Floats, Sparse

_ENTRIES_AT_ONCE = 4_000_000
_VARIANCE_UNIT = 1e-8
"""States are known to about 1e-4 pu. Variances in that unit, squared, keep λ and Δx alike in size;
in plain per unit the solution loses five digits."""


class SingularError(ArithmeticError):
    """The system has no factorisation: an iteration has gone astray."""


class Factorization:
    def __init__(self, rows: Sparse, covariance: Sparse, damping: Floats) -> None:
        self.row_count, self.state_count = rows.shape
        rows, covariance = rows.tocoo(), (covariance / _VARIANCE_UNIT).tocoo()
        damping = damping * _VARIANCE_UNIT
        # Admittances span twelve orders of magnitude, so every row is scaled to the same size.
        size = np.sqrt(covariance.diagonal())
        np.maximum.at(size, rows.row, np.abs(rows.data))
        self._scale = scale = 1 / np.where(size > 0, size, 1)
        scaled, columns = rows.data * scale[rows.row], rows.col + self.row_count
        diagonal = np.arange(self.state_count) + self.row_count
        values = [covariance.data * scale[covariance.row] * scale[covariance.col], -damping]
        self.matrix = sparse.csc_array(
            (
                np.concatenate([*values, scaled, scaled]),
                (
                    np.concatenate([covariance.row, diagonal, rows.row, columns]),
                    np.concatenate([covariance.col, diagonal, columns, rows.row]),
                ),
            ),
            shape=(self.row_count + self.state_count,) * 2,
        )
        self.matrix.eliminate_zeros()
        if not np.isfinite(self.matrix.data).all():
            raise SingularError
        try:
            self._lu = splu(self.matrix)
        except RuntimeError:
            raise SingularError from None

    def solve(self, residuals: Floats, pull: Floats | None = None) -> tuple[Floats, Floats]:
        """λ and Δx, for one column of residuals or for several. λ is R⁻¹ times what remains."""
        scale = self._scale.reshape(-1, *[1] * (residuals.ndim - 1))
        right = np.zeros((self.matrix.shape[0], *residuals.shape[1:]), order="F")
        right[: self.row_count] = residuals * scale
        if pull is not None:
            right[self.row_count :] = -pull * _VARIANCE_UNIT
        solution = self._lu.solve(right)
        return solution[: self.row_count] * (scale / _VARIANCE_UNIT), solution[self.row_count :]

    def variances(self, outputs: Sparse) -> Floats:
        """The variance of each linear function of the state, by one solve each."""
        found = [np.empty(0)]
        block = max(_ENTRIES_AT_ONCE // self.matrix.shape[0], 1)
        for first in range(0, outputs.shape[0], block):
            pull = outputs[first : first + block].toarray().T
            shifts = self.solve(np.zeros((self.row_count, pull.shape[1])), pull)[1]
            found.append(np.sum(pull * shifts, axis=0))
        return np.abs(np.concatenate(found))
