"""The one linear core: a factorisation of the constrained least-squares system (Hachtel 1976).

    [ R    H ] [ λ  ]   [ r ]
    [ Hᵀ  −D ] [ Δx ] = [ 0 ]

A row with no variance is an exact constraint. D is a faint pull of each state towards no
change. It settles what no reading can see, such as a current circulating in a delta, and it has
no effect on the solution at convergence.

An unknown that very many rows share, such as a level of all loads, would fill the sparse factors.
Those few form a dense border, which is eliminated last.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosim.arrays import Bools, Floats, Ints, Sparse
from cosim.estimation.bordered import BorderedLU, SingularError, Substitutions

_ENTRIES_AT_ONCE = 4_000_000
_WORK_WORTH_COMPILING = 5e6
_MOST_ROWS_SHARING = 100
_INVERSE_ACCURACY = 1e-11
_NEGLIGIBLE_VARIANCE = 1e-12
VARIANCE_UNIT = 1e-8
"""States are known to about 1e-4 pu. Variances in that unit, squared, keep λ and Δx alike in size;
in plain per unit the solution loses five digits."""


class Spreads(NamedTuple):
    output_variances: Floats
    multiplier_variances: Floats
    freedom: float
    """The mean of the objective."""


class Factorization:
    def __init__(
        self, rows: Sparse, covariance: Sparse, damping: Floats, is_parameter: Bools | bool = False
    ) -> None:
        """A parameter is an unknown with a prior, without which the rest are still determined."""
        self.row_count, self.state_count = rows.shape
        self._covariance = covariance
        rows, covariance = rows.tocoo(), (covariance / VARIANCE_UNIT).tocoo()
        damping = damping * VARIANCE_UNIT
        # Admittances span twelve orders of magnitude, so every row is scaled to the same size.
        size = np.sqrt(covariance.diagonal())
        np.maximum.at(size, rows.row, np.abs(rows.data))
        self.scale = scale = 1 / np.where(size > 0, size, 1)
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
        is_shared = np.bincount(columns, minlength=self.matrix.shape[0]) > _MOST_ROWS_SHARING
        is_shared[self.row_count :] &= is_parameter
        self._lu = BorderedLU(self.matrix, np.flatnonzero(is_shared))

    def solve(self, residuals: Floats, pull: Floats | None = None) -> tuple[Floats, Floats]:
        """λ and Δx, for one column of residuals or for several. λ is R⁻¹ times what remains."""
        scale = self.scale.reshape(-1, *[1] * (residuals.ndim - 1))
        right = np.zeros((self.matrix.shape[0], *residuals.shape[1:]), order="F")
        right[: self.row_count] = residuals * scale
        if pull is not None:
            right[self.row_count :] = -pull * VARIANCE_UNIT
        solution = self._lu.solve(right)
        return solution[: self.row_count] * (scale / VARIANCE_UNIT), solution[self.row_count :]

    @property
    def log_determinant(self) -> float:
        """With the objective, it gives twice the negative log-likelihood, up to a constant."""
        return self._lu.log_determinant - 2 * float(np.log(self.scale).sum())

    def substitutions(self) -> tuple[Substitutions, Ints, Ints]:
        """For solving in batches: the factors, and the places of the matrix's rows and columns."""
        return self._lu.substitutions()

    def variances(self, outputs: Sparse) -> Floats:
        """The variance of each linear function of the state, by one solve each."""
        found = [np.empty(0)]
        block = max(_ENTRIES_AT_ONCE // self.matrix.shape[0], 1)
        for first in range(0, outputs.shape[0], block):
            pull = outputs[first : first + block].toarray().T
            shifts = self.solve(np.zeros((self.row_count, pull.shape[1])), pull)[1]
            found.append(np.sum(pull * shifts, axis=0))
        return np.abs(np.concatenate(found))

    def covariance(self, outputs: Sparse) -> Floats:
        """Of some linear functions of the state, as a dense matrix."""
        shifts = self.solve(np.zeros((self.row_count, outputs.shape[0])), outputs.toarray().T)[1]
        covariance: Floats = outputs @ shifts
        return (covariance + covariance.T) / 2

    def many_variances(self, outputs: Sparse, root: Sparse) -> Floats:
        """As `variances`, by the quickest way. What no reading sees has a vast one."""
        if outputs.shape[0] * self._lu.nnz < _WORK_WORTH_COMPILING:
            return self.variances(outputs)
        return self._spreads_from_inverse(outputs.tocsr(), root).output_variances

    def spreads(self, outputs: Sparse, root: Sparse) -> Spreads:
        """How the errors, whose covariance is `root` times its transpose, spread to the answer."""
        if root.shape[1] * self._lu.nnz < _WORK_WORTH_COMPILING:
            return self._spreads_by_solving(outputs, root)
        return self._spreads_from_inverse(outputs.tocsr(), root)

    def _spreads_by_solving(self, outputs: Sparse, root: Sparse) -> Spreads:
        """Push each independent error through, a block at a time, and sum the squares."""
        variances, of_multipliers, freedom = (
            np.zeros(outputs.shape[0]),
            np.zeros(root.shape[0]),
            0.0,
        )
        block = max(_ENTRIES_AT_ONCE // (root.shape[0] + sum(outputs.shape)), 1)
        for first in range(0, root.shape[1], block):
            errors = root[:, first : first + block].toarray()
            multipliers, shifts = self.solve(errors)
            variances += np.square(outputs @ shifts).sum(axis=1)
            of_multipliers += np.square(multipliers).sum(axis=1)
            freedom += float(np.sum(errors * multipliers))
        return Spreads(variances, of_multipliers, freedom)

    def _without_shared_states(self, outputs: Sparse) -> tuple[Sparse, Floats]:
        """The outputs less the states that many share, and what those add to each variance."""
        is_shared = np.bincount(outputs.indices, minlength=self.state_count) > _MOST_ROWS_SHARING
        [shared], rest = np.nonzero(is_shared), outputs @ sparse.diags_array(1.0 * ~is_shared)
        if not len(shared):
            return outputs, np.zeros(outputs.shape[0])
        units, weights = np.zeros((self.state_count, len(shared))), outputs[:, shared].toarray()
        units[shared, range(len(shared))] = 1
        columns = self.solve(np.zeros((self.row_count, len(shared))), units)[1]
        return rest, np.sum(weights * (weights @ columns[shared] + 2 * (rest @ columns)), axis=1)

    def _spreads_from_inverse(self, outputs: Sparse, root: Sparse) -> Spreads:
        """The inverse's first block is the covariance of λ, and its last is minus that of Δx."""
        whole, (outputs, of_shared) = outputs, self._without_shared_states(outputs)
        of_errors = sparse.coo_array(self._covariance)
        of_errors.eliminate_zeros()
        of_states = (abs(outputs).T @ abs(outputs)).tocoo()
        entries = self._lu.inverse_entries(
            np.append(of_errors.row, of_states.row + self.row_count),
            np.append(of_errors.col, of_states.col + self.row_count),
        )
        first, last = np.split(entries, [of_errors.nnz])
        first *= self.scale[of_errors.row] * self.scale[of_errors.col] / VARIANCE_UNIT
        of_multipliers = np.bincount(
            of_errors.row, first * (of_errors.row == of_errors.col), self.row_count
        )
        covariance = sparse.csr_array((-last * VARIANCE_UNIT, of_states.coords), of_states.shape)
        variances = ((outputs @ covariance) * outputs).sum(axis=1) + of_shared
        # The flow in a short line is a small difference of large terms, and loses their digits.
        terms = ((abs(outputs) @ abs(covariance)) * abs(outputs)).sum(axis=1)
        allowed = np.maximum(variances / 100, _NEGLIGIBLE_VARIANCE)
        doubtful = np.flatnonzero(_INVERSE_ACCURACY * terms > allowed)
        if len(doubtful) > root.shape[1]:
            return self._spreads_by_solving(whole, root)
        variances[doubtful] = self.variances(whole[doubtful])
        return Spreads(
            np.maximum(variances, 0), of_multipliers.astype(float), float(first @ of_errors.data)
        )
