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
from cosim.triplets import Triplets

_CONSTRAINT_PASSES = 8
_MOST_DENSE_STATES = 4000
_KEPT_WITHIN_PU, _SLOWEST_RATE = 0.02, 0.15
_ROUNDING_PU = 3e-8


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

    _factorization: Factorization
    _multipliers: Floats
    size = np.inf
    """Of the latest step, in the voltages."""

    def step(self, state: Complexes, residuals: Floats, is_close: bool) -> Floats:
        derivatives, before = self.problem.model.derivatives(state), self.size
        if before < _KEPT_WITHIN_PU:
            step = self.kept_step(state, residuals, derivatives)
            if self.size < max(_SLOWEST_RATE * before, _ROUNDING_PU):
                return step
        return self.fresh_step(state, residuals, derivatives)

    def fresh_step(self, state: Complexes, residuals: Floats, derivatives: Triplets) -> Floats:
        self._factorization = self.problem.factorize(state, derivatives)
        self._multipliers, step = self._factorization.solve(residuals)
        return self._measured(step)

    def kept_step(self, state: Complexes, residuals: Floats, derivatives: Triplets) -> Floats:
        """The problem may have other sigmas by now, if they are near the old ones."""
        unexplained = residuals - self.problem.covariance.times(self._multipliers)
        gradient = self.problem.gradient(state, derivatives, self._multipliers)
        correction, step = self._factorization.solve(unexplained, gradient)
        self._multipliers = self._multipliers + correction
        return self._measured(step)

    def _measured(self, step: Floats) -> Floats:
        self.size = np.abs(step.reshape(2, -1)[:, : len(self.problem.model.network.nodes)]).max()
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
            "This feeder is too large for --linear-step=qr. Leave the option out.",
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
