"""The linear core of a batch of snapshots. This module loads numba: import it late."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.estimation import sweeps
from cosim.estimation.linear import Factorization
from cosim.estimation.problem import Batch, Problem
from cosim.estimation.refactoring import BatchFactors
from cosim.estimation.vectors import BATCH_SIZE, aligned
from cosim.triplets import Triplets

_NOT_ZERO = 1e-40


class _Values(NamedTuple):
    """Each has a column for each snapshot, or one for all."""

    loadings: Floats
    linear: Floats
    errors: Floats
    phasors: Floats


class BatchSystem:
    """Its unknowns `x` and its right-hand side are in the order of the shared factors."""

    def __init__(self, problem: Problem, has_networks: bool) -> None:
        """The problem has no further constraints. With `has_networks`, the taps may differ."""
        self._problem, model, used = problem, problem.model, problem.used
        row_of, nothing = problem.is_used.cumsum() - 1, np.empty(0, int)
        loadings = model.loadings or Triplets(nothing, nothing, np.empty(0), (0, 0))
        linear, count = problem.linear_rows, len(problem.row_sigmas)
        is_law = np.arange(len(linear.data)) >= len(linear.data) - len(model.kirchhoff.data)
        self._of_loadings = np.flatnonzero(problem.is_used[loadings.row])
        of_linear = np.flatnonzero((linear.data != 0) | (is_law & has_networks))
        terms, self._of_phasors = _terms(problem, has_networks)
        entries = [
            (row_of[loadings.row[self._of_loadings]], loadings.col[self._of_loadings]),
            (len(used) + linear.row[of_linear], linear.col[of_linear]),
            (row_of[model.phasors.channels[self._of_phasors]].repeat(2), terms.parts),
        ]

        # An entry that is zero in this problem may not be so in another snapshot.
        rows, columns = map(np.concatenate, zip(*entries, strict=True))
        traces = Triplets(rows, columns, np.full(len(rows), _NOT_ZERO), (0, 0))
        matrix = problem.rows(problem.start).plus(traces)
        self.shared = Factorization(matrix, problem.covariance, problem.damping, problem.ranks)
        places, errors = self.shared.factors.places, self.shared.errors
        self._rows, states = places[:count], places[count:]
        self._ends = [(places[row], states[column]) for row, column in entries]
        self._ends += [(places[errors.row], places[errors.col]), (states, states)]
        self._terms = terms._replace(places=places[terms.places], parts=states[terms.parts])
        self._states = states.reshape(2, -1).T.ravel()
        self._voltages = np.sort(self._states[: 2 * len(model.network.nodes)])

        phasors = model.phasors.matrix.data[self._of_phasors].view(float)
        given = -loadings.data[self._of_loadings], linear.data[of_linear], errors.data, phasors
        self.values = self._given = _Values(*(each[:, None] for each in given))
        self.x, self.right, self._targets = (aligned(len(places), BATCH_SIZE) for _ in range(3))
        targets = np.append(problem.values[used], problem.linear_targets)
        self._targets[self._rows], self._spare = targets[:, None], aligned(2, BATCH_SIZE)

    def load(self, batch: Batch) -> None:
        problem, values = self._problem, self._given
        starts = problem.start[None] if batch.starts is None else batch.starts
        self.x[:] = 0
        sweeps.read_in(starts.view(float), self._states, self.x)
        sweeps.read_in(batch.targets, self._rows[: batch.targets.shape[1]], self._targets)
        self.right[:] = self._targets
        if batch.sigmas is not None:
            first, second = self.shared.errors[:2]
            sigmas = problem.row_sigmas[:, None].repeat(BATCH_SIZE, axis=1)
            sigmas[: len(problem.used)] = as_columns(batch.sigmas)
            shares = np.where(first == second, 1, problem.pairs[1][first])[:, None]
            values = values._replace(errors=sigmas[first] * sigmas[second] * shares)
        if batch.loadings is not None:
            values = values._replace(loadings=-as_columns(batch.loadings)[self._of_loadings])
        if batch.kirchhoff is not None and batch.phasors is not None:
            others = values.linear[: -batch.kirchhoff.shape[1]].repeat(BATCH_SIZE, axis=1)
            phasors = as_columns(batch.phasors.take(self._of_phasors, axis=1).view(float))
            linear = np.vstack([others, as_columns(batch.kirchhoff)])
            values = values._replace(linear=linear, phasors=phasors)
        self.values = values

    def find_residuals(self, with_slopes: bool) -> None:
        """Into the right-hand side, which holds the targets."""
        x, right, (loadings, linear, _, errors, _) = self.x, self.right, self._ends
        slopes = self._slopes if with_slopes else self._spare[:0]
        sweeps.subtract_terms(self._terms, self.values.phasors, x, right, slopes, self._spare)
        for ends, values in zip((loadings, linear, errors), self.values, strict=False):
            sweeps.subtract_products(*ends, values, x, right)

    def unexplained(self) -> Floats:
        """Each snapshot's sum of squares, in sigmas, of the residuals in the right-hand side."""
        sums = np.empty(BATCH_SIZE)
        sweeps.add_squares(*self._ends[3], self.values.errors, self.right, sums)
        return sums

    def advance(self) -> Floats:
        """By the step in the right-hand side. Returns each one's size in the voltages."""
        sizes = np.empty(BATCH_SIZE)
        sweeps.advance(self.x, self.right, self._targets, self._voltages, sizes)
        return sizes

    def factorize(self) -> Bools:
        """Each snapshot's own matrix, at the latest slopes. Says which are sound."""
        loadings, linear, errors, _ = self.values
        parts = loadings, linear, self._slopes, errors, -self._problem.damping[:, None]
        return self.own.factorize(parts)

    def solution(self, count: int) -> tuple[Complexes, Floats]:
        """The first snapshots' states, and the multipliers of their readings and priors."""
        problem = self._problem
        states = np.empty((count, len(problem.start)), complex)
        multipliers = np.empty((count, problem.first_prior + len(problem.priors.targets)))
        sweeps.read_out(self.x, self._states, states.view(float))
        sweeps.read_out(self.x, self._rows[: multipliers.shape[1]], multipliers)
        return states, multipliers

    @cached_property
    def own(self) -> BatchFactors:
        first, second = (np.concatenate(each, dtype=int) for each in zip(*self._ends, strict=True))
        return BatchFactors(self.shared.factors, self.shared.fronts, first, second)

    @cached_property
    def _slopes(self) -> Floats:
        return aligned(len(self._terms.parts), BATCH_SIZE)


def as_columns(rows: Floats) -> Floats:
    """A column for each snapshot. Spare ones repeat the last."""
    columns = np.empty((rows.shape[1], BATCH_SIZE))
    sweeps.read_in(np.ascontiguousarray(rows), np.arange(len(columns), dtype=np.uint32), columns)
    return columns


def _terms(problem: Problem, with_zeros: bool) -> tuple[sweeps.Terms, Ints]:
    """Those in use, by the problem's own rows and parts; and their entries among the phasors'."""
    terms, (matrix, rows, channels) = problem.model.terms, problem.model.phasors
    kinds, count = np.where(terms.is_power, sweeps.POWER, sweeps.LINEAR), len(terms.channel)
    kinds[terms.magnitudes], kinds[terms.angles] = sweeps.MAGNITUDE, sweeps.ANGLE
    kept = np.flatnonzero(problem.is_used[terms.channel])
    entries = np.flatnonzero(problem.is_used[channels] & ((matrix.data != 0) | with_zeros))
    keys = 2 * (rows[entries] % count) + rows[entries] // count  # each w after its u
    order = np.argsort(keys, kind="stable")
    found = sweeps.Terms(
        places=(problem.is_used.cumsum() - 1)[terms.channel[kept]],
        kinds=kinds[kept],
        is_imaginary=terms.part[kept] != 1,
        starts=np.searchsorted(keys[order], np.append(np.add.outer(2 * kept, [0, 1]), 2 * count)),
        parts=np.add.outer(
            matrix.indices[entries[order]].astype(int), [0, matrix.shape[1]]
        ).ravel(),
    )
    return found, entries[order]
