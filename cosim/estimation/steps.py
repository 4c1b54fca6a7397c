"""Three ways to solve one Gauss-Newton step. They agree on a well-conditioned problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from cosim.arrays import Complexes, Floats, Ints, Sparse
from cosim.errors import require
from cosim.estimation.linear import Factorization, SingularError
from cosim.estimation.problem import Problem
from cosim.options.types import LinearStepName

_CONSTRAINT_PASSES = 8
_MOST_DENSE_STATES = 4000
_KEPT_WITHIN_PU, _SLOWEST_RATE = 0.08, 0.15


class LinearStep(ABC):
    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def step(self, state: Complexes, residuals: Floats, is_close: bool) -> Floats: ...


class Hachtel(LinearStep):
    """The equality-constrained system. It does not square the condition number.

    A factorisation is kept while its steps shrink quickly. They then correct the multipliers too,
    with the true slopes, and so end at the same optimum.
    """

    _factorization: Factorization | None = None
    _multipliers: Floats
    _size = np.inf

    def step(self, state: Complexes, residuals: Floats, is_close: bool) -> Floats:
        problem, nodes = self.problem, len(self.problem.model.network.nodes)
        derivatives = problem.model.derivatives(state)
        if self._factorization and self._size < _KEPT_WITHIN_PU:
            unexplained = residuals - problem.covariance.times(self._multipliers)
            gradient = problem.gradient(state, derivatives, self._multipliers)
            correction, step = self._factorization.solve(unexplained, gradient)
            size = np.abs(step.reshape(2, -1)[:, :nodes]).max()
            if size < _SLOWEST_RATE * self._size:
                self._multipliers, self._size = self._multipliers + correction, size
                return step
        self._factorization = problem.factorize(state, derivatives)
        self._multipliers, step = self._factorization.solve(residuals)
        self._size = np.abs(step.reshape(2, -1)[:, :nodes]).max()
        return step


class _Weighted(LinearStep):
    """Constraints enter as precise readings, whose targets shift until they hold exactly."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._is_exact = problem.row_sigmas == 0
        self._whiten = problem.whitener(0.1 * float(np.median(problem.row_sigmas[~self._is_exact])))
        self._shift = np.zeros(len(self._is_exact))

    def step(self, state: Complexes, residuals: Floats, is_close: bool) -> Floats:
        rows = self._whiten @ self.problem.rows(state).tocsr()
        solve, whitened = self._solver(rows, is_close), self._whiten @ residuals
        for _ in range(_CONSTRAINT_PASSES):
            step = solve(whitened + self._shift)
            self._shift += (whitened - rows @ step) * self._is_exact
        return step

    @abstractmethod
    def _solver(self, rows: Sparse, is_close: bool) -> Callable[[Floats], Floats]: ...


class NormalEquation(_Weighted):
    """The sparse gain matrix: ordered once, and frozen near the end."""

    _order: Ints | None = None

    def _solver(self, rows: Sparse, is_close: bool) -> Callable[[Floats], Floats]:
        if not is_close:
            gain = (rows.T @ rows + sparse.diags_array(self.problem.damping)).tocsc()
            try:
                if self._order is None:
                    self._order = np.argsort(splu(gain, "MMD_AT_PLUS_A", 0).perm_c)
                self._factors = splu(gain[self._order][:, self._order].tocsc(), "NATURAL", 0)
            except RuntimeError:
                raise SingularError from None

        def solve(whitened: Floats) -> Floats:
            step = np.empty(rows.shape[1])
            step[self._order] = self._factors.solve((rows.T @ whitened)[self._order])
            return step

        return solve


class Orthogonal(_Weighted):
    """A dense QR factorisation of the whitened Jacobian, for small networks."""

    def _solver(self, rows: Sparse, is_close: bool) -> Callable[[Floats], Floats]:
        require(
            rows.shape[1] <= _MOST_DENSE_STATES,
            "This feeder is too large for --linear-step=qr, which is dense. Leave the option out.",
        )
        stacked = np.vstack([rows.toarray(), np.diag(np.sqrt(self.problem.damping))])
        if not np.isfinite(stacked).all():
            raise SingularError
        q, r = linalg.qr(stacked, mode="economic")
        return lambda whitened: linalg.solve_triangular(r, whitened @ q[: len(whitened)])


LINEAR_STEPS: dict[LinearStepName, type[LinearStep]] = {
    "hachtel": Hachtel,
    "normal": NormalEquation,
    "qr": Orthogonal,
}
