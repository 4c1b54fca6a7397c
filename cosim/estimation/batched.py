"""WLS for many snapshots of one problem, `BATCH_SIZE` of them abreast.

Each step corrects the multipliers too, with each snapshot's true slopes, and so ends at its own
optimum whatever matrix it is solved with. Snapshots that differ only in their values share one
factorisation. Others get their own, by the pivots of that one. This module loads numba: import it
late.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosim.arrays import Bools, Complexes, Floats, Ints
from cosim.estimation import sweeps
from cosim.estimation.linear import Factorization, Outputs, SpreadFinder, Spreads
from cosim.estimation.problem import Problem
from cosim.estimation.refactoring import BatchFactors
from cosim.estimation.substitution import substitute
from cosim.estimation.vectors import BATCH_SIZE, aligned
from cosim.estimation.wls import ROUNDING_PU, TOLERANCE_PU
from cosim.triplets import Triplets

_MOST_ITERATIONS = 30
_SLOWEST_RATE = 0.3
_ASTRAY_PU = 10.0
_NOT_ZERO = 1e-40


class Batch(NamedTuple):
    """How some snapshots differ from the problem, with a row for each. None is as in the problem."""

    targets: Floats
    """Of the first rows: the readings in use, and perhaps the priors."""
    sigmas: Floats | None = None
    """Of the readings in use."""
    loadings: Floats | None = None
    starts: Complexes | None = None
    kirchhoff: Floats | None = None
    phasors: Complexes | None = None
    """The values in these matrices of the model."""


class Solutions(NamedTuple):
    states: Complexes
    converged: Bools
    iterations: Ints
    multipliers: Floats
    """Of the readings and the priors."""


class _Entries(NamedTuple):
    """Of the linear core, in the order of its factors."""

    first: Ints
    second: Ints
    values: Floats
    """They have a column for each snapshot, or one for all."""


class BatchedWls:
    """A snapshot that this does not bring to its optimum is marked so, and is best solved alone."""

    def __init__(self, problem: Problem, example: Batch) -> None:
        """The problem has no further constraints. Every batch differs from it as the example does."""
        model, used, count = problem.model, problem.used, len(problem.row_sigmas)
        self._problem, self.is_varied = problem, any(each is not None for each in example[1:])
        row_of = np.full(len(problem.values), -1)
        row_of[used] = np.arange(len(used))
        loadings = model.loadings or Triplets(used[:0], used[:0], np.empty(0), (0, 0))
        linear, law = problem.linear_rows, len(problem.linear_rows.data) - len(model.kirchhoff.data)
        is_varied = (np.arange(len(linear.data)) >= law) & (example.kirchhoff is not None)
        self._of_loadings = np.flatnonzero(problem.is_used[loadings.row])
        self._of_linear = np.flatnonzero((linear.data != 0) | is_varied)
        terms, self._of_phasors, term_rows, parts = _terms(
            problem, row_of, example.phasors is not None
        )
        rows = (
            row_of[loadings.row[self._of_loadings]],
            len(used) + linear.row[self._of_linear],
            term_rows,
        )
        columns = loadings.col[self._of_loadings], linear.col[self._of_linear], parts
        self._given = -loadings.data[self._of_loadings], linear.data[self._of_linear]

        # An entry that is zero here may not be so in another snapshot.
        shape, actual = (count, 2 * model.state_size), problem.rows(problem.start)
        pattern = (np.concatenate(each) for each in (rows, columns))
        pattern = Triplets(*pattern, np.full(sum(map(len, rows)), _NOT_ZERO), shape)
        self.shared = Factorization(
            actual.plus(pattern), problem.covariance, problem.damping, problem.ranks
        )
        self._places = places = self.shared.factors.places
        self._soft = self.shared.errors[:2]
        states = places[count:]
        self._ends = [
            *((places[row], states[column]) for row, column in zip(rows, columns, strict=True)),
            (places[self._soft[0]], places[self._soft[1]]),
            (states, states),
        ]
        self._terms = terms._replace(places=places[terms.places], parts=states[terms.parts])
        self._states = np.ascontiguousarray(states.reshape(2, -1).T).ravel()
        self._voltages = np.sort(self._states[: 2 * len(model.network.nodes)])
        self._x, self._right = (aligned(len(places), BATCH_SIZE) for _ in range(2))
        self._spare = aligned(2, BATCH_SIZE)
        self._finder: tuple[Outputs, SpreadFinder] | None = None

    def solve(self, batch: Batch, tolerance: float = TOLERANCE_PU) -> Solutions:
        """At most `BATCH_SIZE` snapshots."""
        problem, x, right, count = self._problem, self._x, self._right, len(batch.targets)
        self._load(batch)
        factors, is_sound = self.shared.factors, np.ones(BATCH_SIZE, dtype=bool)
        is_stale, iterations = self.is_varied, np.zeros(BATCH_SIZE, dtype=int)
        sizes, rates = np.full((2, BATCH_SIZE), np.inf)
        with np.errstate(all="ignore"):  # a snapshot that goes astray is marked as such
            for iteration in range(1, _MOST_ITERATIONS + 1):
                self._residuals(is_stale)
                if is_stale:
                    factors, is_sound = self._own.factors, self._factorize()
                substitute(factors, right)
                before, rates_before = sizes.copy(), rates
                sweeps.advance(x, right, self._voltages, sizes)
                # What is left of the error is about the next step. Two rates guard against luck.
                rates = sizes / before if iteration > 1 else np.ones(BATCH_SIZE)
                left = sizes * np.fmin(2 * np.fmax(rates, rates_before * (iteration > 1)), 1)
                is_settled = (left < tolerance) | ((rates >= 0.5) & (sizes < ROUNDING_PU))
                iterations[is_settled & (iterations == 0) & (iteration > 1)] = iteration
                is_moving = (iterations == 0) & (sizes < _ASTRAY_PU)
                if not is_moving.any():
                    break
                is_stale = (
                    iteration > 2 and not is_stale and (rates[is_moving] > _SLOWEST_RATE).any()
                )
        states = np.empty((count, len(problem.start)), complex)
        multipliers = np.empty((count, problem.first_prior + len(problem.priors.targets)))
        sweeps.read_out(x, self._states, states.view(float))
        sweeps.read_out(x, self._places[: multipliers.shape[1]], multipliers)
        converged = (iterations > 0) & is_sound & (sizes < ROUNDING_PU * 100)
        return Solutions(states, converged[:count], iterations[:count], multipliers)

    def spreads(
        self, outputs: Outputs, weights: Floats | None, count: int
    ) -> tuple[Spreads, Bools]:
        """At the latest solutions, with a row for each; and which of them can be trusted.

        `weights` are those of the outputs, with a row for each snapshot, if they differ.
        """
        self._residuals(True)
        is_sound, factors = self._factorize(), self._own.factors
        if self._finder is None or self._finder[0] is not outputs:
            self._finder = outputs, SpreadFinder(self.shared, outputs, factors)
        found = self._finder[1](factors, _abreast(outputs.weights, weights), self._values[2])
        rows = self._problem.first_prior + len(self._problem.priors.targets)
        of_rows = np.ascontiguousarray(found.multiplier_variances[:count, :rows])
        return Spreads(found.covariances[:count], of_rows, found.freedom[:count]), is_sound[:count]

    def _load(self, batch: Batch) -> None:
        problem, (of_loadings, of_linear) = self._problem, self._given
        starts = problem.start[None] if batch.starts is None else batch.starts
        self._x[:], self._right[:] = 0, 0
        self._x[self._states] = _abreast(
            starts.view(float)[0], None if batch.starts is None else starts.view(float)
        )
        targets = np.append(problem.values[problem.used], problem.linear_targets)
        given = batch.targets.shape[1]
        rest = given + np.flatnonzero(targets[given:])
        self._targets = (
            (self._places[:given], _abreast(targets, batch.targets)),
            (self._places[rest], targets[rest, None]),
        )
        sigmas = problem.row_sigmas[None]
        if batch.sigmas is not None:
            sigmas = sigmas.repeat(len(batch.sigmas), axis=0)
            sigmas[:, : len(problem.used)] = batch.sigmas
        first, second = self._soft
        shares = np.where(first == second, 1, problem.pairs[1][first])
        variances = sigmas[:, first] * sigmas[:, second] * shares
        linear = None
        if batch.kirchhoff is not None:
            linear = np.tile(of_linear, (len(batch.kirchhoff), 1))
            linear[:, -batch.kirchhoff.shape[1] :] = batch.kirchhoff
        loadings = None if batch.loadings is None else -batch.loadings[:, self._of_loadings]
        self._values = (
            _abreast(of_loadings, loadings),
            _abreast(of_linear, linear),
            _abreast(variances[0], None if batch.sigmas is None else variances),
        )
        phasors = (
            None if batch.phasors is None else batch.phasors.take(self._of_phasors, 1).view(float)
        )
        self._phasors = _abreast(
            problem.model.phasors.matrix.data[self._of_phasors].view(float), phasors
        )

    def _residuals(self, with_slopes: bool) -> None:
        x, right, (loadings, linear, _, soft, _) = self._x, self._right, self._ends
        for places, targets in self._targets:
            right[places] = targets
        slopes = self._slopes if with_slopes else self._spare[:0]
        sweeps.subtract_terms(self._terms, self._phasors, x, right, slopes, self._spare)
        for ends, values in zip((loadings, linear, soft), self._values, strict=True):
            sweeps.subtract_products(*ends, values, x, right)

    def _factorize(self) -> Bools:
        own, (loadings, linear, variances) = self._own, self._values
        own.sums[:] = 0
        parts = loadings, linear, self._slopes, variances, -self._problem.damping[:, None]
        ends = np.cumsum([len(each) for each in parts])
        for slots, values in zip(np.split(own.slots, ends[:-1]), parts, strict=True):
            own.add(slots, values)
        return own.factorize()

    @cached_property
    def _own(self) -> BatchFactors:
        first, second = (np.concatenate(each, dtype=int) for each in zip(*self._ends, strict=True))
        return BatchFactors(self.shared.factors, self.shared.fronts, first, second)

    @cached_property
    def _slopes(self) -> Floats:
        return aligned(len(self._terms.parts), BATCH_SIZE)


def _abreast(common: Floats, rows: Floats | None) -> Floats:
    """A column for each snapshot, or one for all. Spare ones repeat the first snapshots."""
    if rows is None:
        return np.ascontiguousarray(common).reshape(-1, 1)
    whole = rows if len(rows) == BATCH_SIZE else rows[np.arange(BATCH_SIZE) % len(rows)]
    return np.ascontiguousarray(whole.T)


def _terms(
    problem: Problem, row_of: Ints, is_varied: bool
) -> tuple[sweeps.Terms, Ints, Ints, Ints]:
    """By rows and parts; the entries that they take of the phasors; and the places of the slopes."""
    terms, (matrix, rows, channels) = problem.model.terms, problem.model.phasors
    kinds, count = np.where(terms.is_power, sweeps.POWER, sweeps.LINEAR), len(terms.channel)
    kinds[terms.magnitudes], kinds[terms.angles] = sweeps.MAGNITUDE, sweeps.ANGLE
    entries = np.flatnonzero(problem.is_used[channels] & ((matrix.data != 0) | is_varied))
    keys = 2 * (rows[entries] % count) + rows[entries] // count
    order, kept = np.argsort(keys, kind="stable"), np.flatnonzero(problem.is_used[terms.channel])
    entries = entries[order]
    starts = np.searchsorted(keys[order], np.append(np.add.outer(2 * kept, [0, 1]), 2 * count))
    parts = np.add.outer(matrix.indices[entries].astype(int), [0, matrix.shape[1]]).ravel()
    is_imaginary = (terms.part[kept] != 1).astype(int)
    found = sweeps.Terms(row_of[terms.channel[kept]], kinds[kept], is_imaginary, starts, parts)
    return found, entries, row_of[channels[entries]].repeat(2), parts
