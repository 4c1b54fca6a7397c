"""The one linear core: a factorisation of the constrained least-squares system (Hachtel 1976).

    [ R    H ] [ λ  ]   [ r ]
    [ Hᵀ  −D ] [ Δx ] = [ 0 ]

A row with no variance is an exact constraint. D is a faint pull of each state towards no
change. It settles what no reading can see, such as a current circulating in a delta, and it has
no effect on the solution at convergence.
"""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from cosim.arrays import Floats, Ints, Sparse
from cosim.triplets import Triplets

if TYPE_CHECKING:
    from cosim.estimation.substitution import Factors

UNRANKED = -1
_MOST_OUTPUTS_SHARING = 100


class SingularError(ArithmeticError):
    """The system has no factorisation: an iteration has gone astray."""


class Outputs(NamedTuple):
    """Linear functions of the state as compressed rows, in groups of equal size."""

    starts: Ints
    columns: Ints
    weights: Floats
    width: int

    @classmethod
    def of(cls, matrix: Sparse, width: int = 1) -> "Outputs":
        rows = matrix.tocsr()
        return cls(rows.indptr.astype(int), rows.indices.astype(int), 1.0 * rows.data, width)


NO_OUTPUTS = Outputs(np.zeros(1, int), np.empty(0, int), np.empty(0), 1)


class Spreads(NamedTuple):
    covariances: Floats
    """A matrix for each group of outputs. What no reading sees has a vast one."""
    multiplier_variances: Floats
    freedom: Ints
    """The mean of the objective, rounded."""


class Factorization:
    def __init__(self, rows: Triplets, covariance: Triplets, damping: Floats, ranks: Ints) -> None:
        """`ranks` order the rows and then the states, bus by bus. They affect only the speed.

        An `UNRANKED` row goes with its states, and such a state, a parameter, with its rows.
        """
        from cosim.estimation import assembly, factors  # they load numba

        self.row_count, self.state_count = rows.shape
        self.matrix = assembly.assemble(rows[:3], covariance[:3], damping, ranks)
        if not np.isfinite(self.matrix.scale.sum()):
            raise SingularError
        if not (found := factors.factorize(self.matrix)):
            raise SingularError
        (self.factors, self.fronts), self._covariance = found, covariance

    def solve(self, residuals: Floats, pull: Floats | None = None) -> tuple[Floats, Floats]:
        """λ and Δx, for one column of residuals or for several. λ is R⁻¹ times what remains."""
        right = np.zeros((self.row_count + self.state_count, *residuals.shape[1:]))
        right[: self.row_count] = residuals
        if pull is not None:
            right[self.row_count :] = -pull
        solution = self.factors.solve(right)
        return solution[: self.row_count], solution[self.row_count :]

    @property
    def log_determinant(self) -> float:
        """With the objective, it gives twice the negative log-likelihood, up to a constant."""
        return -float(np.log(np.abs(self.factors.determinants())).sum())

    def spreads(self, outputs: Outputs = NO_OUTPUTS) -> Spreads:
        return SpreadFinder(self, outputs, self.factors)(
            self.factors, outputs.weights, self.errors.data
        )

    @cached_property
    def errors(self) -> Triplets:
        """The entries of R on its diagonal and to one side, without its zeros."""
        row, col, data, shape = self._covariance
        kept = ((row <= col) & (data != 0)).nonzero()[0]
        return Triplets(row[kept], col[kept], data[kept], shape)

    def variances(self, outputs: Sparse) -> Floats:
        """Of each linear function of the state."""
        return np.abs(self.spreads(Outputs.of(outputs)).covariances.ravel())

    def covariance(self, outputs: Sparse) -> Floats:
        """Of some linear functions of the state, as a dense matrix. It costs a solve for each."""
        covariance: Floats = outputs @ self.covariance_times(outputs.toarray().T)
        return (covariance + covariance.T) / 2

    def covariance_times(self, columns: Floats) -> Floats:
        return self.solve(np.zeros((self.row_count, columns.shape[1])), columns)[1]

    def pair_covariances(self, first: Sparse, second: Sparse) -> tuple[Floats, Floats, Floats]:
        """The variances of two lists of outputs, and the covariance of each pair."""
        count = first.shape[0]
        outputs = sparse.vstack([first, second], format="csr")
        outputs = outputs[np.arange(2 * count).reshape(2, count).T.ravel()]
        # A state that very many share would take each of them all the way up the factors.
        is_shared = np.bincount(outputs.indices, None, self.state_count) > _MOST_OUTPUTS_SHARING
        [shared], rest = np.nonzero(is_shared), outputs @ sparse.diags_array(1.0 * ~is_shared)
        rest.eliminate_zeros()
        units, weights = np.zeros((self.state_count, len(shared))), outputs[:, shared].toarray()
        units[shared, range(len(shared))] = 1
        columns = self.covariance_times(units)
        across = (weights @ columns[shared] / 2 + rest @ columns).reshape(count, 2, len(shared))
        added = np.einsum("gas,gbs->gab", across, weights.reshape(across.shape))
        found = self.spreads(Outputs.of(rest, 2)).covariances + added + added.swapaxes(1, 2)
        return np.abs(found[:, 0, 0]), np.abs(found[:, 1, 1]), found[:, 0, 1]


class SpreadFinder:
    """The inverse's first block is the covariance of λ, and its last is minus that of Δx."""

    def __init__(self, core: Factorization, outputs: Outputs, factors: "Factors") -> None:
        """For the core's own factors, or for those of batches with the same pivots."""
        from cosim.estimation.selected_inverse import SelectedInverse  # it loads numba

        self._core, (starts, columns, _, width) = core, outputs
        self._is_pair = is_pair = core.errors.row != core.errors.col
        # Two correlated readings are one more group, with the sum of their multipliers.
        pairs = np.column_stack([core.errors.row[is_pair], core.errors.col[is_pair]])
        starts = np.append(starts, starts[-1] + 2 * np.arange(1, len(pairs) + 1).repeat(width))
        unknowns, self._pair_count = np.append(core.row_count + columns, pairs), len(pairs)
        self._inverse = SelectedInverse(core.matrix, factors, core.fronts, starts, unknowns, width)

    def __call__(self, factors: "Factors", weights: Floats, errors: Floats) -> Spreads:
        """With these values in the outputs and in `errors`. For a batch they have a column for
        each snapshot, and the result a row for each."""
        core, pairs = self._core, self._pair_count
        if pairs:
            weights = np.concatenate([weights, np.ones((2 * pairs, *weights.shape[1:]))])
        diagonal, forms = self._inverse(factors, weights)
        entries, groups = diagonal[core.errors.row], len(forms) - pairs
        if pairs:
            entries[self._is_pair] += (
                diagonal[core.errors.col[self._is_pair]] - forms[groups:, 0, 0]
            )
            entries[self._is_pair] *= -1
        freedom = np.rint(np.nan_to_num((entries * errors).sum(axis=0))).astype(int)
        covariances = np.negative(forms[:groups], out=forms[:groups])
        if diagonal.ndim > 1:
            covariances = np.moveaxis(covariances, -1, 0)
        return Spreads(covariances, diagonal[: core.row_count].T, freedom)
