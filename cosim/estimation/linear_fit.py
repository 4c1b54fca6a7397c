"""A problem linearised at its start, and what becomes of its fit when some rows change.

Widening a row's variance is a low-rank change of the linear core. So each explanation of a misfit
costs one solve, and no factorisation.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosim.arrays import Floats, Ints
from cosim.estimation.problem import Problem
from cosim.triplets import Triplets


class Block(NamedTuple):
    """Some entries of a fit: multipliers of rows, and changes of outputs.

    The matrix is the covariance of the former, and minus that of the latter.
    """

    solution: Floats
    matrix: Floats

    def revised(self, rows: Ints, widenings: Floats, shifts: Floats) -> "Block":
        """With so much added to these rows' variances, and to their targets."""
        columns = self.matrix[:, rows]
        solution = self.solution + columns @ shifts
        gain = _gain(columns[rows], widenings)
        return Block(
            solution - columns @ (gain @ solution[rows]), self.matrix - columns @ gain @ columns.T
        )


class LinearFit:
    """Its entries are the problem's rows, and then the outputs."""

    def __init__(self, problem: Problem, outputs: Triplets, wanted: Ints) -> None:
        """The columns of the `wanted` entries will be asked for."""
        self._problem, self._outputs = problem, outputs.tocsr()
        self._factorization = problem.factorize(problem.start)
        multipliers, step = self._factorization.solve(problem.residuals(problem.start))
        self.row_count = len(multipliers)
        self._solution = np.append(multipliers, outputs.times(step))
        self.objective = float(multipliers @ (problem.covariance.times(multipliers)))
        self._columns: dict[int, Floats] = {}
        self.columns(wanted)  # solved together, they cost little more than one

    @property
    def log_determinant(self) -> float:
        return self._factorization.log_determinant

    @cached_property
    def variances(self) -> Floats:
        """Of the multipliers."""
        return self._factorization.spreads().multiplier_variances

    def columns(self, entries: Ints) -> Floats:
        if new := [entry for entry in entries.tolist() if entry not in self._columns]:
            units = np.zeros((len(self._solution), len(new)))
            units[new, range(len(new))] = 1
            pull = -(self._outputs.T @ units[self.row_count :])
            multipliers, steps = self._factorization.solve(units[: self.row_count], pull)
            self._columns |= zip(
                new, np.hstack([multipliers.T, (self._outputs @ steps).T]).copy(), strict=True
            )
        found = [self._columns[entry] for entry in entries.tolist()]
        return np.reshape(found, (len(entries), len(self._solution))).T

    def widened(self, widenings: Mapping[int, float]) -> "WidenedFit":
        rows = np.array(list(widenings), dtype=int)
        columns = self.columns(rows)
        gain = _gain(columns[rows], np.array(list(widenings.values())))
        return WidenedFit(self, rows, columns, gain, self._solution)


class WidenedFit:
    def __init__(
        self, fit: LinearFit, rows: Ints, columns: Floats, gain: Floats, before: Floats
    ) -> None:
        self._fit, self._columns, self._gain = fit, columns, gain
        errors = gain @ before[rows]
        self.solution = before - columns @ errors
        self.objective = fit.objective - float(errors @ before[rows])
        self.savings: Floats = errors**2 / np.diag(gain)
        """By how much the objective would rise without each widening."""

    @cached_property
    def variances(self) -> Floats:
        columns = self._columns[: self._fit.row_count]
        variances: Floats = self._fit.variances - np.einsum(
            "rk,rk->r", columns @ self._gain, columns
        )
        return variances

    def block(self, entries: Ints) -> Block:
        shared = self._columns[entries]
        matrix = self._fit.columns(entries)[entries] - shared @ self._gain @ shared.T
        return Block(self.solution[entries], (matrix + matrix.T) / 2)


def _gain(variances: Floats, widenings: Floats) -> Floats:
    """(Ω + T⁻¹)⁻¹, in a form that takes widenings of any size and sign."""
    if not len(widenings):
        return variances
    roots = np.sqrt(np.abs(widenings))
    own = np.where(widenings < 0, -1.0, 1.0)
    sizes = np.maximum(np.abs(own + roots * roots * variances.diagonal()), 1) ** -0.5
    scale = roots * sizes
    scale = scale[:, None] * scale
    scaled = variances * scale
    scaled.flat[:: len(own) + 1] += own * sizes * sizes
    gain: Floats = np.linalg.inv(scaled) * scale
    return gain
